"""The losses that a config asks for, in two parts: those of each crop alone, and those that compare crops."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from ml_collections import ConfigDict

from necf_jax.losses import focal_frequency_loss, separation_loss, triplet_loss
from necf_jax.ops.correlation import unit_length
from necf_jax.ops.postprocessing import zero_mean

STRENGTH_FLOOR = 0.03  # Estimates weaker than this, against K's deviation of 1, get no further emphasis.
Batch = dict[str, Array]
Losses = dict[str, Array]  # Each metric for each example. "loss" is the weighted total.


def per_crop_losses(
    residuals: Float[Array, "batch height width"], batch: Batch, config: ConfigDict
) -> Losses:
    """The losses that need no other crop."""
    losses = {}
    if config.loss.frequency:
        # A fingerprint's scale means nothing, and at unit variance this loss is of the triplet loss's order.
        losses["frequency"] = focal_frequency_loss(
            _standardise(residuals), _standardise(batch["target"]), alpha=config.loss.alpha
        )
    if config.loss.denoising:
        losses["denoising"] = jnp.square((residuals - batch["target"]) / config.loss.noise).mean(axis=(1, 2))
    if config.loss.simulated:
        patterns = batch.get("expected", batch["target"])
        losses["simulated"] = simulated_loss(residuals, patterns, config.simulation.evenness)
    total = sum((config.loss[name] * loss for name, loss in losses.items()), jnp.zeros(len(residuals)))
    return {"loss": total} | {f"{name}_loss": loss for name, loss in losses.items()}


def compares_crops(config: ConfigDict) -> bool:
    """Whether there are any `joint_losses`."""
    return bool(config.loss.triplet or config.loss.separation or _impostor_weight(config))


def joint_losses(
    residuals: Float[Array, "local height width"], batch: Batch, config: ConfigDict, axis_name: str | None
) -> Losses:
    """The losses that compare all of this device's crops with others of the global batch."""
    losses = _mined_loss(residuals, batch, config, axis_name) if config.loss.triplet else {}

    def add(name: str, weight: float, values: Array) -> None:
        losses.update({"loss": losses.get("loss", 0) + weight * values, f"{name}_loss": values})

    if weight := config.loss.separation:
        # Post-processing removes rows and columns, so a network must not learn to rely on them.
        cleaned = zero_mean(residuals)
        add("separation", weight, separation_loss(cleaned, batch["identity"], axis_name=axis_name))
    if weight := _impostor_weight(config):
        add("impostor", weight, impostor_loss(residuals, batch["identity"], batch["camera_model"], axis_name))
    return losses


def _impostor_weight(config: ConfigDict) -> float:
    return config.loss.simulated and config.loss.simulated * config.simulation.impostor_weight


def _mined_loss(
    residuals: Float[Array, "local height width"], batch: Batch, config: ConfigDict, axis_name: str | None
) -> Losses:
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
    residuals: Float[Array, "n height width"], patterns: Float[Array, "n height width"], evenness: float = 1.0
) -> Float[Array, " n"]:
    """For each example, about 1 − its correlation with K, of which `patterns` are unbiased estimates.

    It is the squared error to K, less the part that no estimate changes, over the estimate's own strength.
    That weight depends on the image alone, so the best estimate is still the posterior mean of K, whose
    amplitude says how far to trust it, but faint examples, where errors are made, count as much as clear
    ones. The strength is raised to the power `evenness`.
    """
    error = jnp.mean(residuals * (residuals - 2 * patterns), axis=(1, 2))
    return 1 + error / lax.stop_gradient(_strength(residuals)) ** evenness


def impostor_loss(
    residuals: Float[Array, "local height width"],
    identities: Array,
    camera_models: Array,
    axis_name: str | None,
) -> Float[Array, " local"]:
    """The squared correlation with the example before, if that is another sensor of the same design.

    Before a device's first example comes the last of the device before, and the global batch wraps round.
    """

    def before(values: Array) -> Array:
        last = values[-1:]
        if axis_name is not None:
            count = lax.axis_size(axis_name)
            last = lax.ppermute(last, axis_name, [(at, (at + 1) % count) for at in range(count)])
        return jnp.concatenate([last, values[:-1]])

    unit = residuals / _strength(residuals)[:, None, None]
    match = jnp.mean(unit * before(unit), axis=(1, 2))
    return ((camera_models == before(camera_models)) & (identities != before(identities))) * match**2


def _strength(residuals: Float[Array, "n height width"]) -> Float[Array, " n"]:
    return jnp.sqrt(jnp.mean(residuals**2, axis=(1, 2)) + STRENGTH_FLOOR**2)
