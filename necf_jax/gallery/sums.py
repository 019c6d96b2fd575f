"""A camera's sums over its photos, from which its fingerprint is made again after every change.

Resampling cannot be undone, and more photos may show a warp or change the commonest frame. So a photo that
is warped, or too faint to tell, is kept as a part of its own, as it was taken.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.host_steps import luminance
from necf_jax.extraction.runner import AnyResidual, fetched
from necf_jax.matching.geometry import Fingerprint, Orientation, unwarped
from necf_jax.matching.grouping import LINKED
from necf_jax.matching.warping import Fit, align, best_fit, shrunk, spectra_of
from necf_jax.ops.likelihood import Evidence
from necf_jax.ops.warps import Warp, log_odds
from necf_jax.photos.photo import Photo
from necf_jax.runtime.threads import prefetch

IN_PLACE = 8.0  # The z-score, without a warp, from which a part joins the others for good.
MOST_PARTS = 6
LEAST_TURNED_ODDS = 5.0  # The `log_odds` from which a photo counts as both upside down and warped.


@dataclass(eq=False)
class Part:
    """The sums of Eq. 3 over some photos that share a frame. A constant second sum is a number."""

    evidence: Evidence
    photos: dict[str, list[Warp]]
    """By digest, the warps that were undone to bring each into this part."""
    warp: Warp | None = None
    """From the camera's frame."""
    image: Fingerprint | None = None
    """What `align` takes, once it was needed."""

    def all_warps(self) -> dict[str, list[Warp]]:
        """By digest, the warps that bring each photo into the camera's frame."""
        last = [self.warp] if self.warp else []
        return {digest: earlier + last for digest, earlier in self.photos.items()}

    def absorb(self, other: "Part") -> None:
        self.evidence, self.image = self.evidence + _moved_back(other.evidence, other.warp), None
        self.photos |= other.all_warps()

    def subtract(self, digest: str, evidence: Evidence) -> None:
        total, own = self.evidence, reduce(_moved_back, self.photos.pop(digest), evidence)
        denominator = np.maximum(total.denominator - own.denominator, 0, dtype=np.float32)
        self.evidence, self.image = Evidence(total.numerator - own.numerator, denominator), None


class StoredSums(NamedTuple):
    parts: list[Part]
    luminance: np.ndarray | None = None
    """The sum of the photos' `cell_luminance`, if the gallery filters blocks."""
    unaligned: frozenset[str] = frozenset()
    """The photos that a release without the search for warps has added."""

    def estimate(self) -> np.ndarray:
        """The camera's pattern before post-processing, as a new array."""
        return np.asarray(reduce(add, (_moved_back(x.evidence, x.warp) for x in self.parts)).estimate())


def _moved_back(evidence: Evidence, warp: Warp | None) -> Evidence:
    weights = evidence.denominator
    if warp and np.ndim(weights):
        weights = np.abs(unwarped(weights, warp))  # Interpolation overshoots next to saturated pixels.
    return Evidence(unwarped(evidence.numerator, warp), weights)


class CameraSums:
    """Adds and removes photos, each a `used_part`. Without `warps` all go into one part."""

    def __init__(self, extractor: Extractor, stored: StoredSums | None, *, blocks: bool, warps: bool) -> None:
        self._extractor, self._blocks, self.can_warp = extractor, blocks, warps
        self._parts, self._luminance, self._unaligned = stored or StoredSums([])

    @property
    def stored(self) -> StoredSums:
        return StoredSums(self._parts, self._luminance, self._unaligned)

    def warps(self) -> dict[str, Warp]:
        """The photos that are resampled, each with the sum of its warps."""
        every = (item for part in self._parts for item in part.all_warps().items())
        return {digest: Warp(*np.sum(warps, 0).tolist()) for digest, warps in every if warps}

    def fingerprint(self) -> np.ndarray | None:
        """The fingerprint of the photos so far, or None before the first."""
        return self._extractor.finish(self.stored.estimate(), overwrite=True) if self._parts else None

    def residuals(self, photos: Iterable[Photo]) -> Iterator[tuple[Photo, AnyResidual]]:
        return self._extractor.runner.residuals(photos, one_off=self._extractor.settings.crop is None)

    def part_of(self, residual: AnyResidual) -> Part:
        """For one photo, which has no digest until it is added."""
        one = self._extractor.runner.add(None, residual).evidence
        weights = 1.0 if self._extractor.estimates_k else fetched(one.denominator)
        return Part(Evidence(fetched(one.numerator), weights), {})

    def try_out(self, new: Sequence[Part]) -> list[Warp | None]:
        """Align the parts as if these were added, and give their warps. They may still be upside down."""
        if not self.can_warp or len(every := [*self._parts, *new]) < 2:
            return [None] * len(new)
        fits = self._align(every)
        warps = {one: one.warp for one in new}
        lost = [one for one in every[1:] if one in new and fits[one].z_score < LINKED]
        if not lost:
            return list(warps.values())
        in_place = [one for one in every if one not in lost and not one.warp] or every[:1]
        others = spectra_of(np.sum(list(map(self._image, in_place)), 0))
        for one in lost:
            turned = spectra_of(Orientation(2).apply(self._image(one)))
            _, fit = best_fit([(turned, others)], [1], one.evidence.numerator.shape) or (0, None)
            if fit and fit.warp and log_odds(fit.z_score, fit.trials) > LEAST_TURNED_ODDS:
                warps[one] = fit.warp._replace(down=-fit.warp.down, across=-fit.warp.across)
        return list(warps.values())

    def add(self, photos: Mapping[str, tuple[Photo, Part]]) -> None:
        for digest, (photo, part) in photos.items():
            part.photos, part.warp = {digest: []}, None
            if self._parts and not self.can_warp:
                self._parts[0].absorb(part)
            else:
                self._parts.append(part)
            self._count_luminance(photo, 1)
        self._settle()

    def subtract(self, photos: Mapping[str, Photo], *, add_again: bool = False) -> None:
        """A gallery keeps only sums, so what each photo added is computed again."""
        for digest, (photo, residual) in zip(photos, self.residuals(photos.values()), strict=True):
            own, holder = self.part_of(residual), next(one for one in self._parts if digest in one.photos)
            holder.subtract(digest, own.evidence)
            self._parts = [one for one in self._parts if one.photos]
            if add_again:
                self._parts.append(Part(own.evidence, {digest: []}))
            else:
                self._count_luminance(photo, -1)
        self._unaligned = self._unaligned.difference(photos)
        self._settle()

    def _settle(self) -> None:
        """Align the parts, and join those that are clearly in place. Of too many, the clearest join too."""
        while len(self._parts) > 1:
            self._parts.sort(key=lambda one: min(one.photos))  # The order of enrolment must not matter.
            fits = self._align(self._parts)
            clear = [one for one in self._parts if not one.warp and fits[one].z_score >= IN_PLACE]
            main = max(clear or self._parts, key=lambda one: (not one.warp, len(one.photos)))
            rest = sorted(
                (x for x in self._parts if x is not main), key=lambda x: (x not in clear, -fits[x].z_score)
            )
            if not (count := max(len(clear) - 1, len(self._parts) - MOST_PARTS, 0)):
                return
            for one in rest[:count]:
                main.absorb(one)
            self._parts = [main, *rest[count:]]
        for one in self._parts:
            one.warp = None

    def _align(self, parts: Sequence[Part]) -> dict[Part, Fit]:
        images, counts = list(prefetch(self._image, parts)), [len(one.photos) or 1 for one in parts]
        fits = dict(zip(parts, align(images, counts, parts[0].evidence.numerator.shape), strict=True))
        for part, fit in fits.items():
            part.warp = fit.warp
        return fits

    def _image(self, part: Part) -> Fingerprint:
        if part.image is None:
            part.image = self._extractor.finish(shrunk(part.evidence.numerator))
        return part.image

    def _count_luminance(self, photo: Photo, sign: int) -> None:
        if self._blocks:
            cells = sign * luminance(photo).astype(np.float32)
            self._luminance = cells if self._luminance is None else self._luminance + cells
