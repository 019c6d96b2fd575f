"""The losses of a run. A new built-in one is one entry in `LOSS_TERMS`, and the user's own join those."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from ml_collections import ConfigDict

from necf_jax.dataset.format import from_codes
from necf_jax.errors import InputError
from necf_jax.losses import focal_frequency_loss, separation_loss, triplet_loss
from necf_jax.ops.correlation import unit_length
from necf_jax.ops.postprocessing import zero_mean
from necf_jax.training.parts import REGISTERED, Parts

MINER = "batch_hard"
STRENGTH_FLOOR = 0.03  # Estimates weaker than this, against K's deviation of 1, get no further emphasis.

Batch = dict[str, Array]
Losses = dict[str, Array]  # Each metric for each example. "loss" is the weighted total.
Loss = Callable[[Array, Batch], Any]  # The user's own.
# "pairs": two identities with two photos each. "target": any. "true pattern": the simulator's K as target.
# "noise": Gaussian noise added to each image, which replaces its target.
Need = Literal["pairs", "target", "true pattern", "noise"]


@dataclass(frozen=True)
class LossTerm:
    """The term NAME has the config key `loss.NAME`, and is logged as `NAME_loss`."""

    # `(residuals, batch, config, axis_name)` -> each crop's loss, or that and a dict of other metrics.
    function: Callable[[Array, Batch, ConfigDict, str | None], Array | tuple[Array, Losses]]
    compares_crops: bool = False  # If so it gets all of a device's crops at once, and the devices' axis.
    needs: Need | None = None  # From the batch, beyond each crop's image and identity.
    default_weight: float = 0.0
    derived_weight: Callable[[ConfigDict], float] | None = None  # For a term with no key of its own.
    terminal_format: str = "{name} {value:.4f}"


def _triplet(
    residuals: Array, batch: Batch, config: ConfigDict, axis: str | None, miner: Any = None
) -> tuple[Array, Losses]:
    margin = config.loss.margin
    triplets = triplet_loss(residuals, batch["identity"], margin=margin, miner=miner, axis_name=axis)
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
    "frequency": LossTerm(_frequency, needs="target", default_weight=1.0),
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
    """The weight of each built-in term that is turned on."""
    return {
        name: weight
        for name, term in LOSS_TERMS.items()
        if (weight := term.derived_weight(config) if term.derived_weight else config.loss[name])
    }


def losses_needing(config: ConfigDict, need: Need) -> list[str]:
    return [name for name in loss_weights(config) if LOSS_TERMS[name].needs == need]


def decoded(batch: Batch) -> Batch:
    """The batch as users see it: images from 0 to 1, and targets in float32."""
    targets = {"target": batch["target"].astype(jnp.float32)} if "target" in batch else {}
    return batch | {"image": from_codes(batch["image"])} | targets


def total(first: Losses, second: Losses) -> Losses:
    """The metrics of both. Those of one name, such as "loss", add up."""
    return first | second | {name: first[name] + second[name] for name in first if name in second}


class Objective:
    """The terms that a config turns on, built in or the user's own."""

    def __init__(self, config: ConfigDict, parts: Parts = REGISTERED) -> None:
        self.config = config
        self.terms = {name: (weight, LOSS_TERMS[name]) for name, weight in loss_weights(config).items()}
        if "triplet" in self.terms and (miner := parts.find("miner", config.loss.miner, config=config)):
            weight, term = self.terms["triplet"]
            self.terms["triplet"] = weight, replace(term, function=partial(_triplet, miner=miner))
        for name in filter(config.loss.get, parts.names("loss", "batch_loss")):
            joint = name in parts.names("batch_loss")
            function = parts.find("batch_loss" if joint else "loss", name, config=config)
            self.terms[name] = config.loss[name], LossTerm(partial(_own, name, function, joint), joint)
        self.compares_crops = any(term.compares_crops for _, term in self.terms.values())

    def per_crop(self, residuals: Float[Array, "n height width"], batch: Batch) -> Losses:
        """The losses that need no other crop."""
        weighted, metrics = self._evaluate(residuals, batch, None, joint=False)
        return metrics | {"loss": sum(weighted, jnp.zeros(len(residuals)))}

    def joint(self, residuals: Float[Array, "local height width"], batch: Batch, axis: str | None) -> Losses:
        """The losses that compare all of this device's crops with others of the global batch."""
        (first, *others), metrics = self._evaluate(residuals, batch, axis, joint=True)
        return metrics | {"loss": sum(others, first)}

    def require_per_crop(self, shapes: Batch) -> None:
        """Refuse a user's loss of one crop that looks at others, since it would see only a micro-batch.

        The first crop of a made-up batch must keep its loss when the others' residuals change.
        """
        rng, rows = np.random.default_rng(0), 4
        batch = {name: rng.random((rows, *a.shape[1:])).astype(a.dtype) for name, a in shapes.items()}
        batch["identity"] = np.arange(rows, dtype=np.int32) // 2
        first, others = rng.standard_normal((2, *batch["image"].shape[:3]), np.float32)
        second = np.concatenate([first[:1], 3 * others[1:]])
        for name, (_, term) in self.terms.items():
            if name not in LOSS_TERMS and not term.compares_crops:
                function = jax.jit(lambda x, term=term: term.function(x, batch, self.config, None)[0][0])
                if not np.isclose(function(first), function(second), 1e-4, 0, equal_nan=True):
                    raise InputError(
                        f"the loss {name} gives a crop a value that depends on other crops. Give it in "
                        "`batch_losses`, or register it as a 'batch_loss', so that it gets the whole batch."
                    )

    def _evaluate(
        self, residuals: Array, batch: Batch, axis: str | None, *, joint: bool
    ) -> tuple[list[Array], Losses]:
        """The weighted values of the terms that do, or do not, compare crops, and their plain metrics."""
        weighted, metrics = [], Losses()
        for name, (weight, term) in self.terms.items():
            if term.compares_crops == joint:
                with jax.named_scope(f"{name}_loss"):
                    result = term.function(residuals, batch, self.config, axis)
                    values, others = result if isinstance(result, tuple) else (result, {})
                    weighted.append(weight * values)
                metrics |= {f"{name}_loss": values} | others
        return weighted, metrics


def _own(
    name: str,
    function: Loss,
    joint: bool,
    residuals: Array,
    batch: Batch,
    config: ConfigDict,
    axis: str | None,
) -> tuple[Array, Losses]:
    """A user's loss as a term. One that compares crops gets those of all devices, on each of them.

    Each device then counts its own rows, and the gathering's transpose sends every gradient to its crop.
    """
    local = len(residuals)
    if axis is not None:
        residuals, batch = lax.all_gather((residuals, batch), axis, tiled=True)
    try:
        result = function(residuals, decoded(batch))
    except KeyError as error:
        raise InputError(f"the loss {name} asks for {error}. A batch has {', '.join(batch)}.") from error

    def own_rows(values: Array) -> Array:
        shape = getattr(values, "shape", type(values).__name__)
        if shape != (len(residuals),) and not (joint and shape == ()):
            raise InputError(
                f"the loss {name} gave {shape} for residuals of {residuals.shape}. Return one value for each "
                f"crop{', or one for the batch' if joint else ', as with .mean((1, 2))'}."
            )
        values = jnp.broadcast_to(values, len(residuals)).astype(jnp.float32)
        return values if axis is None else values.reshape(-1, local)[lax.axis_index(axis)]

    has_metrics = type(result) is tuple and len(result) == 2 and isinstance(result[1], dict)
    values, metrics = result if has_metrics else (result, {})
    return own_rows(values), {f"{name}_{key}": own_rows(value) for key, value in metrics.items()}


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
