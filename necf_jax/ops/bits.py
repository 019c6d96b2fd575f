"""Binary quantisation: fingerprints as packed signs, compared by counting the bits that differ."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float32, Real, UInt8

from necf_jax.errors import InputError
from necf_jax.kernels import products
from necf_jax.kernels.hamming import (
    _add_distances,
    _words,
    hamming_tile,
)
from necf_jax.ops import sharding
from necf_jax.ops.sharding import AnyArray, namespace, on_any_mesh
from necf_jax.runtime import threads


@on_any_mesh
def pack_signs(x: Real[AnyArray, "*batch n"]) -> UInt8[AnyArray, "*batch bytes"]:
    """The paper's Eq. 8: one bit a value, set where it is at least 0. Zeros fill up the last byte.

    >>> print(bin(pack_signs(jnp.array([0.5, -1.0, 0.0]))[0]))
    0b10100000
    """
    return namespace(x).packbits(x >= 0, axis=-1)


@on_any_mesh
def unpack_signs(packed: UInt8[AnyArray, "*batch bytes"], length: int) -> Float32[AnyArray, "*batch n"]:
    """The first `length` signs as ±1, which is how the paper's Eq. 8 writes them.

    >>> print(unpack_signs(jnp.uint8([0b10100000]), 3))
    [ 1. -1.  1.]
    """
    bits = namespace(packed).unpackbits(packed, axis=-1, count=length)
    return (bits.view(np.int8) * 2 - 1).astype(np.float32)


def _to_correlations(distances: np.ndarray, length: int) -> np.ndarray:
    matrix = distances.view(np.float32)
    for rows in threads.spans(len(matrix), 64):
        np.subtract(1, np.multiply(distances[rows], 2 / length, dtype=np.float32), out=matrix[rows])
    return matrix


def bit_correlation(
    a: UInt8[AnyArray, "m *bytes"], b: UInt8[AnyArray, "n *bytes"] | None = None, *, length: int | None = None
) -> Float32[AnyArray, "m n"]:
    """`ncc_matrix` for the results of `pack_signs` (the paper's Eq. 8): 1 − 2 · differing bits / `length`.

    `length` counts the signs of one fingerprint, and is needed if its bytes are not all full.

    >>> packed = pack_signs(jnp.array([[1.0, 1.0, 1.0, 1.0], [1.0, 1.0, 1.0, -1.0]]))
    >>> bit_correlation(packed, length=4).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """
    xp, other = namespace(a, b), a if b is None else b
    if a.dtype != np.uint8 or (a.dtype, a.shape[1:]) != (other.dtype, other.shape[1:]):
        raise InputError(
            f"bit_correlation got {a.dtype} {a.shape} and {other.dtype} {other.shape}. "
            "Give the results of pack_signs, for fingerprints of one size."
        )
    length = length or 8 * math.prod(a.shape[1:])
    if not sharding.on_host(a, other):
        return 1 - _hamming_on_devices(a, other) * (2 / length)
    total = np.zeros((len(a), len(other)), np.int32)
    left, right = (np.asarray(x).reshape(len(x), -1) for x in (a, other))
    _add_distances(total, left, None if b is None else right, None)
    if b is None:
        products.mirror(total)
    return xp.asarray(_to_correlations(total, length))


@jax.jit
@on_any_mesh
def _hamming_on_devices(a: Array, b: Array) -> Array:
    def words(x: Array) -> Array:
        x = x.reshape(len(x), -1)
        return jnp.pad(x, ((0, 0), (0, -x.shape[1] % 4))).view(jnp.uint32)

    return sharding.all_pairs(hamming_tile, words(a), words(b))


class BitCorrelator:
    """`streaming.Correlator` for panels of packed signs, which hold `length` signs a row in all."""

    def __init__(self, rows: int, references: int | None, length: int, *, mesh: Mesh | None = None) -> None:
        self.square = references is None
        self.left, self.right = slice(references), slice(references, None)
        self.total = np.zeros((rows, rows) if references is None else (references, rows - references), "i4")
        self.ones = np.zeros(rows, np.int64)
        self.length, self.mesh = length, mesh

    def add(self, panel: UInt8[np.ndarray, "rows bytes"]) -> None:
        self.ones += np.bitwise_count(_words(panel, np.uint64)).sum(1, dtype=np.int64)
        _add_distances(self.total, panel[self.left], None if self.square else panel[self.right], self.mesh)

    def blank(self) -> Bool[np.ndarray, " rows"]:
        """The rows of one sign. Two would match perfectly, so they are given 0 with everything."""
        return (self.ones == 0) | (self.ones == self.length)

    def finish(self) -> Float32[np.ndarray, "m n"]:
        if self.square:
            products.mirror(self.total)
        matrix, blank = _to_correlations(self.total, self.length), self.blank()
        matrix[blank[self.left]] = 0
        matrix[:, blank[self.right]] = 0
        return matrix
