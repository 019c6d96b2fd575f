"""Whether two photos, or two sets of photos, are from one camera: a gallery of one, kept in memory."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from necf_jax.errors import InputError, memory_advice, plain_arguments
from necf_jax.extraction.extractor import Extractor
from necf_jax.gallery.answer import Identification, Score
from necf_jax.gallery.cache import FingerprintCache
from necf_jax.gallery.enrolment import Enroller
from necf_jax.gallery.page import Page, page_for
from necf_jax.gallery.search import Search, SearchOptions
from necf_jax.gallery.store import Camera, Reference
from necf_jax.gallery.thresholds import DEFAULT_FALSE_ACCEPT_RATE, SharedPatterns, is_faint
from necf_jax.matching.geometry import AS_STORED, Orientation
from necf_jax.matching.query import Query, faults, oriented
from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Entry
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.photos.traits import Traits
from necf_jax.photos.twins import find_duplicates, is_among
from necf_jax.storage import StrPath

if TYPE_CHECKING:
    from necf_jax.models.model import Model

HEADLINES = {"match": "one camera", "no match": "no sign of one camera", "inconclusive": "inconclusive"}


@dataclass(frozen=True)
class PairAnswer:
    """The outcome of `compare`."""

    a: str
    b: str
    verdict: Literal["match", "no match", "inconclusive"]
    """No match does not prove two cameras, since many photos hold too faint a trace."""
    false_accept_rate: float
    photos: tuple[int, int]
    """How many of each side were used."""
    score: Score | None
    """Its `camera` names the side with the larger frame. Its position is the other side's, on that frame."""
    warnings: tuple[str, ...]


@plain_arguments
@memory_advice("Pass `aligned_only=True`, or compare fewer photos")
def compare(
    a: Photos,
    b: Photos,
    model: "StrPath | Model" = "default",
    *,
    false_accept_rate: float = DEFAULT_FALSE_ACCEPT_RATE,
    aligned_only: bool = False,
    thorough: bool = False,
    skip_bad: bool = False,
    out: StrPath | Page | None = None,
) -> PairAnswer:
    """Tell whether one camera took `a` and `b`, without a gallery.

    Each side is a photo, or several photos of one size from one camera, which are checked and turned as in
    `Gallery.enroll`. The side with the smaller frame is searched for in the other.

    Args:
        model: as for `Extractor`.
        false_accept_rate: how often two different cameras may be called a match.
        aligned_only: compare whole frames of one size only, and try no crop or resizing.
        thorough: search for crops and resized crops even where that takes minutes.
        skip_bad: leave out a set's unusable photos, and do not raise `InputError`.
        out: write a page that shows the evidence to this HTML file.

    >>> compare("unknown.dng", "photos/bob").verdict
    'match'
    """
    options = SearchOptions(false_accept_rate, aligned_only=aligned_only, thorough=thorough)
    listed = [_listed(photos, letter) for photos, letter in ((a, "A"), (b, "B"))]
    with page_for(out) as page:
        extractor = Extractor(model)
        sides = [_Side(name, entries, extractor, skip_bad) for name, entries in listed]
        known, asked = sorted(sides, key=lambda x: (-math.prod(x.camera.sensor), -len(x.camera.photos)))
        inquiry = _PairIdentification(known, asked, options)
        answer = inquiry.answer(calibrated=False)
        answer = replace(answer, path=asked.camera.name)
        if page:
            title = " and ".join(name for name, _ in listed)
            page.add(inquiry, answer, f"{title}: {HEADLINES[answer.verdict]}")
    return PairAnswer(
        a=sides[0].camera.name,
        b=sides[1].camera.name,
        verdict=answer.verdict,
        false_accept_rate=false_accept_rate,
        photos=(len(sides[0].camera.photos), len(sides[1].camera.photos)),
        score=answer.scores[0] if answer.scores else None,
        warnings=tuple(f"{answer.path}: {warning}" for warning in answer.warnings),
    )


def _listed(photos: Photos, letter: str) -> tuple[str, list[Entry]]:
    """A side's name, and its photos without copies of a file."""
    entries = list_photos(photos, need_cameras=False)
    name = str(photos) if isinstance(photos, str | os.PathLike) else letter
    if len(cameras := sorted({entry.camera for entry in entries if entry.camera})) > 1:
        raise InputError(
            f"{name}: holds {len(cameras)} cameras, such as {cameras[0]!r} and {cameras[1]!r}. "
            "Give the photos of one."
        )
    copies = find_duplicates(entries)
    return name, [entry for entry in entries if entry.path not in copies]


class _Side:
    """One side's photos, enrolled. It is the `Keeper` of that enrolment, and the `Source` of a search."""

    _saved: Reference

    def __init__(self, name: str, entries: Sequence[Entry], extractor: Extractor, skip_bad: bool) -> None:
        enroller = Enroller(name, self, extractor, None, {})
        result = enroller.add(entries, None, skip_bad=skip_bad, outcome="Nothing was compared.")
        first = result.added[0]
        self.photo = oriented(read_photo(first), Orientation(result.turned.get(first, 0) // 90))
        self.extractor, self.camera = extractor, self._saved.camera
        if len(self.camera.photos) == 1 and not extractor.estimates_k:
            # Dividing one photo's residual by its light would only amplify the noise in its shadows.
            self._saved = replace(self._saved, fingerprint=extractor.fingerprint(self.photo), cosines=None)

    def query(self) -> Query:
        query = Query(self.photo, self.extractor)
        query.know(AS_STORED, self.photo, self._saved.fingerprint)
        return query

    def save(self, reference: Reference, sums: tuple[Evidence, np.ndarray | None] | None) -> None:
        self._saved = reference

    def sums(self, camera: Camera) -> tuple[Evidence, np.ndarray | None]:
        return Evidence(), None

    def reference(self, camera: Camera) -> Reference:
        return self._saved

    def cosines(self, camera: Camera) -> np.ndarray | None:
        return self._saved.cosines

    def traits(self, camera: Camera) -> dict[str, Traits]:
        return dict(self._saved.traits)

    def signs(self, name: str) -> None:
        """One camera needs no shortlist."""


class _PairIdentification(Identification):
    """An inquiry whose warnings speak of two sides, where a gallery's speak of enrolled cameras."""

    ASK_OTHER_UNITS = "To find out, see whether photos from another unit of that model score as high"

    def __init__(self, known: _Side, asked: _Side, options: SearchOptions) -> None:
        self._known, self._asked, camera = known, asked, known.camera
        bank = FingerprintCache(known, known.extractor.settings)
        allowance = SharedPatterns(bank).allowance(
            camera, [], None, portrait_mode=bool(asked.camera.portraits), photos=len(asked.camera.photos)
        )
        super().__init__(asked.query(), [camera], Search(bank, None), options, lambda _: allowance)

    def _doubts(self) -> Iterator[str]:
        known, asked = self._known.camera, self._asked.camera
        if len(known.photos) == 1:
            yield from (f"{known.name!r} is {fault}" for fault in faults(self._known.photo))
        for camera in filter(is_faint, (known, asked)):
            yield f"the photos of {camera.name!r} hardly match each other, so their fingerprint is faint"
        if not self.plan.aligned:
            how = "searched for" if self.options.aligned_only else "found"
            yield (
                f"it differs in size from {known.name!r}, and was not {how} as a crop or a resized copy. "
                f"Resizing can erase a fingerprint, so try the original{self._suggestion()}"
            )
        elif known.kind != asked.kind:
            yield f"it is {asked.kind}, and {known.name!r} is {known.kind}"

    def _remarks(self) -> Iterator[str]:
        known = self._known.camera
        ours, theirs = (side.traits(side.camera).values() for side in (self._asked, self._known))
        digests = self._digests().union(self._asked.camera.photos)
        if digests.intersection(known.photos) or is_among(ours, theirs):
            yield f"it shares a photo with {known.name!r}, so the score is not evidence"
