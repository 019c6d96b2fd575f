"""Choosing a key's frequency bands and code length, and measuring its `Margin` on scenes that were left out.

An outsider has public halves only, and none of an enrolled photo. What they predict of the private half is
called the leak.
"""

import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import special

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.log import track
from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.photo import Photo, half_rows
from necf_jax.provenance.halves import HalfExtractor, Pixels
from necf_jax.provenance.key.sketch import (
    BANDS,
    LENGTHS,
    Vector,
    join_bands,
    recovery_threshold,
    whitened_bands,
)
from necf_jax.provenance.photos import require_one_sensor, scenes_of

SAFETY_FACTOR = 1.3  # Recovery is nearly certain above threshold × this, and rare below threshold ÷ this.
# The aim: threshold ≥ OUTSIDER_FACTOR × the outsider's correlation, and camera's ≥ CAMERA_FACTOR × threshold.
OUTSIDER_FACTOR, CAMERA_FACTOR = 3.0, 2.0
MOST_HEADROOM = 6.0  # A threshold further below the camera's correlation would help only other cameras.
RIDGE = 2.0  # In standard deviations of a chance correlation. A band without signal then keeps least squares.
LEAST_SPREAD = 0.2  # Of the logarithms of a camera's correlations, however alike its enrolled photos are.


@dataclass(frozen=True)
class Margin:
    """Correlations with the enrolled fingerprint."""

    threshold: float
    """Where half of all attempts recover the key."""
    photos: tuple[float, ...]
    """Of each enrolled photo's private half, with its scene left out, and scaled up for its absence."""
    outsider: float
    """Of the estimate that the public halves of unlimited other photos would give, extrapolated."""
    own_halves: float = 0.0
    """Of the best estimate from the public halves of the enrolled photos, which must stay unpublished."""
    all_halves: float = 0.0
    """Of the estimate from those and unlimited others together, extrapolated."""
    scenes: tuple[int, ...] = ()
    """For each photo, the number of its scene."""

    @property
    def typical(self) -> float:
        """The median over the scenes."""
        return float(np.median(_by_scene(self.photos, self.scenes)))

    @property
    def signing_share(self) -> float:
        """The share of later photos that will sign, if they vary as the enrolled scenes do (log-normally)."""
        logs = np.log(np.maximum(_by_scene(self.photos, self.scenes), self.threshold / 10))
        spread = max(logs.std(ddof=1) if len(logs) > 1 else 0, LEAST_SPREAD) * math.sqrt(1 + 1 / len(logs))
        return float(special.stdtr(max(len(logs) - 1, 1), (logs.mean() - math.log(self.threshold)) / spread))


def _by_scene(scores: Sequence[float], scenes: Sequence[int]) -> np.ndarray:
    return np.bincount(scenes, scores) / np.bincount(scenes) if scenes else np.array(scores)


@dataclass(frozen=True, eq=False)
class KeyPlan:
    vector: Vector  # The fingerprint to enrol.
    bands: tuple[int, ...]
    length: int  # Of the code.
    margin: Margin


def plan_key(extractor: HalfExtractor, photos: Sequence[Photo]) -> KeyPlan:
    """Each scene in turn stands for a future one, and is scored against an enrolment of the others."""
    private, public = ([extractor.evidence(x, half) for x in photos] for half in ("private", "public"))
    singles = [whitened_bands(extractor.fingerprint([each])) for each in private]
    scenes = scenes_of(photos, [np.concatenate(each) for each in singles])
    groups = _groups(np.array(scenes))  # What is left out together.

    def enrolled(kept: np.ndarray) -> list[Vector]:
        own, shown = ([*compress(each, kept)] for each in (private, public))
        return without_leak(extractor, own, shown, _groups(groups[kept]))

    folds = [enrolled(groups != group) for group in track(range(groups.max() + 1), "Measuring the margin")]
    bands = tuple(sorted(_strongest_bands([folds[group] for group in groups], singles, photos[0])))
    queries = [join_bands(each, bands) for each in singles]
    require_one_sensor(photos, queries)
    references = [join_bands(folds[group], bands) for group in groups]
    fingerprint = join_bands(enrolled(groups >= 0), bands)
    pair_ncc = max(float(ops.ncc_matrix(np.stack(queries))[groups[:, None] != groups].mean()), 1e-6)
    leaks = _leaks(extractor, public, bands, references, fingerprint, pair_ncc)
    # The key has one scene more than each fold.
    gain = math.sqrt(_pattern_share(len(folds), pair_ncc) / _pattern_share(len(folds) - 1, pair_ncc))
    scores = gain * np.array(list(map(ops.ncc, references, queries)), float)

    total = len(fingerprint)
    length, retained = _choose_code(total, float(np.median(_by_scene(scores.tolist(), scenes))), leaks[0])
    noise = np.random.default_rng(secrets.randbits(128)).standard_normal(total, np.float32)
    vector = retained * fingerprint + math.sqrt(1 - retained**2) * noise
    outsider, own_halves, all_halves = (retained * min(leak, 1) for leak in leaks)
    threshold, kept = recovery_threshold(length, total), tuple((retained * scores).tolist())
    margin = Margin(threshold, kept, outsider, own_halves, all_halves, tuple(scenes))
    return KeyPlan(vector, bands, length, margin)


def _groups(scenes: np.ndarray) -> np.ndarray:
    """The photos' scenes or, if they have only one, a number for each photo."""
    return scenes if np.ptp(scenes) else np.arange(len(scenes))


def _pattern_share(count: int, pair_ncc: float) -> float:
    """The pattern's share in the mean of so many fingerprints, any two of which correlate by `pair_ncc`."""
    return min(count * pair_ncc / (1 + (count - 1) * pair_ncc), 0.99)


def _leaks(
    extractor: HalfExtractor,
    public: Sequence[Evidence],
    bands: Sequence[int],
    references: Sequence[Vector],
    fingerprint: Vector,
    pair_ncc: float,
) -> tuple[float, float, float]:
    """`Margin`'s three. Each photo's reference was enrolled without it. Photos correlate by `pair_ncc`."""
    pooled, *per_photo = (
        [join_bands(one, bands) for one in public_predictors(extractor.fingerprint(some), extractor.split)]
        for some in (public, *([each] for each in public))
    )
    # A photo's fingerprint correlates with the sensor's pattern by the root of `pair_ncc`.
    by_pattern = np.mean(list(map(_correlations, references, per_photo)), axis=0) / math.sqrt(pair_ncc)
    own = np.array([_correlations(fingerprint, each) for each in (pooled, *per_photo)])
    # Whoever knows the public pattern can take it out of the enrolled halves, and use their noise.
    signal = _pattern_share(len(public), pair_ncc)
    by_noise = (own[0] - math.sqrt(signal) * by_pattern) / math.sqrt(1 - signal)
    own_halves = float(np.linalg.norm(own, axis=1).max())
    return math.hypot(*by_pattern), own_halves, math.hypot(*by_pattern, *by_noise)


def _correlations(vector: Vector, predictors: Sequence[Vector]) -> list[float]:
    return [float(ops.ncc(vector, predictor)) for predictor in predictors] or [0.0]


def _strongest_bands(
    folds: Sequence[Sequence[Vector]], singles: Sequence[Sequence[Vector]], photo: Photo
) -> list[int]:
    """Choose the best bands, a quarter of all at least, so that photos clear the threshold furthest."""
    pairs = zip(folds, singles, strict=True)
    strength = np.mean([list(map(ops.ncc, fold, single)) for fold, single in pairs], axis=0)
    order = np.argsort(-strength)
    sizes = np.array([len(singles[0][band]) for band in order])
    totals, sums = np.cumsum(sizes), np.cumsum(sizes * strength[order])
    scores = {
        count: sums[count - 1] / total / recovery_threshold(_code_lengths(total)[-1], total)
        for count in range(BANDS // 4, BANDS + 1)
        if _code_lengths(total := int(totals[count - 1]))
    }
    if not scores:
        raise InputError(
            f"{photo.path}: {photo.pixels.shape[1]}×{photo.pixels.shape[0]} pixels is too few for a key. "
            "Use larger photos or a larger `crop`."
        )
    return order[: max(scores, key=scores.__getitem__)].tolist()


def _code_lengths(total: int) -> list[int]:
    return [length for length in LENGTHS if 2 * length <= total]


def _choose_code(total: int, typical: float, outsider: float) -> tuple[int, float]:
    """The longest code that keeps outsiders far below its threshold, as far as the camera can afford.

    Each shorter code raises the threshold by about a quarter. Where that step is too large, noise is added to
    the enrolled vector instead. Returns the length, and the noisy vector's correlation with the clean one.
    """
    *shorter, length = _code_lengths(total)
    if typical < SAFETY_FACTOR * max(SAFETY_FACTOR * outsider, recovery_threshold(length, total)):
        return length, 1.0  # Enrolment will be refused, and report the lowest threshold.
    midway = math.sqrt(typical * outsider)
    wanted = max(OUTSIDER_FACTOR * outsider, typical / MOST_HEADROOM)
    while shorter and recovery_threshold(length, total) < wanted:
        if recovery_threshold(shorter[-1], total) > max(typical / CAMERA_FACTOR, midway):
            break
        length = shorter.pop()
    threshold = recovery_threshold(length, total)
    return length, threshold / max(threshold, min(CAMERA_FACTOR * outsider, midway))


def without_leak(
    extractor: HalfExtractor, private: Sequence[Evidence], public: Sequence[Evidence], scenes: np.ndarray
) -> list[Vector]:
    """The bands of the private fingerprint, at unit variance, less what the public pattern predicts of them.

    On many sensors neighbouring pixels share part of their pattern, which any public halves would show.
    Least squares removes too little of this, because noise in a predictor attenuates its coefficient.
    Products between two sets of separate scenes have no such noise, and give the full coefficients. Those
    subtract the enrolled photos' own public noise too, so these photos' public halves would recover the key.
    """
    bands = whitened_bands(extractor.fingerprint(private, fill=True))
    predictors = _design_matrices(extractor, public)
    fits = [np.linalg.lstsq(q, band)[0] for q, band in zip(predictors, bands, strict=False)]
    sides = np.unique(scenes, return_inverse=True)[1] % 2
    sets = [
        (
            whitened_bands(extractor.fingerprint(private[i] for i in chosen)),
            _design_matrices(extractor, [public[i] for i in chosen]),
        )
        for chosen in (np.flatnonzero(sides == side).tolist() for side in (0, 1) if sides.any())
    ]
    if sets and all(matrices for _, matrices in sets):
        fits = list(fits + _further_coefficients(fits, *sets[0], *sets[1]))
    for index, (q, fit) in enumerate(zip(predictors, fits, strict=True)):
        bands[index] = bands[index] - q @ fit.astype(np.float32)
    return [band / (band.std() + 1e-30) for band in bands]


def _further_coefficients(fits: Sequence[np.ndarray], *sets: Sequence[np.ndarray]) -> np.ndarray:
    """What each band's least squares `fits` lack. `sets` are the private bands and predictors of A, then B.

    A faint sensor's coefficients are uncertain, and their errors would leak too. So all bands share one
    estimate, and each departs from it only as far as the bands differ by more than chance.
    """
    grams, lefts, counts = [], [], np.array([2 * len(band) for band in sets[0]])
    for fit, count, p_a, q_a, p_b, q_b in zip(fits, counts, *sets, strict=True):
        grams.append((q_a.T @ q_b + q_b.T @ q_a) / count)
        lefts.append((q_a.T @ (p_b - q_b @ fit) + q_b.T @ (p_a - q_a @ fit)) / count)

    def solved(grams: np.ndarray, lefts: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """For each row of `lefts`, once each column is shrunk by the share of it that is chance."""
        lefts = lefts * np.maximum(1 - 1 / (np.mean(counts * lefts**2, 0) + 1e-30), 0)
        values, vectors = np.linalg.eigh(grams)
        along = np.einsum("bi,bij->bj", lefts, vectors) / (np.maximum(values, 0) + RIDGE / counts**0.5)
        return np.asarray(np.einsum("bij,bj->bi", vectors, along))

    shared = solved(np.mean(grams, 0)[None], np.mean(lefts, 0)[None], counts.sum())[0]
    return np.asarray(shared + solved(np.array(grams), lefts - np.array(grams) @ shared, counts[:, None]))


def public_predictors(public: Pixels, split: str) -> list[list[Vector]]:
    """An outsider's estimates of the private fingerprint: the public rows one, two and three rows away."""
    height = 2 * len(public)
    frame = np.zeros((height, public.shape[1]), np.float32)
    frame[half_rows(height, "public", split)] = public
    rows = half_rows(height, "private", split)
    near = (frame[rows - distance] + frame[(rows + distance) % height] for distance in (1, 2, 3))
    return [whitened_bands(predictor) for predictor in near if predictor.any()]


def _design_matrices(extractor: HalfExtractor, public: Sequence[Evidence]) -> list[np.ndarray]:
    """For each band, a matrix with the `public_predictors` as columns."""
    predictors = public_predictors(extractor.fingerprint(public), extractor.split)
    return [np.stack(band, axis=1) for band in zip(*predictors, strict=True)]
