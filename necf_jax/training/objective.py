"""The losses that a config can ask for. A new one is one entry in `LOSS_TERMS`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax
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
# "pairs": two identities with two photos each. "true pattern": the simulator's K as the target.
# "noise": Gaussian noise added to each image, which replaces its target.
Need = Literal["pairs", "true pattern", "noise"]


@dataclass(frozen=True)
class LossTerm:
    """The term NAME has the config key `loss.NAME`, and is logged as `NAME_loss`."""

    # `(residuals, batch, config, axis_name)` -> each crop's loss, or that and a dict of other metrics.
    function: Callable[[Array, Batch, ConfigDict, str | None], Array | tuple[Array, Losses]]
    compares_crops: bool = False  # If so it gets all of a device's crops at once, and the devices' axis.
    needs: Need | None = None  # From the batch, beyond each crop's image, target and identity.
    default_weight: float = 0.0
    derived_weight: Callable[[ConfigDict], float] | None = None  # For a term with no key of its own.
    terminal_format: str = "{name} {value:.4f}"


def _triplet(residuals: Array, batch: Batch, config: ConfigDict, axis: str | None) -> tuple[Array, Losses]:
    triplets = triplet_loss(residuals, batch["identity"], margin=config.loss.margin, axis_name=axis)
    return triplets.loss, {
        "positive_distance": triplets.positive,
        "negative_distance": triplets.negative,
        "active_triplets": (triplets.loss > 0).astype(jnp.float32),
    }


def _separation(residuals: Array, batch: Batch, config: ConfigDict, axis: str | None) -> Array:
    # Post-processing removes rows and columns, so a network must not learn to rely on them.
    return separation_loss(zero_mean(residuals), batch["identity"], axis_name=axis)


def _frequency(residuals: Array, batch: Batch, config: ConfigDict, axis: str | None) -> Array:
    # A fingerprint's scale means nothing, and at unit variance this loss is of the triplet loss's order.
    return focal_frequency_loss(
        _standardise(residuals), _standardise(batch["target"]), alpha=config.loss.alpha
    )


def _denoising(residuals: Array, batch: Batch, config: ConfigDict, axis: str | None) -> Array:
    return jnp.square((residuals - batch["target"]) / config.loss.noise).mean(axis=(1, 2))


def _simulated(residuals: Array, batch: Batch, config: ConfigDict, axis: str | None) -> Array:
    return simulated_loss(residuals, batch.get("expected", batch["target"]), config.simulation.evenness)


def _impostor(residuals: Array, batch: Batch, config: ConfigDict, axis: str | None) -> Array:
    return impostor_loss(residuals, batch["identity"], batch["camera_model"], axis)


def _impostor_weight(config: ConfigDict) -> float:
    return config.loss.simulated and config.loss.simulated * config.simulation.impostor_weight


LOSS_TERMS = {
    "triplet": LossTerm(_triplet, compares_crops=True, needs="pairs", default_weight=1.0),
    "separation": LossTerm(
        _separation, compares_crops=True, needs="pairs", terminal_format="{name} loss {value:.4f}"
    ),
    "frequency": LossTerm(_frequency, default_weight=1.0),
    "denoising": LossTerm(_denoising, needs="noise"),
    "simulated": LossTerm(_simulated, needs="true pattern"),
    "impostor": LossTerm(
        _impostor, compares_crops=True, derived_weight=_impostor_weight, terminal_format="{name} {value:.5f}"
    ),
}


def default_weights() -> dict[str, float]:
    """The weights in the config's `loss` section."""
    return {name: term.default_weight for name, term in LOSS_TERMS.items() if not term.derived_weight}


def loss_weights(config: ConfigDict) -> dict[str, float]:
    """The weight of each term that is turned on."""
    return {
        name: weight
        for name, term in LOSS_TERMS.items()
        if (weight := term.derived_weight(config) if term.derived_weight else config.loss[name])
    }


def losses_needing(config: ConfigDict, need: Need) -> list[str]:
    return [name for name in loss_weights(config) if LOSS_TERMS[name].needs == need]


def compares_crops(config: ConfigDict) -> bool:
    """Whether there are any `joint_losses`."""
    return any(LOSS_TERMS[name].compares_crops for name in loss_weights(config))


def per_crop_losses(residuals: Float[Array, "n height width"], batch: Batch, config: ConfigDict) -> Losses:
    """The losses that need no other crop."""
    weighted, metrics = _evaluate(residuals, batch, config, None, joint=False)
    return {"loss": sum(weighted, jnp.zeros(len(residuals)))} | metrics


def joint_losses(
    residuals: Float[Array, "local height width"], batch: Batch, config: ConfigDict, axis_name: str | None
) -> Losses:
    """The losses that compare all of this device's crops with others of the global batch."""
    (first, *others), metrics = _evaluate(residuals, batch, config, axis_name, joint=True)
    return {"loss": sum(others, first)} | metrics


def _evaluate(
    residuals: Array, batch: Batch, config: ConfigDict, axis_name: str | None, *, joint: bool
) -> tuple[list[Array], Losses]:
    """The weighted values of the terms that do, or do not, compare crops, and their unweighted metrics."""
    weighted, metrics = [], Losses()
    for name, weight in loss_weights(config).items():
        if LOSS_TERMS[name].compares_crops == joint:
            with jax.named_scope(f"{name}_loss"):
                result = LOSS_TERMS[name].function(residuals, batch, config, axis_name)
                values, others = result if isinstance(result, tuple) else (result, {})
                weighted.append(weight * values)
            metrics |= {f"{name}_loss": values} | others
    return weighted, metrics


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
    residuals: Float[Array, "local height width"], identities: Array, models: Array, axis_name: str | None
) -> Float[Array, " local"]:
    """The squared correlation with the example before, if that is another sensor of the same camera model.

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
    return ((models == before(models)) & (identities != before(identities))) * match**2


def _strength(residuals: Float[Array, "n height width"]) -> Float[Array, " n"]:
    return jnp.sqrt(jnp.mean(residuals**2, axis=(1, 2)) + STRENGTH_FLOOR**2)
