"""The paper's two losses, pure and per example. They work under `jit`, `shard_map` and `pmap`."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

ROUNDING = 1e-6  # Embeddings nearer than this differ by float32's error alone.


class Triplets(NamedTuple):
    """For each anchor: its loss, and the distances to its hardest positive and negative."""

    loss: Array
    positive: Array
    negative: Array


def triplet_loss(
    residuals: Float[Array, "local *pixels"],
    identities: Int[Array, " local"],
    *,
    margin: float = 0.2,
    axis_name: str | None = None,
) -> Triplets:
    """The batch-hard triplet loss (the paper's Eq. 5) on centred residuals of unit length.

    With the `axis_name` of a surrounding `pmap` or `shard_map`, each device passes its own rows and gets
    their losses, mined over the rows of all. An anchor without a positive or a negative has loss 0.

    >>> residuals = jnp.array([[1.0, -1.0], [-1.0, 1.0], [2.0, -2.0]])
    >>> [round(float(loss), 3) for loss in triplet_loss(residuals, jnp.array([0, 0, 1])).loss]
    [2.2, 0.2, 0.0]
    """
    shard = FeatureShard.of(unit_length(residuals), axis_name)
    if axis_name is not None:
        identities = lax.all_gather(identities, axis_name, tiled=True)
    positives, negatives, complete = batch_hard(shard.squared_distances(), identities)
    if axis_name is not None:
        complete = complete.reshape(-1, len(residuals))[lax.axis_index(axis_name)]
    positive, negative = shard.distances_to(positives), shard.distances_to(negatives)
    return Triplets(complete * jnp.maximum(positive - negative + margin, 0), positive, negative)


def focal_frequency_loss(
    predictions: Float[Array, "batch height width"],
    targets: Float[Array, "batch height width"],
    *,
    alpha: float = 1.0,
) -> Float[Array, " batch"]:
    """The squared distance between spectra (the paper's Eq. 6), weighted towards the worst frequencies.

    A weight is |difference| ** alpha, scaled so that an example's largest is 1, and carries no gradient.
    With `alpha` 0 this is the mean squared error, by Parseval's theorem.
    Jiang, Dai, Wu and Loy, "Focal Frequency Loss for Image Reconstruction and Synthesis", ICCV 2021.

    >>> float(focal_frequency_loss(jnp.full((1, 2, 2), 3.0), jnp.zeros((1, 2, 2)))[0])
    9.0
    """
    height, width = predictions.shape[1:]
    spectrum = jnp.fft.rfft2((predictions - targets).astype(jnp.float32), norm="ortho")
    power = jnp.square(spectrum.real) + jnp.square(spectrum.imag)
    weights = lax.stop_gradient(power / jnp.maximum(power.max(axis=(1, 2), keepdims=True), 1e-30))
    columns = np.arange(width // 2 + 1)
    copies = np.where(2 * columns % width == 0, 1, 2).astype(np.float32)  # The mirrored half is not computed.
    return (weights ** (alpha / 2) * power * copies).sum(axis=(1, 2)) / (height * width)


def batch_hard(
    distances: Float[Array, "batch batch"], identities: Int[Array, " batch"]
) -> tuple[Int[Array, " batch"], Int[Array, " batch"], Bool[Array, " batch"]]:
    """Each row's farthest positive, its nearest negative, and whether it has both.

    Hermans, Beyer and Leibe, "In Defense of the Triplet Loss for Person Re-Identification", 2017.
    """
    same = identities[:, None] == identities[None, :]
    positive = same & ~jnp.eye(len(identities), dtype=bool)
    return (
        jnp.where(positive, distances, -jnp.inf).argmax(axis=1),
        jnp.where(same, jnp.inf, distances).argmin(axis=1),
        positive.any(axis=1) & ~same.all(axis=1),
    )


def unit_length(residuals: Float[Array, "batch *pixels"]) -> Float[Array, "batch features"]:
    """Each residual flat, centred and of length 1, so that a dot product is an NCC. A constant gives 0."""
    flat = residuals.reshape(len(residuals), -1).astype(jnp.float32)
    centred = flat - flat.mean(axis=1, keepdims=True)
    squared = jnp.square(centred).sum(axis=1, keepdims=True)
    return centred * lax.rsqrt(jnp.maximum(squared, 1e-20))


@dataclass(frozen=True)
class FeatureShard:
    """One device's share of the features of every embedding in the global batch.

    A squared distance is a sum over features, so each device works on its share and only sums travel.
    No device ever holds more of the embeddings than it began with.
    """

    values: Float[Array, "batch share"]
    axis_name: str | None

    @classmethod
    def of(cls, embeddings: Float[Array, "local features"], axis_name: str | None = None) -> Self:
        """Trade this device's rows for a share of all rows."""
        if axis_name is None:
            return cls(embeddings, None)
        padded = jnp.pad(embeddings, ((0, 0), (0, -embeddings.shape[1] % lax.axis_size(axis_name))))
        return cls(lax.all_to_all(padded, axis_name, split_axis=1, concat_axis=0, tiled=True), axis_name)

    def squared_distances(self) -> Float[Array, "batch batch"]:
        """Between all pairs, on every device, without a gradient: these are for choosing pairs."""
        values = lax.stop_gradient(self.values)
        gram = jnp.einsum("if,jf->ij", values, values, precision=lax.Precision.HIGHEST)
        if self.axis_name is not None:
            gram = lax.psum(gram, self.axis_name)
        lengths = jnp.diagonal(gram)
        return lengths[:, None] + lengths[None, :] - 2 * gram

    def distances_to(self, partners: Int[Array, " batch"]) -> Float[Array, " local"]:
        """From each of this device's own rows to its partner. The gradient at distance 0 is 0.

        Subtracting the rows keeps the digits of a short distance, which the Gram matrix cancels away,
        and makes the backward pass linear in the batch.
        """
        squared = jnp.square(self.values - self.values[partners]).sum(axis=1)
        if self.axis_name is not None:
            squared = lax.psum_scatter(squared, self.axis_name, tiled=True)
        equal = squared < ROUNDING**2
        return jnp.where(equal, 0, jnp.sqrt(jnp.where(equal, 1, squared)))
