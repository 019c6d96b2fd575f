"""The optimiser and its schedule. `config` here is the `optimizer` section."""

from typing import Any

import jax
import optax
from ml_collections import ConfigDict

MUON_RMS = 0.2  # The size of Adam's updates, so that one learning rate suits both.


def learning_rate(config: ConfigDict, num_steps: int) -> optax.Schedule:
    """A linear warm-up, a hold, and a fall to 0."""
    peak, warmup = config.learning_rate, config.warmup_steps
    rise = optax.linear_schedule(peak / (warmup + 1), peak, max(warmup, 1))
    if config.schedule == "constant":  # Free of num_steps, so a longer run needs no new compiling.
        return rise
    falling = max(round(config.decay_share * (num_steps - warmup)), 1)
    if config.schedule == "cosine":
        fall = optax.cosine_decay_schedule(peak, falling)
    else:
        fall = optax.linear_schedule(peak, 0.0, falling)
    return optax.join_schedules([rise, fall], [max(num_steps - falling, warmup)])


def build_optimizer(config: ConfigDict, num_steps: int) -> optax.GradientTransformation:
    rate, decay = learning_rate(config, num_steps), config.weight_decay
    if config.name == "muon":
        update = optax.contrib.muon(
            rate, weight_decay=decay, muon_weight_dimension_numbers=_kernel_axes, consistent_rms=MUON_RMS
        )
    elif config.name == "adamw":
        update = optax.adamw(rate, weight_decay=decay)
    else:
        update = optax.chain(optax.add_decayed_weights(decay), optax.adam(rate))
    clip = optax.clip_by_global_norm(config.clip_norm) if config.clip_norm else optax.identity()
    return optax.chain(clip, update)


def _kernel_axes(params: Any) -> Any:
    """Muon sees a convolution's kernel as a matrix of inputs by outputs. Adam takes the other weights."""
    axes = optax.contrib.MuonDimensionNumbers(reduction_axis=(0, 1, 2), output_axis=3)
    return jax.tree.map(lambda weights: axes if weights.ndim == 4 else None, params)
