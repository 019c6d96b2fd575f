"""Finding a training config, overriding its keys, and comparing two."""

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

from necf_jax.arguments import plain
from necf_jax.configs import default
from necf_jax.errors import InputError
from necf_jax.storage import StrPath

SHIPPED = Path(default.__file__).parent
ADDED_KEYS = (
    "input.on_device", "loss.separation", "simulation.phone_share", "simulation.hevc_share",
    "simulation.web_share", "simulation.evenness", "simulation.levelling", "simulation.uses",
)  # fmt: skip
BOOLEANS = {"true": True, "1": True, "false": False, "0": False}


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


def copied(config: ConfigDict) -> ConfigDict:
    """A deep copy that still knows its `origin`, from `configs.shipped`, and which keys were `overridden`."""
    result = copy.deepcopy(config)
    vars(result).update({name: value for name, value in vars(config).items() if name not in vars(result)})
    return result


def with_added_keys(config: ConfigDict) -> ConfigDict:
    """The config, with the default for any key that release 0.1.0 did not have."""
    defaults = default.get_config()
    for section, _, key in (name.partition(".") for name in ADDED_KEYS):
        if section in config and key not in config[section]:
            config = copied(config)
            with config[section].unlocked():
                config[section][key] = defaults[section][key]
    return config


def run_file(path: Path) -> dict[str, Any]:
    """The globals of a user's Python file. As under `python FILE`, it can import the files beside it."""
    if path.parent != SHIPPED and (folder := str(path.parent.absolute())) not in sys.path:
        sys.path.append(folder)
    return runpy.run_path(str(path))


def as_json(config: ConfigDict) -> dict[str, Any]:
    """The config as it reads back from a JSON file."""
    try:
        return json.loads(json.dumps(config.to_dict(), allow_nan=False, default=_json_number))
    except (TypeError, ValueError) as error:
        raise InputError(f"config: {error}. Use finite numbers, strings, booleans and tuples.") from error


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def unknown_key(key: str, known: Sequence[str]) -> InputError:
    close = difflib.get_close_matches(key, known, n=1) or [k for k in known if k.endswith(f".{key}")]
    remedy = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(sorted(known))}."
    return InputError(f"config: unknown key {key}. {remedy}")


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
    if key not in current:
        raise unknown_key(key, list(current))
    try:
        config.update_from_flattened_dict({key: _convert(plain(value), current[key])})
    except (TypeError, ValueError, KeyError, SyntaxError) as error:
        raise InputError(
            f"config: {key} cannot be {value!r}. Give a value of the same type as {current[key]!r}."
        ) from error


def _convert(value: Any, like: Any) -> Any:
    if not isinstance(value, str) or isinstance(like, str):
        return value
    if isinstance(like, bool):
        return BOOLEANS[value.lower()]
    return type(like)(value) if isinstance(like, int | float) else literal_eval(value)


def _json_number(value: Any) -> Any:
    if plain(value) is value:
        raise TypeError(f"JSON cannot hold {value!r:.60}")
    return plain(value)
