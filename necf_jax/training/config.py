"""Finding a training config, overriding its keys, and refusing one that cannot train.

This loads without JAX, so what needs it is imported inside the functions that use it.
"""

import copy
import difflib
import json
import pkgutil
import runpy
import sys
from ast import literal_eval
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from necf_jax.configs import default
from necf_jax.errors import InputError, plain
from necf_jax.storage import StrPath
from necf_jax.training.parts import REGISTERED, UNREGISTERED, Parts

SHIPPED = Path(default.__file__).parent
# The keys that release 0.1.0 did not have are these, and the weights of all losses but its own.
ADDED_SETTINGS = (
    "input.on_device", "simulation.phone_share", "simulation.hevc_share", "simulation.web_share",
    "simulation.evenness", "simulation.levelling", "simulation.uses", "loss.miner", "optimizer.b1",
    "optimizer.b2", "optimizer.eps", "optimizer.momentum", "optimizer.nesterov", "optimizer.end_share",
    "ema_decay", "augment.gain", "augment.noise", "augment.turns", "validation.cameras", "simulation.flaws",
    "init_partly",
)  # fmt: skip
FIRST_RELEASE_LOSSES = ("triplet", "frequency", "denoising", "simulated")
BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
OPTIONS = "optimizer.options."  # An override may add a key here.
UNCHECKED_SECTIONS = ("model.", "simulation.", OPTIONS)  # The network, simulator and optimiser check these.
LIKENESS = 0.75  # A key of the user's own that is this like one of ours is taken for a misspelling.
CHOICES = {
    "source": ("dataset", "simulator"),
    "precision": ("float32", "tf32", "bfloat16"),
    "input.on_device": ("auto", "always", "never"),
}
MINIMUMS = {  # Any other number must not be negative.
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


def load_config(name: StrPath, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Load a config for `train`. It is locked, so a misspelt key is an error.

    Args:
        name: a shipped config, or a Python file with `get_config()`. `NAME:VARIANT` calls
            `get_config("VARIANT")`.
        overrides: new values by their dotted keys. A value may be given as text.

    >>> load_config("local", {"optimizer.learning_rate": "3e-4"}).optimizer.learning_rate
    0.0003
    """
    path, variant = _locate(str(name))
    try:
        get_config = run_file(path)["get_config"]
        config = get_config(variant) if variant else get_config()
    except InputError:
        raise
    except Exception as error:  # The file is the user's own program, so anything can go wrong in it.
        raise InputError(
            f"{name}: its get_config() is missing or failed ({type(error).__name__}: {error}). "
            "Start from necf_jax.configs.default.get_config() and set only its keys."
        ) from error
    if not isinstance(config, ConfigDict):
        raise InputError(f"{name}: get_config() gave no ConfigDict. Return the config from it.")
    config = with_added_keys(config).lock()
    for key, value in (overrides or {}).items():
        _override(config, key, value)
    vars(config)["overridden"] = set(overrides or ())
    return config


def check_config(config: ConfigDict, device_count: int, parts: Parts = REGISTERED) -> None:
    """Refuse a config that cannot train, with an `InputError` that names the first wrong key."""
    from necf_jax.training.objective import losses_needing

    _check_values(config, parts)
    _check_losses(config, parts)
    if config.batch_size % device_count:
        nearest = max(1, round(config.batch_size / device_count)) * device_count
        raise InputError(
            f"config: batch_size {config.batch_size} does not divide over {device_count} devices. "
            f"Use a multiple of {device_count}, such as `config.batch_size={nearest}`."
        )
    drawn_on_host = config.source != "dataset" or losses_needing(config, "noise")
    if config.input.on_device == "always" and drawn_on_host:
        raise InputError(
            "config: input.on_device is 'always', but the simulator's pixels and the denoising loss's noise "
            "are drawn on the host for each step. Give `config.input.on_device='auto'`."
        )
    if config.source == "dataset":
        _check_sampling(config, needs_pairs=bool(losses_needing(config, "pairs")))
    elif not config.num_steps:
        raise InputError("config: the simulator never repeats itself, so it has no epochs. Set num_steps.")


def copied(config: ConfigDict) -> ConfigDict:
    """A deep copy that still knows its `origin`, from `configs.shipped`, and which keys were `overridden`."""
    result = copy.deepcopy(config)
    vars(result).update({name: value for name, value in vars(config).items() if name not in vars(result)})
    return result


def added_keys() -> dict[str, Any]:
    """Each key that release 0.1.0 did not have, with the value that stands for its absence.

    That is a setting's default. For a loss it is 0, whatever the default, since the run never had that loss.
    """
    from necf_jax.training.objective import default_weights

    defaults = flatten(as_json(default.get_config()))
    losses = default_weights().keys() - set(FIRST_RELEASE_LOSSES)
    return {key: defaults[key] for key in ADDED_SETTINGS} | {f"loss.{name}": 0.0 for name in sorted(losses)}


def with_added_keys(config: ConfigDict) -> ConfigDict:
    """The config, with any of the `added_keys` that it lacks."""
    present = flatten(config.to_dict())
    missing = {key: value for key, value in added_keys().items() if key not in present}
    if "options" not in config.get("optimizer", {}):
        missing["optimizer.options"] = ConfigDict()
    return with_keys(config, missing) if missing else config


def with_keys(config: ConfigDict, values: Mapping[str, Any]) -> ConfigDict:
    """A copy of the config with these dotted keys, new or not."""
    config = copied(config)
    for key, value in values.items():
        _set(config, key, value)
    return config


def run_file(path: Path) -> dict[str, Any]:
    """The globals of a user's Python file. As under `python FILE`, it can import the files beside it."""
    if path.parent != SHIPPED and (folder := str(path.parent.absolute())) not in sys.path:
        sys.path.append(folder)
    return runpy.run_path(str(path))


def as_json(config: ConfigDict) -> dict[str, Any]:
    """The config as it reads back from a JSON file. Registered parts that it does not use are left out."""
    values = config.to_dict()
    for key in _part_keys(REGISTERED):
        section, name = key.split(".")
        if not values.get(section, {}).get(name, True):
            del values[section][name]
    try:
        return json.loads(json.dumps(values, allow_nan=False, default=_json_number))
    except (TypeError, ValueError) as error:
        raise InputError(f"config: {error}. Use finite numbers, strings, booleans and tuples.") from error


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def _unknown_key(key: str, known: Sequence[str]) -> InputError:
    close = difflib.get_close_matches(key, known, n=1) or [k for k in known if k.endswith(f".{key}")]
    remedy = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(sorted(known))}."
    if key.startswith(("loss.", "augment.")):
        remedy += f" {UNREGISTERED}"
    return InputError(f"config: unknown key {key}. {remedy}")


def _is_own_key(key: str, known: Sequence[str]) -> bool:
    """Whether an unknown key is outside our sections, and is not one of ours misspelt or misplaced."""
    sections = {"model", "simulation", *(one.partition(".")[0] for one in known)}
    is_misplaced = "_" in key and any(one.endswith(f".{key}") for one in known)
    is_misspelt = difflib.get_close_matches(key, known, cutoff=LIKENESS)
    return not (key.partition(".")[0] in sections or is_misplaced or is_misspelt)


def _part_keys(parts: Parts) -> list[str]:
    """The keys that turn on the user's losses and augmentations."""
    losses, augmentations = parts.names("loss", "batch_loss"), parts.names("augmentation")
    return [f"loss.{name}" for name in losses] + [f"augment.{name}" for name in augmentations]


def _set(config: ConfigDict, key: str, value: Any) -> None:
    """Set a dotted key, whatever it held, and make its section if need be."""
    name, _, rest = key.partition(".")
    with config.unlocked(), config.ignore_type():
        if not rest or name not in config:
            config[name] = ConfigDict() if rest else value
    if rest:
        _set(config[name], rest, value)


def _locate(name: str) -> tuple[Path, str]:
    shipped = {module.name for module in pkgutil.iter_modules([str(SHIPPED)])}
    stem, _, variant = name.rpartition(":")
    for candidate, argument in ((name, ""), (stem, variant)):
        short = candidate.removeprefix("configs/").removesuffix(".py")
        if candidate not in shipped and Path(candidate).is_file():
            return Path(candidate), argument
        if short in shipped:
            return SHIPPED / f"{short}.py", argument
    raise InputError(f"{name}: no such config or file. The shipped ones are {', '.join(sorted(shipped))}.")


def _override(config: ConfigDict, key: str, value: Any) -> None:
    current = flatten(config.to_dict())
    if key not in current and not key.startswith(OPTIONS):
        raise _unknown_key(key, list(current))
    if key == "validation.cameras" and isinstance(value, str) and not value.startswith(("(", "[")):
        value = value.split(",") if value else []
    try:
        if key not in current:
            return _set(config, key, _convert(plain(value), None))
        config.update_from_flattened_dict({key: _convert(plain(value), current[key])})
    except (TypeError, ValueError, KeyError, SyntaxError) as error:
        raise InputError(
            f"config: {key} cannot be {value!r}. Give a value of the same type as {current.get(key)!r}."
        ) from error


def _convert(value: Any, like: Any) -> Any:
    if isinstance(value, str) and not isinstance(like, str):
        if isinstance(like, bool):
            return BOOLEANS[value.lower()]
        if isinstance(like, int | float):
            return type(like)(value)
        try:
            value = literal_eval(value)
        except (ValueError, SyntaxError):
            if like is not None:
                raise
            return BOOLEANS.get(value.lower(), value)  # A key without a value takes a word too.
    return type(like)(value) if isinstance(like, tuple | list) and isinstance(value, tuple | list) else value


def _json_number(value: Any) -> Any:
    if plain(value) is value:
        raise TypeError(f"JSON cannot hold {value!r:.60}")
    return plain(value)


def _check_values(config: ConfigDict, parts: Parts) -> None:
    values, known = (
        {key: value for key, value in flatten(as_json(one)).items() if not key.startswith(UNCHECKED_SECTIONS)}
        for one in (config, default.get_config())
    )
    if missing := sorted(known.keys() - values.keys()):
        raise InputError(f"config: no key {missing[0]}. Start from necf_jax.configs.default.get_config().")
    known |= {key: 0.0 if key.startswith("loss.") else False for key in _part_keys(parts)}
    for key, value in values.items():
        if key not in known:
            if _is_own_key(key, list(known)):
                continue
            raise _unknown_key(key, list(known))
        if key in CHOICES and value not in CHOICES[key]:
            raise InputError(f"config: {key} cannot be {value!r}. Choose from {', '.join(CHOICES[key])}.")
        if type(known[key]) in (int, float) and (value is None or value < MINIMUMS.get(key, 0)):
            raise InputError(f"config: {key} cannot be {value}. Give {MINIMUMS.get(key, 0)} or more.")
    if values["validation.share"] >= 1:
        raise InputError("config: validation.share leaves no camera to train on. Give a share below 1.")
    if values["ema_decay"] >= 1:
        raise InputError("config: with that ema_decay the average never moves. Give less than 1.")
    if values["optimizer.decay_share"] > 1:
        raise InputError("config: optimizer.decay_share is a share of the steps. Give 0 to 1.")
    if values["seed"] >= 2**31:
        raise InputError(f"config: seed cannot be {values['seed']}. Give less than 2**31.")


def _check_losses(config: ConfigDict, parts: Parts) -> None:
    from necf_jax.training.objective import MINER, Objective, default_weights, loss_weights, losses_needing

    weights, miner = loss_weights(config), config.loss.miner
    if miner not in (MINER, *parts.names("miner")):
        raise InputError(f"config: loss.miner cannot be {miner!r}. Ours is {MINER}. {UNREGISTERED}")
    if miner != MINER and "triplet" not in weights:
        raise InputError(f"config: the miner {miner} serves the triplet loss. Set loss.triplet above 0.")
    if not Objective(config, parts).terms:
        names = ", ".join(f"loss.{name}" for name in default_weights())
        raise InputError(f"config: every loss has weight 0. Set one of {names}.")
    if (true := losses_needing(config, "true pattern")) and config.source != "simulator":
        raise InputError(f"config: loss.{true[0]} needs a sensor's true pattern. Set source to 'simulator'.")
    if (noisy := losses_needing(config, "noise")) and (
        len(weights) > len(noisy) or config.source != "dataset"
    ):
        raise InputError(
            f"config: loss.{noisy[0]} puts its own noise in place of a data set's fingerprints, so it works "
            "alone. Set the other weights to 0, then fine-tune that run with `config.init`."
        )
    if noisy and (config.augment.gain or config.augment.noise):
        raise InputError(
            f"config: augment.gain and augment.noise change the noise that loss.{noisy[0]} has to find. "
            "Set them to 0."
        )


def _check_sampling(config: ConfigDict, needs_pairs: bool) -> None:
    batch, photos = config.batch_size, config.photos_per_identity
    if batch % photos:
        raise InputError(
            f"config: batch_size {batch} is not a multiple of photos_per_identity {photos}. Change either."
        )
    if needs_pairs and min(photos, batch // photos) < 2:
        raise InputError(
            f"config: batch_size {batch} with photos_per_identity {photos} holds no triplet. "
            "A batch needs at least two identities with two photos each."
        )
    if config.crop_size % 2:
        raise InputError(f"config: an odd crop_size, {config.crop_size}, cuts Bayer cells. Make it even.")
