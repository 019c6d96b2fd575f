"""The paper's two losses, pure and per example. They work under `jit`, `shard_map` and `pmap`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from necf_jax.training.distances import FeatureShard, unit_length
from necf_jax.training.mining import batch_hard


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
