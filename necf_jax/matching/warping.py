"""The search of `ops.best_warp` for the jobs: on shrunk fingerprints, whose spectra serve many pairs.

`best_fit` aligns one fingerprint with the best of several, and `align` a camera's photos with each other.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from necf_jax.matching.geometry import (
    Fingerprint,
    Shape,
    band_shape,
    clipped,
    cosines,
    from_cosines,
    unwarped,
)
from necf_jax.matching.peak import measure_peak
from necf_jax.ops import warps
from necf_jax.ops.warps import BlockSpectra, Warp, log_odds, trials_of
from necf_jax.runtime.compilation import FewPrograms
from necf_jax.runtime.startup import FFT_OPTIONS
from necf_jax.runtime.threads import prefetch

LEAST_ODDS = 1.5  # The `log_odds` of a scan that is worth refining. A match needs about 10 in the end.

MOST_ROUNDS = 4
# A photo is resampled if that raises its z-score by this factor, and its `log_odds` by this much besides.
LEAST_GAIN, LEAST_MARGIN = 1.02, 2.0
SAME_FRAME, FAR = 2, 5  # Steps of the lattice.
MOST_LOSS = 1.5  # Of the z-score against all photos but the one that favours a warp most. Chance is ±1.4.


def _program(function: Callable[..., Any]) -> FewPrograms:
    return FewPrograms(jax.jit(function, compiler_options=FFT_OPTIONS))


_spectra, _moved_back = _program(warps.block_spectra), _program(warps.moved_back)
_scanned, _refined, _z_score = _program(warps.scanned), _program(warps.refined), _program(warps.z_score_of)


class Fit(NamedTuple):
    """A warp, or None for a pattern that is in its place. The others are as in `WarpMatch`."""

    warp: Warp | None
    z_score: float
    trials: float

    @classmethod
    def of(cls, steps: np.ndarray, z_score: float, spectra: BlockSpectra, shape: Shape) -> "Fit":
        """In the pixels of a fingerprint that had this `shape` before it was `shrunk`."""
        warp, factor = warps.warp_of(steps, spectra.shape), max(shape) / max(band_shape(shape))
        warp = Warp(*np.round(warp[:2], 6).tolist(), *np.round(np.multiply(warp[2:], factor), 2).tolist())
        return cls(warp if steps.any() else None, float(z_score), float(trials_of(steps)))


def shrunk(x: Fingerprint) -> Fingerprint:
    """The lower frequencies, which hold nearly all that a phone that warps has left of its pattern."""
    shape = band_shape(x.shape)
    return x if shape == x.shape else from_cosines(cosines(x, shape), shape)


def spectra_of(x: Fingerprint, device: jax.Device | None = None) -> BlockSpectra:
    """Of a `shrunk` fingerprint. Sizes with as many blocks share their programs."""
    spectra: BlockSpectra = _spectra(jax.device_put(warps.in_whole_blocks(clipped(x)), device))
    return spectra


def best_fit(
    pairs: Sequence[tuple[BlockSpectra, BlockSpectra]], trials: Sequence[float], shape: Shape
) -> tuple[int, Fit] | None:
    """Which (photo, camera) fits best, if any is promising. The fit's `trials` include the pair's own."""
    scans = jax.device_get([_scanned(*pair) for pair in pairs])
    odds = [
        log_odds(z_score, own * trials_of(steps)) for (steps, z_score), own in zip(scans, trials, strict=True)
    ]
    if max(odds) < LEAST_ODDS:
        return None
    best = int(np.argmax(odds))
    steps, z_score = jax.device_get(_refined(*pairs[best], scans[best][0]))
    fit = Fit.of(steps, z_score, pairs[best][0], shape)
    return best, fit._replace(trials=fit.trials * trials[best])


def align(images: Sequence[Fingerprint], counts: Sequence[int], shape: Shape) -> list[Fit]:
    """Each image's fit to the others, in the frame that most photos share.

    The images are `shrunk` from `shape`, and are sums of so many photos.
    """
    alignment = _Alignment(images, counts)
    for _ in range(MOST_ROUNDS):
        moved = alignment.sweep()
        if not (alignment.to_commonest_frame() or moved):
            break
    return [
        Fit.of(steps, _z_score(alignment.moved[n], alignment.others(n)), alignment.moved[n], shape)
        for n, steps in enumerate(alignment.steps)
    ]


class _Alignment:
    """Coordinate ascent: each image in turn takes its most likely warp against the sum of the others."""

    def __init__(self, images: Sequence[Fingerprint], counts: Sequence[int]) -> None:
        self._images, self._counts = images, np.array(counts)
        self._spectra = [
            np.asarray(x) * math.sqrt(n) for x, n in zip(prefetch(spectra_of, images), counts, strict=True)
        ]
        self.steps, self.moved = np.zeros((len(images), 4), np.int32), list(self._spectra)
        self._total = np.sum(self.moved, 0)
        self._counted: dict[tuple[int, ...], float] = {}

    def others(self, n: int) -> np.ndarray:
        return np.asarray(self._total - self.moved[n])

    def sweep(self) -> bool:
        """Whether any image moved. The one with most to gain goes first, so that the others can stay."""
        proposals, before = list(prefetch(self._proposal, range(len(self.steps)))), self.steps.copy()
        for n in sorted(range(len(proposals)), key=lambda n: -round(proposals[n][0], 2)):
            if (proposals[n][1] != self.steps[n]).any():
                self._move(n, (proposals[n] if (self.steps == before).all() else self._proposal(n))[1])
        return bool((self.steps != before).any())

    def to_commonest_frame(self) -> bool:
        """Make the frame of most photos the unwarped one. Returns whether that was another."""
        distances = np.linalg.norm(self.steps[:, None] - self.steps, axis=-1)
        costs = np.minimum(distances, SAME_FRAME + 1) @ self._counts + 0.5 * self.steps.any(1)
        origin = self.steps[costs.argmin()].copy()
        for n in range(len(self.steps)) if origin.any() else ():
            self._move(n, self.steps[n] - origin)
        return bool(origin.any())

    def _move(self, n: int, steps: np.ndarray) -> None:
        others, self.steps[n] = self.others(n), steps
        self.moved[n] = np.asarray(_moved_back(self._spectra[n], steps)) if steps.any() else self._spectra[n]
        self._total = others + self.moved[n]

    def _proposal(self, n: int) -> tuple[float, np.ndarray]:
        """How much likelier its best warp is than none, as log odds, and its steps."""
        own, others, none = self._spectra[n], self.others(n), np.zeros(4, np.int32)
        steps, z_score = jax.device_get(_refined(own, others, _scanned(own, others)[0]))
        to_beat = log_odds(LEAST_GAIN * float(_z_score(own, others)), trials_of(none)) + LEAST_MARGIN

        def gain(z_score: float) -> float:
            return float(log_odds(z_score, trials_of(steps)) - to_beat)

        if gain(z_score) <= 0 or not self._is_supported(n, steps):
            return 0, none
        if np.linalg.norm(steps) > FAR and (n, *steps) not in self._counted:
            self._counted[n, *steps] = self._counted_z_score(n, steps)
        z_score = min(z_score, self._counted.get((n, *steps), math.inf))
        return (gain(z_score), steps) if gain(z_score) > 0 else (0, none)

    def _is_supported(self, n: int, steps: np.ndarray) -> bool:
        """A warp that one other photo favours, as one scene would, must not cost the match with the rest."""
        own, rest = self._spectra[n], [x for m, x in enumerate(self.moved) if m != n]
        if len(rest) < 2:
            return True
        moved = _moved_back(own, steps)
        others = self.others(n) - max(rest, key=lambda x: float(_z_score(moved, x)) - float(_z_score(own, x)))
        return float(_z_score(own, others)) - float(_z_score(moved, others)) < MOST_LOSS

    def _counted_z_score(self, n: int, steps: np.ndarray) -> float:
        """What is left without an imitation, or infinity if there is none."""

        def moved_back(m: int, steps: np.ndarray) -> Fingerprint:
            warp = warps.warp_of(steps, self._total.shape) if steps.any() else None
            return unwarped(clipped(self._images[m]), warp) * math.sqrt(self._counts[m])

        others = np.sum([moved_back(m, x) for m, x in enumerate(self.steps) if m != n], 0)
        peak = measure_peak(moved_back(n, steps), others, any_size=True)
        return peak.z_score if peak.imitation else math.inf
