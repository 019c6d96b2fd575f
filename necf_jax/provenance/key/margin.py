"""Choosing a key's frequency bands and code length, and measuring its `Margin` by leave-one-out trials.

An outsider has public halves only. What they predict of the private half is called the leak.
"""

import math
import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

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
from necf_jax.provenance.photos import leave_out, require_one_sensor

SAFETY_FACTOR = 1.3  # Recovery is nearly certain above threshold × this, and rare below threshold ÷ this.
# The aim: threshold ≥ OUTSIDER_FACTOR × the outsider's correlation, and camera's ≥ CAMERA_FACTOR × threshold.
OUTSIDER_FACTOR, CAMERA_FACTOR = 3.0, 1.6
CORRECTIONS = np.linspace(0, 1, 21)  # The values tried for `LeakRegression.remainder`.
RIDGE = 2.0  # In standard deviations of a chance correlation. A band without signal then keeps least squares.


@dataclass(frozen=True)
class Margin:
    """Correlations with the enrolled fingerprint."""

    threshold: float
    """Where half of all attempts recover the key."""
    photos: tuple[float, ...]
    """Of each enrolled photo's private half, with that photo left out of the enrolment."""
    outsider: float
    """Of the estimate that the public halves of unlimited photos would give, extrapolated."""
    own_halves: float = 0.0
    """Of the best estimate from the public halves of the enrolled photos themselves."""
    all_halves: float = 0.0
    """Of the estimate from those and unlimited others together, extrapolated."""

    @property
    def typical(self) -> float:
        return float(np.median(self.photos))


@dataclass(frozen=True, eq=False)
class KeyPlan:
    vector: Vector  # The fingerprint to enrol.
    bands: tuple[int, ...]
    length: int  # Of the code.
    margin: Margin


def plan_key(extractor: HalfExtractor, photos: Sequence[Photo]) -> KeyPlan:
    trial = LeaveOneOut(extractor, photos)
    order = _strongest_bands([fold.remainder(0) for fold in trial.folds], trial.singles, photos[0])
    bands = tuple(sorted(order))
    require_one_sensor(photos, [join_bands(each, bands) for each in trial.singles])
    (best,) = trial.options(bands, [0])
    if best.typical < CAMERA_FACTOR * OUTSIDER_FACTOR * best.outsider:
        # The threshold must rise anyway, so fewer bands will do, and the strongest leak least.
        counts = {max(len(order) // part, BANDS // 4) for part in (1, 2, 4)}
        sets = [tuple(sorted(order[:count])) for count in sorted(counts, reverse=True)]
        fitting = (one for one in sets if _code_lengths(len(join_bands(trial.singles[0], one))))
        best = _best_option([option for one in fitting for option in trial.options(one, CORRECTIONS)])
    length, retained = _choose_code(best)
    noise = np.random.default_rng(secrets.randbits(128)).standard_normal(best.total, np.float32)
    fingerprint = join_bands(trial.full_fit.remainder(best.correction), best.bands)
    vector = retained * fingerprint + math.sqrt(1 - retained**2) * noise
    leaks = (retained * leak for leak in (best.outsider, best.own_halves, best.all_halves))
    margin = Margin(recovery_threshold(length, best.total), tuple((retained * best.photos).tolist()), *leaks)
    return KeyPlan(vector, best.bands, length, margin)


class _KeyOption(NamedTuple):
    """One choice of bands and of leak correction, with the correlations that `Margin` would have."""

    bands: tuple[int, ...]
    correction: float
    total: int  # The number of coefficients in those bands.
    photos: np.ndarray
    outsider: float
    own_halves: float
    all_halves: float

    @property
    def typical(self) -> float:
        return float(np.median(self.photos))

    @property
    def leak(self) -> float:
        return max(self.outsider, self.own_halves)

    @property
    def headroom(self) -> float:
        """The camera's typical correlation / the lowest threshold that is both safe and available."""
        lowest = recovery_threshold(_code_lengths(self.total)[-1], self.total)
        return self.typical / max(SAFETY_FACTOR * self.leak, lowest)


class LeaveOneOut:
    """Each photo in turn stands for a future one, and is scored against an enrolment of the others."""

    def __init__(self, extractor: HalfExtractor, photos: Sequence[Photo]) -> None:
        private = [extractor.evidence(photo, "private") for photo in photos]
        public = [extractor.evidence(photo, "public") for photo in photos]
        self.singles = [whitened_bands(extractor.fingerprint([each])) for each in private]
        self.folds = [
            LeakRegression.of(extractor, leave_out(private, index), leave_out(public, index))
            for index in track(range(len(photos)), "Measuring the margin")
        ]
        self.full_fit = LeakRegression.of(extractor, private, public)
        self.pooled, *self.per_photo = (
            public_predictors(extractor.fingerprint(some), extractor.split)
            for some in (public, *([each] for each in public))
        )

    def options(self, bands: tuple[int, ...], corrections: Iterable[float]) -> Iterator[_KeyOption]:
        queries, count = [join_bands(each, bands) for each in self.singles], len(self.singles)
        pooled, *per_photo = (
            [join_bands(predictor, bands) for predictor in each] for each in (self.pooled, *self.per_photo)
        )
        pair_ncc = max(float(ops.ncc_matrix(np.stack(queries))[~np.eye(count, dtype=bool)].mean()), 1e-6)
        signal = min(
            count * pair_ncc / (1 + (count - 1) * pair_ncc), 0.99
        )  # The pattern's share of `pooled`.
        for correction in corrections:
            enrolled = [join_bands(fold.remainder(correction), bands) for fold in self.folds]
            vector = join_bands(self.full_fit.remainder(correction), bands)
            # A photo's fingerprint correlates with the sensor's pattern by the root of `pair_ncc`.
            by_pattern = np.mean(list(map(_correlations, enrolled, per_photo)), axis=0) / math.sqrt(pair_ncc)
            own = np.array([_correlations(vector, each) for each in (pooled, *per_photo)])
            # Whoever knows the public pattern can take it out of the enrolled halves, and use their noise.
            by_noise = (own[0] - math.sqrt(signal) * by_pattern) / math.sqrt(1 - signal)
            own_halves = np.linalg.norm(own, axis=1).max()
            leaks = math.hypot(*by_pattern), own_halves, math.hypot(*by_pattern, *by_noise)
            genuine = np.array(list(map(ops.ncc, enrolled, queries)))
            yield _KeyOption(bands, correction, len(vector), genuine, *np.minimum(leaks, 1).tolist())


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


def _best_option(options: Sequence[_KeyOption]) -> _KeyOption:
    """Of the options with ample headroom, the one that leaks least. If none has, the one with the most."""
    if ample := [one for one in options if SAFETY_FACTOR * one.headroom >= CAMERA_FACTOR**2]:
        return min(ample, key=lambda one: one.outsider / one.typical)
    return max(options, key=lambda one: one.headroom)


def _code_lengths(total: int) -> list[int]:
    return [length for length in LENGTHS if 2 * length <= total]


def _choose_code(option: _KeyOption) -> tuple[int, float]:
    """The longest code that keeps outsiders far below its threshold, as far as the camera can afford.

    Each shorter code raises the threshold by about a quarter. Where that step is too large, noise is added to
    the enrolled vector instead. Returns the length, and the noisy vector's correlation with the clean one.
    """
    *shorter, length = _code_lengths(total := option.total)
    if option.headroom < SAFETY_FACTOR:  # Enrolment will be refused, and report the lowest threshold.
        return length, 1.0
    midway = math.sqrt(option.typical * option.leak)
    wanted = max(OUTSIDER_FACTOR * option.outsider, CAMERA_FACTOR * option.own_halves)
    while shorter and recovery_threshold(length, total) < wanted:
        if recovery_threshold(shorter[-1], total) > max(option.typical / CAMERA_FACTOR, midway):
            break
        length = shorter.pop()
    threshold = recovery_threshold(length, total)
    return length, threshold / max(threshold, min(CAMERA_FACTOR * option.leak, midway))


@dataclass(frozen=True, eq=False)
class LeakRegression:
    """Removes from the private half's fingerprint what the public half's predicts of it.

    A scene's texture spans both halves, and would let the public halves of the enrolled photos recover the
    key. Least squares on those same photos removes that exactly.

    On many sensors neighbouring pixels also share part of their pattern, which any public halves would show.
    Least squares removes too little of this, because noise in a predictor attenuates its coefficient.
    Products between two separate sets of photos have no such noise, and give the full coefficients. But those
    subtract more of the enrolled photos' own public noise, by which these photos would again recover the key.
    No choice removes both leaks, so `remainder` interpolates between the two fits.
    """

    least_squares: list[Vector]  # Each band of the private fingerprint, less what least squares predicts.
    extra: list[Vector]  # What the full coefficients predict beyond that.

    @classmethod
    def of(cls, extractor: HalfExtractor, private: Sequence[Evidence], public: Sequence[Evidence]) -> Self:
        """Fit the prediction to the two halves of the same photos. One photo gives least squares only."""
        bands = whitened_bands(extractor.fingerprint(private, fill=True))
        sets = [
            (whitened_bands(extractor.fingerprint(private[i::2])), _design_matrices(extractor, public[i::2]))
            for i in ((0, 1) if len(private) > 1 else ())
        ]
        least_squares, extra = list(bands), [np.zeros_like(band) for band in bands]
        for index, q in enumerate(_design_matrices(extractor, public)):
            attenuated = np.linalg.lstsq(q, bands[index])[0]
            least_squares[index] = bands[index] - q @ attenuated
            if sets and all(predictors for _, predictors in sets):
                (p_a, q_a), (p_b, q_b) = ((p[index], predictors[index]) for p, predictors in sets)
                values, vectors = np.linalg.eigh((q_a.T @ q_b + q_b.T @ q_a) / (2 * len(q)))
                left = (q_a.T @ (p_b - q_b @ attenuated) + q_b.T @ (p_a - q_a @ attenuated)) / (2 * len(q))
                step = vectors @ (vectors.T @ left / (np.maximum(values, 0) + RIDGE / len(q) ** 0.5))
                extra[index] = q @ step
        return cls(least_squares, extra)

    def remainder(self, correction: float) -> list[Vector]:
        """Each band at unit variance. A `correction` of 0 is least squares, and 1 the full coefficients."""
        pairs = zip(self.least_squares, self.extra, strict=True)
        bands = (band - np.float32(correction) * extra for band, extra in pairs)
        return [band / (band.std() + 1e-30) for band in bands]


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
