"""How alike two fingerprints are: the sim(·, ·) of the paper's Eq. 4, as NCC or as PCE."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Float32, UInt8

from necf_jax.errors import InputError
from necf_jax.kernels.products import dot_products
from necf_jax.ops.bits import hamming_distances
from necf_jax.ops.checks import broadcast, require, require_grey
from necf_jax.ops.gram import BLANK_ENERGY, gram_matrix
from necf_jax.ops.sharding import (
    AnyArray,
    all_pairs,
    by_feature,
    floating,
    mesh_of,
    namespace,
    on_any_mesh,
    on_host,
    over_batch,
)

PEAK_RADIUS = 5


def _dot(a: AnyArray, b: AnyArray) -> AnyArray:
    """Σ a·b over the last two axes. NumPy makes no temporary, and sums by rows, which keeps the digits."""
    return np.vecdot(a, b).sum(-1) if namespace(a, b) is np else (a * b).sum((-2, -1))


def _mean(x: AnyArray) -> AnyArray:
    if namespace(x) is np:
        return _dot(x, np.ones(x.shape[-1], x.dtype)) / math.prod(x.shape[-2:])  # Faster than `mean`.
    return x.mean((-2, -1))


def _scale(energy: AnyArray, offset: AnyArray) -> AnyArray:
    """1 / √`energy`, or 0 for a constant: one whose `energy` is negligible beside its mean's, `offset`."""
    return (energy >= BLANK_ENERGY * offset) * namespace(energy).maximum(energy, 1e-20) ** -0.5


def _measured(x: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The images, centred or nearly so; the mean that is left in each; and each one's `_scale`.

    NumPy leaves a small mean in, which spares it a copy. A large one would cancel the digits away.
    """
    xp, x = namespace(x), floating(x)
    count, mean = math.prod(x.shape[-2:]), _mean(x)
    offset, energy = count * mean**2, _dot(x, x)
    if xp is not np or (offset > energy / 4).any():
        x = x - mean[..., None, None]
        mean, energy = _mean(x), _dot(x, x)
    return x, mean, _scale(energy - count * mean**2, offset)


def unit_length(x: Float[Array, "n *pixels"], centre: bool = True) -> Float[Array, "n features"]:
    """Each fingerprint flat, centred and of length 1, so that a dot product is an NCC. A constant gives 0."""
    flat = floating(jnp.reshape(x, (len(x), -1)))
    mean = flat.mean(1, keepdims=True) * centre
    centred = flat - mean
    return centred * _scale(jnp.square(centred).sum(1, keepdims=True), flat.shape[1] * mean**2)


def _require_alike(name: str, a: tuple[int, ...], b: tuple[int, ...]) -> None:
    if a != b or not a:
        raise InputError(f"{name} got fingerprints of shapes {a} and {b}. Give two of one height and width.")


def _require_aligned(name: str, axes: int, a: AnyArray, b: AnyArray) -> None:
    require_grey(name, axes, a=a, b=b)
    _require_alike(name, np.shape(a)[-2:], np.shape(b)[-2:])
    require(broadcast(np.shape(a), np.shape(b)) is not None, name, "batch axes that broadcast", a=a, b=b)


def _require_rows(name: str, a: AnyArray, alone: bool) -> None:
    """If `a` is compared with itself `alone`, a leading axis of 1 would make one fingerprint of them all."""
    wrapped = alone and a.ndim > 3 and len(a) == 1
    require(a.ndim > 1 and not wrapped, name, "fingerprints along the first axis", a=a)


@on_any_mesh
def ncc(a: Float[AnyArray, "*#batch h w"], b: Float[AnyArray, "*#batch h w"]) -> Float[AnyArray, " *batch"]:
    """The normalised cross-correlation of aligned fingerprints, from -1 to 1: the paper's Eq. 4.

    It is ⟨a − ā, b − b̄⟩ / (‖a − ā‖ ‖b − b̄‖) over the last two axes, or over all of two vectors. A constant
    scores 0 against anything.

    >>> a = jnp.array([[1.0, 2.0], [3.0, 4.0]])
    >>> print(ncc(a, jnp.stack([a, 7 - 2 * a, a.T])).round(3))
    [ 1.  -1.   0.8]
    """
    _require_aligned("ncc", 1, a, b)
    xp = namespace(a, b)
    (a, a_mean, a_scale), (b, b_mean, b_scale) = (_measured(xp.atleast_2d(x)) for x in (a, b))
    covariance = _dot(a, b) - math.prod(a.shape[-2:]) * a_mean * b_mean
    return xp.clip(covariance * a_scale * b_scale, -1, 1)


def ncc_matrix(
    a: Float[AnyArray, "m *pixels"],
    b: Float[AnyArray, "n *pixels"] | None = None,
    *,
    centre: bool = True,
    axis_name: str | None = None,
) -> Float[AnyArray, "m n"]:
    """The `ncc` (the paper's Eq. 4) of each fingerprint of `a` with each of `b`, or without `b` of `a`.

    Sharded fingerprints are never gathered: the devices trade them for a share of the pixels, and add up
    their products. Outside a JAX transformation, arrays in the host's memory go to BLAS, which computes only
    one triangle of a square matrix. NumPy arrays go to an accelerator in bands, so they need not fit it.

    Args:
        centre: remove each fingerprint's mean, which the paper's released code does not.
        axis_name: of a surrounding `pmap` or `shard_map`. Each device passes its own fingerprints, and gets
            their rows of the matrix of all.

    >>> x = jnp.array([[1.0, 2.0, 3.0], [3.0, 2.0, 1.0], [1.0, 3.0, 2.0]])
    >>> print(jax.jit(ncc_matrix)(x[:1], x).round(3))
    [[ 1.  -1.   0.5]]
    """
    a, b = (namespace(*x).asarray(x) if isinstance(x, list | tuple) else x for x in (a, b))
    arrays = [a] if b is None else [a, b]
    if not all(x.size for x in arrays):
        raise InputError("ncc_matrix got no fingerprints. Give one or more.")
    _require_rows("ncc_matrix", a, b is None and axis_name is None and a.shape[-1:] not in ((1,), (3,)))
    _require_alike("ncc_matrix", a.shape[1:], arrays[-1].shape[1:])
    if axis_name is not None or not on_host(*arrays):
        return _ncc_matrix_at_once(a, b, centre, axis_name)
    return namespace(a, b).asarray(gram_matrix([np.asarray(x, np.float32) for x in arrays], centre=centre))


@partial(jax.jit, static_argnums=(2, 3))
@on_any_mesh
@jax.named_scope("correlation_matrix")
def _ncc_matrix_at_once(a: Array, b: Array | None, centre: bool, axis_name: str | None) -> Array:
    """The pure form, for arrays that are traced or already on the devices."""
    sides = [unit_length(x, centre) for x in ([a] if b is None else [a, b])]
    if axis_name is None:
        return jnp.clip(all_pairs(dot_products, sides[0], sides[-1]), -1, 1)
    shares = [by_feature(side, axis_name) for side in sides]
    return jnp.clip(lax.psum_scatter(dot_products(shares[0], shares[-1]), axis_name, tiled=True), -1, 1)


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
    _require_rows("bit_correlation", a, b is None)
    bits = 8 * math.prod(a.shape[1:])
    length = length or bits
    require(0 < length <= bits, "bit_correlation", f"a `length` from 1 to {bits}, not {length}", a=a)
    if not on_host(a, other):
        return _bit_correlation_at_once(a, other, length)
    sides = [np.asarray(x) for x in ([a] if b is None else [a, b])]
    products = gram_matrix(sides, centre=False, signs=True, normalise=False)
    if padding := bits - length:  # Those bits are alike in all.
        products -= padding
    return xp.asarray(np.divide(products, length, out=products))


@partial(jax.jit, static_argnums=2)
@on_any_mesh
@jax.named_scope("bit_correlation")
def _bit_correlation_at_once(a: Array, b: Array, length: int) -> Array:
    def words(x: Array) -> Array:
        x = x.reshape(len(x), -1)
        return jnp.pad(x, ((0, 0), (0, -x.shape[1] % 4))).view(jnp.uint32)

    return 1 - all_pairs(hamming_distances, words(a), words(b)) * (2 / length)


@on_any_mesh
def pce(
    a: Float[AnyArray, "*#batch h w"],
    b: Float[AnyArray, "*#batch h w"],
) -> Float[Array, " *batch"]:
    """The signed peak-to-correlation energy of aligned fingerprints, for the test of the paper's Eq. 4.

    It is the squared correlation, with its sign, over its mean at all shifts but the 11×11 round the peak
    (Goljan et al., 2009). For unrelated fingerprints the signed root is standard normal, even where their
    noise is not white.

    >>> a, b = np.random.default_rng(0).normal(size=(2, 32, 32))
    >>> print(pce(a, a + b) > 100, abs(pce(a, b)) < 10)
    True True
    """
    _require_aligned("pce", 2, a, b)
    return _pce_on_devices(_standardised(a), _standardised(b))


def _standardised(x: Float[AnyArray, "*b h w"]) -> Float[AnyArray, "*b h w"]:
    """Shift and scale to mean 0 and length 1."""
    x, mean, scale = _measured(x)
    return (x - mean[..., None, None]) * scale[..., None, None]


@jax.jit
@jax.named_scope("pce")
def _pce_on_devices(a: Array, b: Array) -> Array:
    def peak_over_floor(pair: tuple[Array, Array]) -> Array:
        first, second = map(jnp.fft.rfft2, pair)
        correlation = jnp.fft.irfft2(first * jnp.conj(second), pair[0].shape[-2:])
        shape, peak = correlation.shape[-2:], correlation[..., 0, 0]
        radius = min(PEAK_RADIUS, min(shape) // 4)
        rows, columns = ((jnp.arange(length) + radius) % length <= 2 * radius for length in shape)
        energy = jnp.where(rows[:, None] & columns, 0, jnp.square(correlation)).sum(-1).sum(-1)
        floor = energy / (math.prod(shape) - (2 * radius + 1) ** 2)
        return peak * jnp.abs(peak) / jnp.maximum(floor, 1e-18)

    if mesh_of(a, b) and max(a.ndim, b.ndim) > 2:
        return over_batch(peak_over_floor, jnp.broadcast_arrays(a, b))
    return peak_over_floor((a, b))
