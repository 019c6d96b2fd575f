"""Binary quantisation: fingerprints as packed signs, compared by counting the bits that differ."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float32, Real, UInt8, UInt32

from necf_jax.errors import InputError
from necf_jax.kernels import hamming
from necf_jax.kernels.dispatch import with_host_kernel, with_kernels
from necf_jax.kernels.products import mirror
from necf_jax.ops.sharding import AnyArray, all_pairs, namespace, on_any_mesh, on_host
from necf_jax.runtime.devices import DATA_AXIS, data_mesh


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
    if not on_host(a, other):
        return correlation_by_xla(a, other, length)
    rows = [np.asarray(x).reshape(len(x), -1) for x in ([a] if b is None else [a, b])]
    if jax.default_backend() != "cpu" and min(len(a), len(other)) > hamming.FEW_ROWS:
        shares = [_by_column(x) for x in rows]
        return xp.array(correlation_by_xla(shares[0], shares[-1], length))
    total = np.zeros((len(a), len(other)), np.float32)
    add_sign_products(total, rows[0], rows[-1], length)
    if b is None:
        mirror(total)
    return xp.asarray(np.divide(total, length, out=total))


@with_host_kernel(hamming.add_sign_products)
def add_sign_products(
    total: Float32[np.ndarray, "m n"],
    a: UInt8[np.ndarray, "m bytes"],
    b: UInt8[np.ndarray, "n bytes"],
    length: int,
) -> None:
    """Add the dot products of rows of `length` packed signs: `length` − 2 · differing bits."""
    for products, row in zip(total, a, strict=True):
        products += length - 2 * np.bitwise_count(row ^ b).sum(1, dtype=np.int64)


@with_kernels(cpu=hamming.distances)
def _distances(a: UInt32[Array, "m words"], b: UInt32[Array, "n words"]) -> UInt32[Array, "m n"]:
    return lax.population_count(a[:, None] ^ b[None]).sum(-1, dtype=jnp.uint32)


@partial(jax.jit, static_argnums=2)
@on_any_mesh
@jax.named_scope("bit_correlation")
def correlation_by_xla(a: Array, b: Array, length: int) -> Array:
    def words(x: Array) -> Array:
        x = x.reshape(len(x), -1)
        return jnp.pad(x, ((0, 0), (0, -x.shape[1] % 4))).view(jnp.uint32)

    return 1 - all_pairs(_distances, words(a), words(b)) * (2 / length)


def _by_column(x: UInt8[np.ndarray, "n bytes"]) -> Array:
    """Send each of this host's devices a share of every row."""
    mesh = data_mesh()
    padded = np.pad(x, ((0, 0), (0, -x.shape[1] % (4 * mesh.size))))
    return jax.device_put(padded, NamedSharding(mesh, PartitionSpec(None, DATA_AXIS)))
