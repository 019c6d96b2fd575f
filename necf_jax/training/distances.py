"""Euclidean distances between embeddings that are spread over devices."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

ROUNDING = 1e-6  # Embeddings nearer than this differ by float32's error alone.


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
