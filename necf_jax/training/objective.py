"""The losses that a config asks for, in two parts: those of each crop alone, and the one that mines."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from ml_collections import ConfigDict

from necf_jax.losses import focal_frequency_loss, triplet_loss
from necf_jax.ops.correlation import unit_length

FAINTEST = 0.03  # Estimates weaker than this, against K's deviation of 1, get no further emphasis.
Batch = dict[str, Array]
Losses = dict[str, Array]  # Each metric for each example. "loss" is the weighted total.


def separate_losses(
    residuals: Float[Array, "batch height width"], batch: Batch, config: ConfigDict
) -> Losses:
    """The losses that need no mining."""
    losses = {}
    if config.loss.frequency:
        # A fingerprint's scale means nothing, and at unit variance this loss is of the triplet loss's order.
        losses["frequency"] = focal_frequency_loss(
            _standardise(residuals), _standardise(batch["target"]), alpha=config.loss.alpha
        )
    if config.loss.denoising:
        losses["denoising"] = jnp.square((residuals - batch["target"]) / config.loss.noise).mean(axis=(1, 2))
    if config.loss.simulated:
        losses["simulated"] = simulated_loss(residuals, batch, config.simulation)
    total = sum((config.loss[name] * loss for name, loss in losses.items()), jnp.zeros(len(residuals)))
    return {"loss": total} | {f"{name}_loss": loss for name, loss in losses.items()}


def mined_loss(
    residuals: Float[Array, "local height width"], batch: Batch, config: ConfigDict, axis_name: str | None
) -> Losses:
    """The triplet loss of this device's anchors, against the global batch."""
    triplets = triplet_loss(residuals, batch["identity"], margin=config.loss.margin, axis_name=axis_name)
    return {
        "loss": config.loss.triplet * triplets.loss,
        "triplet_loss": triplets.loss,
        "positive_distance": triplets.positive,
        "negative_distance": triplets.negative,
        "active_triplets": (triplets.loss > 0).astype(jnp.float32),
    }


def _standardise(images: Float[Array, "batch height width"]) -> Float[Array, "batch height width"]:
    return unit_length(images).reshape(images.shape) * (images.shape[1] * images.shape[2]) ** 0.5


def simulated_loss(
    residual: Float[Array, "n height width"], batch: dict[str, Any], simulation: Any
) -> Float[Array, " n"]:
    """For each example: about 1 − its correlation with K, plus a penalty for matching a same-model impostor.

    The first term is the squared error to K, less the part that no estimate changes, over the estimate's own
    strength. That weight depends on the image alone, so the best estimate is still the posterior mean of K,
    whose amplitude says how far to trust it, but faint examples, where errors are made, count as much as
    clear ones. The impostor is the example before, if it is another sensor of the same camera model.
    """
    power = jnp.mean(residual**2, axis=(1, 2))
    strength = jnp.sqrt(power + FAINTEST**2)
    error = power - 2 * jnp.mean(residual * batch["target"], axis=(1, 2))

    def before(values: Array) -> Array:
        return jnp.roll(values, 1, axis=0)

    unit = residual / strength[:, None, None]
    match = jnp.mean(unit * before(unit), axis=(1, 2))
    design, identity = batch["camera_model"], batch["identity"]
    impostor = (design == before(design)) & (identity != before(identity))
    return 1 + error / jax.lax.stop_gradient(strength) + simulation.impostor_weight * impostor * match**2
