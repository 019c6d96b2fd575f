"""Refusing a config that cannot train, before anything is read or compiled."""

from typing import Any

from ml_collections import ConfigDict

from necf_jax.configs import default
from necf_jax.errors import InputError
from necf_jax.training.config import as_json, flatten, unknown_key

LOSSES = ("triplet", "separation", "frequency", "denoising", "simulated")
OPEN_SECTIONS = ("model.", "simulation.")  # Their keys belong to the network and to the simulator.
CHOICES = {
    "source": ("dataset", "simulator"),
    "precision": ("float32", "tf32", "bfloat16"),
    "optimizer.name": ("adam", "adamw", "muon"),
    "optimizer.schedule": ("constant", "cosine", "linear"),
    "input.on_device": ("auto", "always", "never"),
}
LEAST = {  # Any other number must not be negative.
    "batch_size": 1,
    "photos_per_identity": 1,
    "crop_size": 8,
    "micro_batch_size": 1,
    "num_epochs": 1,
    "validation.crops": 4,
    "log_every": 1,
    "checkpoint_every": 1,
    "keep_checkpoints": 1,
    "input.threads": 1,
}


def check_config(config: ConfigDict, device_count: int) -> None:
    """Raise an `InputError` that names the first key that is wrong."""
    _check_values(_closed_keys(config))
    _check_losses(config)
    if config.batch_size % device_count:
        nearest = max(1, round(config.batch_size / device_count)) * device_count
        raise InputError(
            f"config: batch_size {config.batch_size} does not divide over {device_count} devices. "
            f"Use a multiple of {device_count}, such as `config.batch_size={nearest}`."
        )
    if config.input.on_device == "always" and (config.source != "dataset" or config.loss.denoising):
        raise InputError(
            "config: input.on_device is 'always', but the simulator's pixels and the denoising loss's noise "
            "are drawn on the host for each step. Give `config.input.on_device='auto'`."
        )
    if config.source == "dataset":
        _check_sampling(config)
    elif not config.num_steps:
        raise InputError("config: the simulator never repeats itself, so it has no epochs. Set num_steps.")


def _closed_keys(config: ConfigDict) -> dict[str, Any]:
    return {k: v for k, v in flatten(as_json(config)).items() if not k.startswith(OPEN_SECTIONS)}


def _check_values(values: dict[str, Any]) -> None:
    known = _closed_keys(default.get_config())
    if missing := sorted(known.keys() - values.keys()):
        raise InputError(f"config: no key {missing[0]}. Start from necf_jax.configs.default.get_config().")
    for key, value in values.items():
        if key not in known:
            raise unknown_key(key, list(known))
        if key in CHOICES and value not in CHOICES[key]:
            raise InputError(f"config: {key} cannot be {value!r}. Choose from {', '.join(CHOICES[key])}.")
        if type(known[key]) in (int, float) and (value is None or value < LEAST.get(key, 0)):
            raise InputError(f"config: {key} cannot be {value}. Give {LEAST.get(key, 0)} or more.")
    if values["validation.share"] >= 1:
        raise InputError("config: validation.share leaves no camera to train on. Give a share below 1.")
    if values["optimizer.decay_share"] > 1:
        raise InputError("config: optimizer.decay_share is a share of the steps. Give 0 to 1.")
    if values["seed"] >= 2**31:
        raise InputError(f"config: seed cannot be {values['seed']}. Give less than 2**31.")


def _check_losses(config: ConfigDict) -> None:
    weighted = [name for name in LOSSES if config.loss[name]]
    if not weighted:
        raise InputError(f"config: every loss has weight 0. Set one of loss.{', loss.'.join(LOSSES)}.")
    if config.loss.simulated and config.source != "simulator":
        raise InputError("config: loss.simulated needs a sensor's true pattern. Set source to 'simulator'.")
    if config.loss.denoising and (len(weighted) > 1 or config.source != "dataset"):
        raise InputError(
            "config: loss.denoising puts its own noise in place of a data set's fingerprints, so it works "
            "alone. Set the other weights to 0, then fine-tune that run with `config.init`."
        )


def _check_sampling(config: ConfigDict) -> None:
    batch, photos = config.batch_size, config.photos_per_identity
    if batch % photos:
        raise InputError(
            f"config: batch_size {batch} is not a multiple of photos_per_identity {photos}. Change either."
        )
    if (config.loss.triplet or config.loss.separation) and min(photos, batch // photos) < 2:
        raise InputError(
            f"config: batch_size {batch} with photos_per_identity {photos} holds no triplet. "
            "A batch needs at least two identities with two photos each."
        )
    if config.crop_size % 2:
        raise InputError(f"config: an odd crop_size, {config.crop_size}, cuts Bayer cells. Make it even.")
