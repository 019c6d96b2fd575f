"""Training configurations, by the name that `necf train --config` takes."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path

from ml_collections import ConfigDict


def shipped(get_config: Callable[..., ConfigDict]) -> Callable[..., ConfigDict]:
    """Have a shipped config carry its name and its untouched values, beside its keys.

    A run records them, and so can resume as it began after a release has changed them. Your own configs need
    no such mark.
    """

    @wraps(get_config)
    def marked(*variant: str, **by_name: str) -> ConfigDict:
        config = get_config(*variant, **by_name)
        name = ":".join([Path(get_config.__code__.co_filename).stem, *variant, *by_name.values()])
        vars(config)["origin"] = {"name": name, "values": config.to_dict()}
        return config

    return marked
