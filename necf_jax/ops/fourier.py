"""The Fourier transform of real images, with a spectrum's real and imaginary parts in separate arrays.

`FFT` is XLA's. `PRODUCTS` gives the same by matrix products, for exports: LiteRT has no inverse FFT, and
StableHLO has none of a free size.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from necf_jax.ops.sharding import arange, namespace

Parts = tuple[Any, Any]  # Real and imaginary. The second is None for a real array.

LARGEST_TABLE = 512  # The side of a matrix of waves that is stored. A larger one is computed when it is used.


class Fourier(NamedTuple):
    """`rfft2`, and `irfft2` to a given shape."""

    forward: Callable[[Array], Parts]
    inverse: Callable[[Parts, tuple[int, ...]], Array]


def _fft(x: Array) -> Parts:
    spectrum = lax.fft(x, lax.FftType.RFFT, x.shape[-2:])
    return spectrum.real, spectrum.imag


def _inverse_fft(spectrum: Parts, shape: tuple[int, ...]) -> Array:
    return lax.fft(lax.complex(*spectrum), lax.FftType.IRFFT, shape[-2:])


def waves(first: Any, second: Any, length: int) -> Parts:
    """exp(−2πi·j·k / `length`) for each integer j of `first` and k of `second`."""
    xp = namespace(first, second)
    angles = (first[:, None] * second % length) * (-2 * np.pi / xp.asarray(length))
    return xp.cos(angles).astype(np.float32), xp.sin(angles).astype(np.float32)


def times(a: Parts, b: Parts, product: Callable[[Any, Any], Array] = jnp.multiply) -> Parts:
    """The complex `product`."""
    real, imaginary = product(a[0], b[0]), product(a[0], b[1])
    return (
        (real, imaginary) if a[1] is None else (real - product(a[1], b[1]), imaginary + product(a[1], b[0]))
    )


def matmul(a: Any, b: Any) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def copies(width: int) -> Any:
    """How many columns of the whole spectrum each of its half stands for: 2, or 1 at 0 and at Nyquist."""
    columns = arange(width // 2 + 1)
    return 2 - ((columns == 0) | (2 * columns == width)).astype(np.float32)


def transposed(x: Parts) -> Parts:
    return x[0].swapaxes(-1, -2), None if x[1] is None else x[1].swapaxes(-1, -2)


def _along_rows(x: Parts, length: int, count: int) -> Parts:
    """The first `count` frequencies of rows that zeros extend to `length`.

    A fixed length of p·q takes one step of Cooley and Tukey's method, and so p + q products for each value.
    """
    *batch, given = x[0].shape
    divisors = range(2, math.isqrt(length) + 1) if isinstance(length, int) else ()
    p = max((divisor for divisor in divisors if length % divisor == 0), default=1)
    if p == 1:
        return _directly(x, length, count)
    q, padding = length // p, [(0, 0)] * len(batch) + [(0, length - given)]
    real, imaginary = (None if part is None else jnp.pad(part, padding).reshape(-1, p, q) for part in x)
    x = _directly(transposed((real, imaginary)), p, p)
    x = _directly(transposed(times(x, waves(np.arange(q), np.arange(p), length))), q, q)
    real, imaginary = (part.reshape(*batch, length)[..., :count] for part in transposed(x))
    return real, imaginary


def _directly(x: Parts, length: int, count: int) -> Parts:
    xp = np if isinstance(length, int) and length <= LARGEST_TABLE else jnp
    return times(x, waves(xp.arange(x[0].shape[-1]), xp.arange(count), length), matmul)


def _by_products(x: Array) -> Parts:
    height, width = x.shape[-2:]
    return transposed(_along_rows(transposed(_along_rows((x, None), width, width // 2 + 1)), height, height))


def _inverse_by_products(spectrum: Parts, shape: tuple[int, ...]) -> Array:
    """The forward transform is the inverse one, with the two parts exchanged before and after."""
    height, width = shape[-2:]
    real, imaginary = (part * (copies(width) / (1.0 * height * width)) for part in spectrum)
    columns = transposed(_along_rows(transposed((imaginary, real)), height, height))
    return _along_rows(columns, width, width)[1]


FFT = Fourier(_fft, _inverse_fft)
PRODUCTS = Fourier(_by_products, _inverse_by_products)
