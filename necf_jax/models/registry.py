"""From a network to the description that files and configs hold, and back.

A description names a class, and never makes us import one: it must be built in, or have been registered.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import flax.linen as nn

from necf_jax.errors import InputError
from necf_jax.models.compact import Compact
from necf_jax.models.dncnn import DnCNN
from necf_jax.models.network import has_precision, hashable
from necf_jax.models.noiseprint import Noiseprint
from necf_jax.models.strided import Strided

NetworkClass = TypeVar("NetworkClass", bound=type[nn.Module])

BUILT_IN: Mapping[str, type[nn.Module]] = {
    cls.architecture: cls for cls in (DnCNN, Compact, Strided, Noiseprint)
}
LIMITS = {"depth": (2, 256), "width": (1, 4096), "coarse_width": (1, 4096)}  # Of the built-in networks.

_registered = dict(BUILT_IN)


def register(network: NetworkClass) -> NetworkClass:
    """A class decorator that lets configs and model files name your own `Network`.

    Its name there is the class's, or its class variable `architecture` if it has its own.
    """
    if not (isinstance(network, type) and issubclass(network, nn.Module)):
        raise InputError(f"{network!r:.60} is not a Flax linen class. Put @register above the class.")
    _registered[_name(network)] = network
    return network


def is_built_in(network: nn.Module) -> bool:
    """A subclass is not: it may compute anything."""
    return type(network) in BUILT_IN.values()


def _name(cls: type[nn.Module]) -> str:
    name = str(vars(cls).get("architecture", cls.__name__))
    return name if BUILT_IN.get(name, cls) is cls else f"{name}:{cls.__name__}"


def spec_of(network: nn.Module) -> dict[str, Any]:
    """`{"architecture": name, **options}`. Options that only say how it is run are left out."""
    spec: dict[str, Any] = {"architecture": _name(type(network))}
    ignored = ("parent", "name", "axis_name", "precision" if has_precision(network) else None)
    for field in dataclasses.fields(network):
        value = hashable(getattr(network, field.name))
        if field.name in ignored or not field.init:
            continue
        if _is_json(value) and field.name not in spec:
            spec[field.name] = value
        elif value is not field.default or field.name in spec:
            raise InputError(
                f"{type(network).__name__}.{field.name} is {value!r:.60}, which a model file cannot hold. "
                "Use numbers, strings, booleans, None and tuples of them, or make this the class's default."
            )
    return spec


def _is_json(value: Any) -> bool:
    return (
        all(map(_is_json, value))
        if type(value) is tuple
        else type(value) in (int, float, str, bool, type(None))
    )


def build_network(spec: Mapping[str, Any]) -> nn.Module:
    """The inverse of `spec_of`."""
    options = {name: hashable(value) for name, value in spec.items()}
    architecture = options.pop("architecture", None)
    if not isinstance(architecture, str) or architecture not in _registered:
        raise InputError(
            f"architecture {architecture!r} is not one of {', '.join(_registered)}. If it is your own, put "
            "@necf_jax.models.register above its class and `import` that file first. If not, the name is "
            "damaged or from a newer release."
        )
    network = _registered[architecture]
    known = sorted({field.name for field in dataclasses.fields(network)} - {"parent", "name"})
    if unknown := sorted(options.keys() - set(known)):
        raise InputError(f"{architecture} has no option {unknown[0]!r}. It has {', '.join(known) or 'none'}.")
    for name, (least, most) in LIMITS.items() if architecture in BUILT_IN else ():
        if name in options and not (type(options[name]) is int and least <= options[name] <= most):
            raise InputError(f"a {name} of {options[name]!r} is out of range. Choose {least} to {most}.")
    try:
        return network(**options)
    except TypeError as error:
        raise InputError(f"{architecture} cannot be built ({error}). Give all of its options.") from error
