"""The random quantities that the parts of the simulator share."""

import math
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float32

T = TypeVar("T")
Rng: TypeAlias = np.random.Generator
Shape: TypeAlias = tuple[int, int]
Plane: TypeAlias = Float32[np.ndarray, "height width"]
Colour: TypeAlias = Float32[np.ndarray, "3 height width"]


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def pick(rng: Rng, options: Sequence[T]) -> T:
    return options[int(rng.integers(len(options)))]


def normal(rng: Rng, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape, dtype=np.float32)


def standardised(field: np.ndarray) -> np.ndarray:
    """`field` with mean 0 and deviation 1, or all zeros if it is constant."""
    centred = field - field.mean()
    return centred / max(float(centred.std()), 1e-12)
