"""What to enrol, and how far the recovery threshold lies from the camera's photos and from an outsider.

Each photo in turn stands for a future one, against an enrolment of the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.photo import Photo, half_rows
from necf_jax.progress import track
from necf_jax.provenance.key.sketch import LENGTHS, threshold
from necf_jax.provenance.key.spectrum import BANDS, Vector, join, white_bands
from necf_jax.provenance.pattern import Observer, Plane
from necf_jax.provenance.photo_set import all_but, require_one_sensor

# Recovery is all but certain at this many times the threshold, and rare at as many below it.
CERTAIN = 1.3
# The threshold rises to SECRECY times the outsider's correlation, while the camera keeps COMFORT times it.
SECRECY, COMFORT = 3.0, 1.6


@dataclass(frozen=True)
class Margin:
    """Correlations with the enrolled fingerprint."""

    threshold: float
    """Where half of all attempts recover the key."""
    photos: tuple[float, ...]
    """Of each enrolled photo's private half, with that photo left out of the enrolment."""
    outsider: float
    """Of the estimate that the public halves of endless photos would give, extrapolated."""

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
    private = [observer.evidence(photo, "private") for photo in photos]
    public = [observer.evidence(photo, "public") for photo in photos]
    singles = [white_bands(observer.pattern([each])) for each in private]
    folds = [
        _enrolled(observer, all_but(private, index), all_but(public, index))
        for index in track(range(len(photos)), "Measuring the margin")
    ]
    bands = _best_bands(folds, singles, photos[0])
    enrolled, queries = ([join(each, bands) for each in group] for group in (folds, singles))
    between_photos = require_one_sensor(photos, queries)
    genuine = tuple(map(float, map(ops.ncc, enrolled, queries)))

    leaks = [
        [ops.ncc(fold, join(guess, bands)) for guess in guesses(observer.pattern([each]), observer.split)]
        for fold, each in zip(enrolled, public, strict=True)
    ]
    # One photo's pattern correlates with the noiseless one by the root of its correlation with another's.
    outsider = min(1.0, float(np.linalg.norm(np.mean(leaks, axis=0)) / np.sqrt(between_photos)))

    vector = join(_enrolled(observer, private, public), bands)
    length = _code_length(len(vector), float(np.median(genuine)), outsider)
    return KeyPlan(vector, bands, length, Margin(threshold(length, len(vector)), genuine, outsider))


def guesses(public: Plane, split: str) -> list[list[Vector]]:
    """An outsider's guesses at the private pattern: the public rows one, two and three rows away."""
    height = 2 * len(public)
    frame = np.zeros((height, public.shape[1]), np.float32)
    frame[half_rows(height, "public", split)] = public
    rows = half_rows(height, "private", split)
    near = (frame[rows - distance] + frame[(rows + distance) % height] for distance in (1, 2, 3))
    return [white_bands(guess) for guess in near if guess.any()]


def _enrolled(observer: Observer, private: Sequence[Evidence], public: Sequence[Evidence]) -> list[Vector]:
    """The private pattern, less what the same photos' public halves predict of it.

    A scene's texture spans both halves and is never wholly filtered out. Left in, it would let the public
    halves of the enrolled photos recover the key.
    """
    bands = white_bands(observer.pattern(private, fill=True))
    known = guesses(observer.pattern(public), observer.split)
    for index, band in enumerate(bands if known else ()):
        predictors = np.stack([guess[index] for guess in known], axis=1)
        band -= predictors @ np.linalg.lstsq(predictors, band)[0]
        band /= band.std() + 1e-30
    return bands


def _best_bands(
    folds: Sequence[Sequence[Vector]], singles: Sequence[Sequence[Vector]], photo: Photo
) -> tuple[int, ...]:
    """The set of strongest bands, a quarter of them at least, that lies furthest above its own threshold."""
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
    return tuple(sorted(order[: max(scores, key=scores.__getitem__)].tolist()))


def _fitting(total: int) -> list[int]:
    return [length for length in LENGTHS if 2 * length <= total]


def _code_length(total: int, genuine: float, outsider: float) -> int:
    """The longest code that keeps an outsider far below its threshold, as far as the camera can afford."""
    *shorter, length = _fitting(total)
    while shorter and threshold(length, total) < SECRECY * outsider:
        exposed = threshold(length, total) < CERTAIN * outsider
        if (CERTAIN if exposed else COMFORT) * threshold(shorter[-1], total) > genuine:
            break
        length = shorter.pop()
    return length
