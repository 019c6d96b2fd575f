"""The paper's two losses and its mining, and one for fine-tuning.

All are pure and per example, and work under `jit`, `pmap` and `shard_map`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from necf_jax.errors import InputError
from necf_jax.ops import sharding
from necf_jax.ops.checks import require, require_grey, require_paired
from necf_jax.ops.correlation import unit_length
from necf_jax.ops.sharding import by_feature, floating, image_filter, on_any_mesh

__all__ = ["Mined", "Triplets", "batch_hard", "focal_frequency_loss", "separation_loss", "triplet_loss"]

_ROUNDING = 1e-6  # Residuals of unit length that are nearer than this differ by float32's error alone.


class Mined(NamedTuple):
    """For each anchor: the index of its hardest positive and negative, and whether it has both."""

    positive: Int[Array, " batch"]
    negative: Int[Array, " batch"]
    complete: Bool[Array, " batch"]


class Triplets(NamedTuple):
    """For each anchor: its loss, and the distances to its hardest positive and negative."""

    loss: Float[Array, " batch"]
    positive: Float[Array, " batch"]
    negative: Float[Array, " batch"]


@on_any_mesh
def batch_hard(distances: Float[Array, "batch batch"], identities: Int[Array, " batch"]) -> Mined:
    """The I_p and I_n of the paper's Eq. 5: each row's farthest of its identity, and nearest of any other.

    Hermans, Beyer and Leibe, "In Defense of the Triplet Loss for Person Re-Identification", 2017.

    >>> points = jnp.array([0.0, 1.0, 5.0, 3.0])
    >>> mined = batch_hard(abs(points[:, None] - points), jnp.array([0, 0, 0, 1]))
    >>> print(mined.positive[:3], mined.negative, mined.complete)
    [2 2 0] [3 3 3 1] [ True  True  True False]
    """
    square = np.ndim(identities) == 1 and np.shape(distances) == 2 * np.shape(identities)
    require(square, "batch_hard", "[batch, batch] and [batch]", distances=distances, identities=identities)
    same = identities[:, None] == identities[None, :]
    positive = same & ~jnp.eye(len(identities), dtype=bool)
    return Mined(
        jnp.where(positive, distances, -jnp.inf).argmax(axis=1),
        jnp.where(same, jnp.inf, distances).argmin(axis=1),
        positive.any(axis=1) & ~same.all(axis=1),
    )


@on_any_mesh
def triplet_loss(
    residuals: Float[Array, "local *pixels"],
    identities: Int[Array, " local"],
    *,
    margin: float = 0.2,
    miner: Callable[[Array, Array], Mined] | None = None,
    axis_name: str | None = None,
) -> Triplets:
    """The paper's Eq. 5, max(0, d(anchor, positive) − d(anchor, negative) + margin), mined by `batch_hard`.

    d is the Euclidean distance of centred residuals of unit length. An anchor without a positive or a
    negative has loss 0. With the `axis_name` of a surrounding `pmap` or `shard_map`, each device passes its
    own rows and gets their losses, mined over the rows of all. A `miner` takes the place of `batch_hard`: it
    gets the distances and identities of all rows, and returns the three arrays of a `Mined`.

    >>> residuals = jnp.array([[1.0, -1.0], [-1.0, 1.0], [2.0, -2.0]])
    >>> print(jax.jit(triplet_loss)(residuals, jnp.array([0, 0, 1])).loss.round(3))
    [2.2 0.2 0. ]
    """
    _require_labelled("triplet_loss", residuals, identities)
    rows = unit_length(residuals)
    if axis_name is not None:
        rows, identities = by_feature(rows, axis_name), lax.all_gather(identities, axis_name, tiled=True)
    with jax.named_scope("mining"):
        gram = sharding.all_pairs(_products, *[lax.stop_gradient(rows)] * 2)
        if axis_name is not None:
            gram = lax.psum(gram, axis_name)
        lengths = jnp.diagonal(gram)
        squared_distances = lengths[:, None] + lengths[None, :] - 2 * gram
        positives, negatives, complete = (
            _checked(miner(jnp.sqrt(jnp.maximum(squared_distances, 0)), identities), len(rows))
            if miner
            else batch_hard(squared_distances, identities)
        )
    if axis_name is not None:
        complete = complete.reshape(-1, len(residuals))[lax.axis_index(axis_name)]
    positive, negative = (_distances(rows, partners, axis_name) for partners in (positives, negatives))
    return Triplets(complete * jnp.maximum(positive - negative + margin, 0), positive, negative)


@on_any_mesh
def separation_loss(
    residuals: Float[Array, "local *pixels"],
    identities: Int[Array, " local"],
    *,
    margin: float = 3.0,
    axis_name: str | None = None,
) -> Float[Array, " local"]:
    """The mean of softplus(margin − z) over each anchor's positives. This is not in the paper.

    z is the pair's NCC over the root mean square of the anchor's NCCs with its negatives: how many deviations
    it lies above chance. Every pair counts, so the gradient is far steadier than that of the hardest triplet,
    which in faint fingerprints is mostly chosen by noise. The other arguments are those of `triplet_loss`.

    >>> residuals = jnp.array([[1.0, 0.0, -1.0], [2.0, 0.0, -2.0], [1.0, -1.0, 0.0]])
    >>> print(separation_loss(residuals, jnp.array([0, 0, 1]), margin=2.0).round(2))  # z is 1 / 0.5.
    [0.69 0.69 0.  ]
    """
    _require_labelled("separation_loss", residuals, identities)
    rows, anchors = unit_length(residuals), jnp.arange(len(residuals))
    if axis_name is None:
        ncc, others = sharding.all_pairs(_products, rows, rows), identities
    else:
        rows, others = by_feature(rows, axis_name), lax.all_gather(identities, axis_name, tiled=True)
        ncc = lax.psum_scatter(_products(rows, rows), axis_name, tiled=True)
        anchors += len(residuals) * lax.axis_index(axis_name)
    negative = identities[:, None] != others
    positive = ~negative & (anchors[:, None] != jnp.arange(len(others))) & negative.any(1, keepdims=True)

    def mean(values: Array, chosen: Array) -> Array:
        return (values * chosen).sum(1) / jnp.maximum(chosen.sum(1), 1)

    chance = jnp.sqrt(mean(ncc**2, negative) + _ROUNDING**2)
    return mean(jnp.logaddexp(0, margin - ncc / chance[:, None]), positive)


def _require_labelled(name: str, residuals: Array, identities: Array) -> None:
    labelled = np.ndim(residuals) > 1 and np.shape(identities) == np.shape(residuals)[:1]
    require(labelled, name, "[batch, height, width] and [batch]", residuals=residuals, identities=identities)


def _checked(mined: Any, batch: int) -> Mined:
    """What a user's miner returned."""
    wanted = f"a `miner` that returns three arrays [{batch}]: two of integer indices, and one of booleans"
    if not isinstance(mined, tuple | list) or len(mined) != 3:
        raise InputError(f"triplet_loss got a {type(mined).__name__} from its miner. Give {wanted}.")
    mined = Mined(*map(jnp.asarray, mined))
    kinds = zip(mined, ("iu", "iu", "b"), strict=True)
    usable = all(x.shape == (batch,) and x.dtype.kind in kind for x, kind in kinds)
    require(usable, "triplet_loss", wanted, **mined._asdict())
    return mined


def _products(a: Array, b: Array) -> Array:
    """A single matrix product. `dot_products` uses several for accuracy that a loss does not need."""
    return jnp.einsum("if,jf->ij", a, b, precision=lax.Precision.HIGHEST)


def _distances(rows: Array, partners: Int[Array, " batch"], axis_name: str | None) -> Float[Array, " local"]:
    """The distance from each of this device's rows to its partner. Its gradient at 0 is 0.

    Subtracting the rows keeps the digits of a short distance, which the Gram matrix cancels away, and makes
    the backward pass linear in the batch.
    """
    squared = jnp.square(rows - rows[partners]).sum(axis=1)
    if axis_name is not None:
        squared = lax.psum_scatter(squared, axis_name, tiled=True)
    equal = squared < _ROUNDING**2
    return jnp.where(equal, 0, jnp.sqrt(jnp.where(equal, 1, squared)))


@on_any_mesh
def focal_frequency_loss(
    predictions: Float[Array, "batch height width"],
    targets: Float[Array, "batch height width"],
    *,
    alpha: float = 1.0,
) -> Float[Array, " batch"]:
    """The squared distance between spectra (the paper's Eq. 6), weighted towards the worst frequencies.

    A weight is `|difference| ** alpha`, scaled so that an example's largest is 1, and carries no gradient.
    With `alpha` 0 this is the mean squared error, by Parseval's theorem.
    Jiang, Dai, Wu and Loy, "Focal Frequency Loss for Image Reconstruction and Synthesis", ICCV 2021.

    >>> print(focal_frequency_loss(jnp.full((1, 2, 2), 3.0), jnp.zeros((1, 2, 2))))
    [9.]
    """
    require_grey("focal_frequency_loss", predictions=predictions)
    require_paired("focal_frequency_loss", predictions=predictions, targets=targets)
    height, width = predictions.shape[-2:]
    power = _power((floating(predictions) - targets).astype(jnp.float32))
    weights = lax.stop_gradient(power / jnp.maximum(power.max(axis=(-2, -1), keepdims=True), 1e-30))
    columns = np.arange(width // 2 + 1)
    copies = np.where(2 * columns % width == 0, 1, 2).astype(np.float32)  # The mirrored half is not computed.
    return (weights ** (alpha / 2) * power * copies).sum(axis=(-2, -1)) / (height * width)


@image_filter
def _power(x: Array) -> Array:
    spectrum = jnp.fft.rfft2(x, norm="ortho")
    return jnp.square(spectrum.real) + jnp.square(spectrum.imag)
