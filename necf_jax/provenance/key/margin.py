"""What to enrol, and how far the recovery threshold lies from the camera's photos and from an outsider.

Each photo in turn stands for a future one, against an enrolment of the others.

Two things link the halves. A scene's texture spans both, and would let the public halves of the enrolled
photos recover the key. Least squares on those same photos removes that exactly.

On many sensors neighbouring pixels also share part of their pattern, which any public halves would show.
Least squares removes too little of this, because noise in the predictor shrinks its coefficients. Products
between two separate sets of photos have no such noise, and give the full coefficients. But those subtract
more of the enrolled photos' own public noise, by which these photos would again recover the key. No choice
removes both leaks, so `Prediction.remainder` goes a chosen share of the way from one to the other.
"""

import math
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.log import track
from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.photo import Photo, half_rows
from necf_jax.provenance.halves import Observer, Pixels
from necf_jax.provenance.key.sketch import BANDS, LENGTHS, Vector, join, threshold, white_bands
from necf_jax.provenance.photos import all_but, require_one_sensor

# Recovery is all but certain at this many times the threshold, and rare at as many below it.
CERTAIN = 1.3
# The threshold rises to SECRECY times the outsider's correlation, while the camera keeps COMFORT times it.
SECRECY, COMFORT = 3.0, 1.6
SHARES = np.linspace(0, 1, 21)

RIDGE = 2.0  # In deviations of a chance correlation. A band without signal then keeps least squares.


@dataclass(frozen=True)
class Margin:
    """Correlations with the enrolled fingerprint."""

    threshold: float
    """Where half of all attempts recover the key."""
    photos: tuple[float, ...]
    """Of each enrolled photo's private half, with that photo left out of the enrolment."""
    outsider: float
    """Of the estimate that the public halves of endless photos would give, extrapolated."""
    own_halves: float = 0.0
    """Of the best estimate from the public halves of the enrolled photos themselves."""
    all_halves: float = 0.0
    """Of the estimate from those and endless others together, extrapolated."""

    @property
    def typical(self) -> float:
        return float(np.median(self.photos))


@dataclass(frozen=True, eq=False)
class KeyPlan:
    vector: Vector
    bands: tuple[int, ...]
    length: int
    margin: Margin


def plan_key(observer: Observer, photos: Sequence[Photo]) -> KeyPlan:
    trial = Enrolled(observer, photos)
    order = _strongest_bands([fold.remainder(0) for fold in trial.folds], trial.singles, photos[0])
    bands = tuple(sorted(order))
    require_one_sensor(photos, [join(each, bands) for each in trial.singles])
    (best,) = trial.choices(bands, [0])
    if best.typical < COMFORT * SECRECY * best.outsider:
        # The threshold must rise anyway, so fewer bands will do, and the strongest leak least.
        counts = {max(len(order) // part, BANDS // 4) for part in (1, 2, 4)}
        sets = [tuple(sorted(order[:count])) for count in sorted(counts, reverse=True)]
        fitting = (one for one in sets if _fitting(len(join(trial.singles[0], one))))
        best = _best_choice([choice for one in fitting for choice in trial.choices(one, SHARES.tolist())])
    length, kept = _code(best)
    noise = np.random.default_rng(secrets.randbits(128)).standard_normal(best.total, np.float32)
    vector = kept * join(trial.whole.remainder(best.share), best.bands) + math.sqrt(1 - kept**2) * noise
    leaks = (kept * leak for leak in (best.outsider, best.own_halves, best.all_halves))
    margin = Margin(threshold(length, best.total), tuple((kept * best.photos).tolist()), *leaks)
    return KeyPlan(vector, best.bands, length, margin)


class _Choice(NamedTuple):
    """Some bands and a share for `Prediction.remainder`, with the correlations that they lead to."""

    bands: tuple[int, ...]
    share: float
    total: int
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
    def room(self) -> float:
        """How many times the least safe threshold the camera reaches."""
        return self.typical / max(CERTAIN * self.leak, threshold(_fitting(self.total)[-1], self.total))


class Enrolled:
    """The enrolment photos' fingerprints, in bands."""

    def __init__(self, observer: Observer, photos: Sequence[Photo]) -> None:
        private = [observer.evidence(photo, "private") for photo in photos]
        public = [observer.evidence(photo, "public") for photo in photos]
        self.singles = [white_bands(observer.fingerprint([each])) for each in private]
        self.folds = [
            Prediction.of(observer, all_but(private, index), all_but(public, index))
            for index in track(range(len(photos)), "Measuring the margin")
        ]
        self.whole = Prediction.of(observer, private, public)
        self.together, *self.apart = (
            guesses(observer.fingerprint(some), observer.split)
            for some in (public, *([each] for each in public))
        )

    def choices(self, bands: tuple[int, ...], shares: Sequence[float]) -> Iterator[_Choice]:
        queries, count = [join(each, bands) for each in self.singles], len(self.singles)
        together, *apart = ([join(guess, bands) for guess in each] for each in (self.together, *self.apart))
        between = max(float(ops.ncc_matrix(np.stack(queries))[~np.eye(count, dtype=bool)].mean()), 1e-6)
        signal = min(count * between / (1 + (count - 1) * between), 0.99)  # Its share of `together`.
        for share in shares:
            enrolled = [join(fold.remainder(share), bands) for fold in self.folds]
            vector = join(self.whole.remainder(share), bands)
            # A photo's fingerprint correlates with the sensor's pattern by the root of `between`.
            endless = np.mean(list(map(_correlations, enrolled, apart)), axis=0) / math.sqrt(between)
            own = np.array([_correlations(vector, each) for each in (together, *apart)])
            # Whoever knows the public pattern can take it out of the enrolled halves, and use their noise.
            by_noise = (own[0] - math.sqrt(signal) * endless) / math.sqrt(1 - signal)
            leaks = math.hypot(*endless), np.linalg.norm(own, axis=1).max(), math.hypot(*endless, *by_noise)
            genuine = np.array(list(map(ops.ncc, enrolled, queries)))
            yield _Choice(bands, share, len(vector), genuine, *np.minimum(leaks, 1).tolist())


def _correlations(vector: Vector, guessed: Sequence[Vector]) -> list[float]:
    return [float(ops.ncc(vector, guess)) for guess in guessed] or [0.0]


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
        count: sums[count - 1] / total / threshold(_fitting(total)[-1], total)
        for count in range(BANDS // 4, BANDS + 1)
        if _fitting(total := int(totals[count - 1]))
    }
    if not scores:
        raise InputError(
            f"{photo.path}: {photo.pixels.shape[1]}×{photo.pixels.shape[0]} pixels is too few for a key. "
            "Use larger photos or a larger `crop`."
        )
    return order[: max(scores, key=scores.__getitem__)].tolist()


def _best_choice(choices: Sequence[_Choice]) -> _Choice:
    """The least for outsiders among those that leave the camera ample room, or else the most room."""
    ample = [one for one in choices if CERTAIN * one.room >= COMFORT**2]
    return (
        min(ample, key=lambda one: one.outsider / one.typical)
        if ample
        else max(choices, key=lambda one: one.room)
    )


def _fitting(total: int) -> list[int]:
    return [length for length in LENGTHS if 2 * length <= total]


def _code(choice: _Choice) -> tuple[int, float]:
    """The longest code that keeps outsiders far below its threshold, as far as the camera can afford.

    Each shorter code raises the threshold by about a quarter. Where that is too much, noise in the enrolled
    vector does the rest, and the second result is the correlation that the vector keeps.
    """
    *shorter, length = _fitting(total := choice.total)
    if choice.room < CERTAIN:  # No threshold will do, and the lowest shows why.
        return length, 1.0
    midway = math.sqrt(choice.typical * choice.leak)
    while shorter and threshold(length, total) < max(SECRECY * choice.outsider, COMFORT * choice.own_halves):
        if threshold(shorter[-1], total) > max(choice.typical / COMFORT, midway):
            break
        length = shorter.pop()
    return length, threshold(length, total) / max(
        threshold(length, total), min(COMFORT * choice.leak, midway)
    )


@dataclass(frozen=True, eq=False)
class Prediction:
    plain: list[Vector]
    """Each band of the private fingerprint, less what least squares predicts."""
    further: list[Vector]
    """What the full coefficients predict beyond that."""

    @classmethod
    def of(cls, observer: Observer, private: Sequence[Evidence], public: Sequence[Evidence]) -> Self:
        """Fit the prediction to the two halves of the same photos. One photo gives least squares only."""
        bands, known = white_bands(observer.fingerprint(private, fill=True)), _predictors(observer, public)
        sets = [
            (white_bands(observer.fingerprint(private[first::2])), _predictors(observer, public[first::2]))
            for first in ((0, 1) if len(private) > 1 else ())
        ]
        plain, further = list(bands), [np.zeros_like(band) for band in bands]
        for index, q in enumerate(known):
            shrunk = np.linalg.lstsq(q, bands[index])[0]
            plain[index] = bands[index] - q @ shrunk
            if sets and all(predictors for _, predictors in sets):
                (p_a, q_a), (p_b, q_b) = ((p[index], predictors[index]) for p, predictors in sets)
                values, vectors = np.linalg.eigh((q_a.T @ q_b + q_b.T @ q_a) / (2 * len(q)))
                left = (q_a.T @ (p_b - q_b @ shrunk) + q_b.T @ (p_a - q_a @ shrunk)) / (2 * len(q))
                step = vectors @ (vectors.T @ left / (np.maximum(values, 0) + RIDGE / len(q) ** 0.5))
                further[index] = q @ step
        return cls(plain, further)

    def remainder(self, share: float) -> list[Vector]:
        """Each band, with a deviation of 1. A `share` of 0 is least squares, and 1 the full coefficients."""
        bands = (
            plain - np.float32(share) * more for plain, more in zip(self.plain, self.further, strict=True)
        )
        return [band / (band.std() + 1e-30) for band in bands]


def guesses(public: Pixels, split: str) -> list[list[Vector]]:
    """An outsider's guesses at the private fingerprint: the public rows one, two and three rows away."""
    height = 2 * len(public)
    frame = np.zeros((height, public.shape[1]), np.float32)
    frame[half_rows(height, "public", split)] = public
    rows = half_rows(height, "private", split)
    near = (frame[rows - distance] + frame[(rows + distance) % height] for distance in (1, 2, 3))
    return [white_bands(guess) for guess in near if guess.any()]


def _predictors(observer: Observer, public: Sequence[Evidence]) -> list[np.ndarray]:
    """For each band, the guesses as columns."""
    return [
        np.stack(band, axis=1)
        for band in zip(*guesses(observer.fingerprint(public), observer.split), strict=True)
    ]
