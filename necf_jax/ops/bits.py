"""Binary quantisation: fingerprints as packed signs, compared by counting the bits that differ."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32, Real, UInt8, UInt32

from necf_jax.kernels import hamming
from necf_jax.kernels.dispatch import with_host_kernel, with_kernels
from necf_jax.ops.checks import require, require_grey
from necf_jax.ops.sharding import AnyArray, namespace, on_any_mesh


@on_any_mesh
def pack_signs(x: Real[AnyArray, "*batch n"]) -> UInt8[AnyArray, "*batch bytes"]:
    """The paper's Eq. 8: one bit a value, set where it is at least 0. Zeros fill up the last byte.

    >>> print(bin(pack_signs(jnp.array([0.5, -1.0, 0.0]))[0]))
    0b10100000
    """
    require_grey("pack_signs", 1, x=x)
    require(x.dtype != bool, "pack_signs", "the values themselves, since False too is at least 0", x=x)
    return namespace(x).packbits(x >= 0, axis=-1)


@on_any_mesh
def unpack_signs(packed: UInt8[AnyArray, "*batch bytes"], length: int) -> Float32[AnyArray, "*batch n"]:
    """The first `length` signs as ±1, which is how the paper's Eq. 8 writes them.

    >>> print(unpack_signs(jnp.uint8([0b10100000]), 3))
    [ 1. -1.  1.]
    """
    enough = packed.dtype == np.uint8 and packed.ndim > 0 and (length or 0) <= 8 * packed.shape[-1]
    require(enough, "unpack_signs", f"the result of pack_signs for {length} values", packed=packed)
    bits = namespace(packed).unpackbits(packed, axis=-1, count=length)
    return (bits.view(np.int8) * 2 - 1).astype(np.float32)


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
def hamming_distances(a: UInt32[Array, "m words"], b: UInt32[Array, "n words"]) -> UInt32[Array, "m n"]:
    return lax.population_count(a[:, None] ^ b[None]).sum(-1, dtype=jnp.uint32)
