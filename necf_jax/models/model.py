"""A network together with its weights."""

import dataclasses
import hashlib
import importlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import flax.linen as nn
import numpy as np
from flax.traverse_util import flatten_dict

from necf_jax.errors import InputError

ARCHITECTURES = {"dncnn": "DnCNN", "compact": "Compact"}
MAX_DEPTH = 256
MAX_WIDTH = 4096

# How a network is run, not what it computes: these stay out of the file and the digest.
_RUNTIME_FIELDS = ("parent", "name", "precision", "axis_name")


@dataclass(frozen=True, eq=False)
class Model:
    """`network.apply(variables, images)` gives residuals; `notes` says where the weights came from."""

    network: nn.Module
    variables: Mapping[str, Any]
    notes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def spec(self) -> dict[str, Any]:
        """What `build_network` needs to make this network again."""
        fields = (f.name for f in dataclasses.fields(self.network) if f.name not in _RUNTIME_FIELDS)
        return {"architecture": self.network.architecture, **{f: getattr(self.network, f) for f in fields}}

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """The weights by path, such as `params/kernel_0`."""
        flat = flatten_dict(self.variables, sep="/")
        return {name: np.asarray(flat[name], "<f4", order="C") for name in sorted(flat)}

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the function: the same in any container, and after the class gains another option."""
        defaults = {f.name: f.default for f in dataclasses.fields(self.network)}
        chosen = {name: value for name, value in self.spec.items() if value != defaults.get(name)}
        shapes = {name: array.shape for name, array in self.arrays.items()}
        digest = hashlib.sha256(json.dumps([chosen, shapes], sort_keys=True).encode())
        for array in self.arrays.values():
            digest.update(array.tobytes())
        return digest.hexdigest()


def build_network(spec: Mapping[str, Any]) -> nn.Module:
    """The network that `{"architecture": name, **fields}` describes."""
    fields = {name: tuple(value) if isinstance(value, list) else value for name, value in spec.items()}
    architecture = fields.pop("architecture", None)
    if not isinstance(architecture, str) or architecture not in ARCHITECTURES:
        raise InputError(f"architecture {architecture!r} is unknown. Choose from {', '.join(ARCHITECTURES)}.")
    network = getattr(importlib.import_module(f"necf_jax.models.{architecture}"), ARCHITECTURES[architecture])
    known = sorted({f.name for f in dataclasses.fields(network)} - {"parent", "name"})
    if unknown := sorted(fields.keys() - set(known)):
        raise InputError(f"{architecture} has no option {unknown[0]!r}. It has {', '.join(known)}.")
    for name, least, most in (("depth", 2, MAX_DEPTH), ("width", 1, MAX_WIDTH)):
        if name in spec and not (type(spec[name]) is int and least <= spec[name] <= most):
            raise InputError(f"a {name} of {fields[name]!r} is out of range. Choose {least} to {most}.")
    return network(**fields)
