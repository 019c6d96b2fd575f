"""Taking out of the private half's fingerprint what the public half's predicts of it.

Two things link the halves. A scene's texture spans both, and would let the public halves of the enrolled
photos recover the key. Least squares on those same photos removes that exactly.

On many sensors neighbouring pixels also share part of their pattern, which any public halves would show.
Least squares removes too little of this, because noise in the predictor shrinks its coefficients. Products
between two separate sets of photos have no such noise, and give the full coefficients. But those subtract
more of the enrolled photos' own public noise, by which these photos would again recover the key. No choice
removes both leaks, so `Prediction.remainder` goes a chosen share of the way from one to the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.photo import half_rows
from necf_jax.provenance.key.spectrum import Vector, white_bands
from necf_jax.provenance.observer import Observer, Pixels

RIDGE = 2.0  # In deviations of a chance correlation. A band without signal then keeps least squares.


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
