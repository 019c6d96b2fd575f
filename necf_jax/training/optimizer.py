"""The optimiser and the learning rate that a config asks for."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from ml_collections import ConfigDict

from necf_jax.errors import InputError
from necf_jax.training.parts import REGISTERED, UNREGISTERED, Parts

MUON_RMS = 0.2  # The size of Adam's updates, so that one learning rate suits both.
SCHEDULES = ("constant", "cosine", "linear", "exponential", "rsqrt")
USUAL_OPTIONS = ("b1", "b2", "eps", "momentum", "nesterov")


def learning_rate(config: ConfigDict, num_steps: int, parts: Parts = REGISTERED) -> optax.Schedule | None:
    """A linear warm-up, a hold and a fall, or the user's schedule. None if their optimiser has its own."""
    section = config.optimizer
    if is_optimizer(parts.find("optimizer", section.name)):
        return None
    if own := parts.find("schedule", section.schedule, config=config, num_steps=num_steps):
        return own
    peak, warmup, end = section.learning_rate, section.warmup_steps, section.end_share
    rise = optax.linear_schedule(peak / (warmup + 1), peak, max(warmup, 1))
    # These two are free of num_steps, so a longer run needs no new compiling.
    if section.schedule == "constant":
        return rise
    if section.schedule == "rsqrt":
        return lambda step: rise(step) * jnp.sqrt((warmup + 1) / (jnp.maximum(step, warmup) + 1))
    falling = max(round(section.decay_share * (num_steps - warmup)), 1)
    if section.schedule == "cosine":
        fall = optax.cosine_decay_schedule(peak, falling, end)
    elif section.schedule == "linear":
        fall = optax.linear_schedule(peak, end * peak, falling)
    elif section.schedule == "exponential" and end:
        fall = optax.exponential_decay(peak, falling, end)
    elif section.schedule == "exponential":
        raise InputError("config: an exponential schedule never reaches 0. Set optimizer.end_share above 0.")
    else:
        raise InputError(
            f"config: optimizer.schedule cannot be {section.schedule!r}. Choose from "
            f"{', '.join([*SCHEDULES, *parts.names('schedule')])}. {UNREGISTERED}"
        )
    return optax.join_schedules([rise, fall], [max(num_steps - falling, warmup)])


def build_optimizer(
    config: ConfigDict, num_steps: int, parts: Parts = REGISTERED
) -> optax.GradientTransformation:
    """Clipping, weight decay and the named optimiser. One that the user gave ready-made is left as it is."""
    section, name = config.optimizer, config.optimizer.name
    make = parts.find("optimizer", name, config=config) or optax_optimizer(name)
    if make is None:
        raise InputError(
            f"config: optimizer.name cannot be {name!r}. Name one of optax's, such as adam, adamw, sgd, lion "
            f"or muon. {UNREGISTERED}"
        )
    if is_optimizer(make):
        return make
    rate, accepted = learning_rate(config, num_steps, parts), inspect.signature(make).parameters
    options = {key: section[key] for key in USUAL_OPTIONS if section[key] is not None}
    options |= section.options.to_dict()
    if "weight_decay" in accepted:
        options = {"weight_decay": section.weight_decay} | options
    try:
        update = make(rate, **options)
        if optax_optimizer(name):  # An option of the wrong type would otherwise fail inside the first step.
            weights = {"kernel": jax.ShapeDtypeStruct((3, 3, 1, 1), jnp.float32)}
            jax.eval_shape(lambda w: update.update(w, update.init(w), w), weights)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"config: the optimiser {name} cannot be made with {options} ({str(error)[:120]}). Its options "
            f"are {', '.join(list(accepted)[1:]) or 'none'}."
        ) from error
    if "weight_decay" not in accepted:
        update = optax.chain(optax.add_decayed_weights(section.weight_decay), update)
    clip = optax.clip_by_global_norm(section.clip_norm) if section.clip_norm else optax.identity()
    return optax.chain(clip, update)


def optax_optimizer(name: str) -> Callable[..., Any] | None:
    """The function of that name in optax or optax.contrib, if it makes an optimiser from a learning rate."""
    if name == "muon":
        return partial(
            optax.contrib.muon, muon_weight_dimension_numbers=_kernel_axes, consistent_rms=MUON_RMS
        )
    make = vars(optax).get(name) or vars(optax.contrib).get(name)
    is_alias = inspect.isfunction(make) and [*inspect.signature(make).parameters][:1] == ["learning_rate"]
    return make if is_alias else None


def is_optimizer(value: object) -> bool:
    return hasattr(value, "init") and hasattr(value, "update")


def _kernel_axes(params: Any) -> Any:
    """Muon sees a convolution's kernel as a matrix of inputs by outputs. Adam takes the other weights."""
    axes = optax.contrib.MuonDimensionNumbers(reduction_axis=(0, 1, 2), output_axis=3)
    return jax.tree.map(lambda weights: axes if weights.ndim == 4 else None, params)
