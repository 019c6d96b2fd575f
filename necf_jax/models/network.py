"""The `Network` protocol, the wrapper that runs one, and the registry by which files and configs name it."""

import dataclasses
import inspect
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Float

from necf_jax.errors import InputError, plain
from necf_jax.log import get_logger
from necf_jax.models.compact import Compact
from necf_jax.models.dncnn import DnCNN, Noiseprint
from necf_jax.models.strided import Strided
from necf_jax.ops.convolution import PASSES, check_precision

if TYPE_CHECKING:
    from flax import nnx

logger = get_logger(__name__)

Registered = TypeVar("Registered")

BUILT_IN: Mapping[str, type[nn.Module]] = {
    cls.architecture: cls for cls in (DnCNN, Compact, Strided, Noiseprint)
}
# Of the built-in networks.
LIMITS = {"depth": (2, 256), "width": (1, 4096), "coarse_width": (1, 4096), "colour_width": (0, 256)}
LOSSES = ("losses", "Loss", "Losses")  # The collections, or in NNX the Variable classes, of sown losses.
INSTANCE = " instance "  # In the name of an NNX module that its constructor cannot make again.

_registered = dict(BUILT_IN)


class Network(Protocol):
    """A Flax module that maps images of any size, from 0 (black) to 1 (saturation), to noise residuals.

    It may be linen or NNX. There is nothing to inherit, and only the call is required. It may leave out
    `train`, and its result may have a last axis of 1. Training moves the `params`, lets the module update its
    other collections, seeds its random streams, and adds what it sows in `losses` to the loss. Every variable
    of a linen module is a floating-point array.

    These attributes are optional. Each may be a field, a class variable or a property.

    Attributes:
        channels: 1 (the default) for a mosaic or grey, or 3 for RGB. Photos are converted to suit.
        multiple: heights and widths are padded to a multiple of this, by default 1. It must cover every
            stride.
        halo: how many pixels away an input can affect an output. Large photos are then cut into tiles that
            overlap by so much. With None (the default) a photo goes through whole.
        estimates_k: the result is the pattern K, weighted by confidence, and not the residual I·K of the
            paper's Eq. 2. See `ops.mle` and `ops.postprocess`. By default False.
        precision: a field of `"float32"`, `"tf32"` or `"bfloat16"`, to pass on to `ops.conv_stack`. In linen
            it is set to the precision that was asked for. Flax's own layers follow that without it.
    """

    def __call__(self, images: Float[Array, "b h w c"], train: bool = False) -> Float[Array, "b h w"]: ...


@dataclasses.dataclass(frozen=True)
class Forward:
    """A network at one precision, with the protocol's defaults. Equal ones share compiled programs."""

    network: nn.Module
    precision: str
    channels: int
    multiple: int
    halo: int | None
    estimates_k: bool

    @classmethod
    def of(cls, network: "nn.Module | nnx.Module", precision: str | None = None) -> "Forward":
        """Wrap a network. Without a `precision`, it keeps its own, or else gets float32.

        An NNX module becomes a linen adapter around a copy of it, whose `init` gives the copy's weights.
        """
        network = as_linen(network)
        name = f"the class {network.__name__}" if isinstance(network, type) else type(network).__name__
        if not isinstance(network, nn.Module):
            raise InputError(f"{name} is not an instance of a Flax linen or NNX module. Give one.")
        precision = precision or (network.precision if _has_precision_field(network) else "float32")
        check_precision(precision)
        options = {field.name: getattr(network, field.name) for field in dataclasses.fields(network)}
        changes: dict[str, Any] = {
            key: hashable(value) for key, value in options.items() if isinstance(value, list)
        }
        if _has_precision_field(network):
            changes["precision"] = precision
        network = network.clone(**changes)
        channels, multiple = plain(getattr(network, "channels", 1)), plain(getattr(network, "multiple", 1))
        halo = plain(getattr(network, "halo", None))
        for key, value, valid, meaning in (
            ("channels", channels, channels in (1, 3), "its input's: 1, or 3 for RGB"),
            (
                "multiple",
                multiple,
                type(multiple) is int and multiple > 0,
                "what sizes round up to: 1 or more",
            ),
            ("halo", halo, halo is None or (type(halo) is int and halo >= 0), "its reach in pixels, or None"),
        ):
            if not valid:
                raise InputError(f"{name}.{key} is {value!r}, and must be {meaning}. Change or rename it.")
        return cls(network, precision, channels, multiple, halo, bool(getattr(network, "estimates_k", False)))

    @property
    def alignment(self) -> int:
        """Tiles start on multiples of this. It exceeds `multiple` if the network pads for a stride itself."""
        return getattr(self.network, "_coarsest_stride", self.multiple)

    @property
    def small_side(self) -> int:
        """The side of an image that is quick to trace and that every network takes."""
        return -(-32 // self.multiple) * self.multiple

    def init(self, key: Array) -> dict[str, Any]:
        images = jnp.zeros((1, self.small_side, self.small_side, self.channels))
        rngs = self._streams("params", key)
        return without_sown(nn.unbox(self.network.init(rngs, images, **self._train_argument(False))))

    def __call__(self, variables: Any, images: Float[Array, "b h w c"]) -> Float[Array, "b h w"]:
        return self.apply(variables, images, train=False)[0]

    def apply(
        self, variables: Any, images: Float[Array, "b h w c"], *, train: bool, key: Array | None = None
    ) -> tuple[Float[Array, "b h w"], Any]:
        """The residuals and, in training, the updated collections other than `params`.

        Beside those is `"losses"`, if the network sowed any: by name, the sum of the sown values' means.
        """
        variables = without_sown(variables)
        mutable = [name for name in (*variables, *LOSSES) if train and name != "params"]
        rngs = None if key is None else self._streams("dropout", key)
        with jax.default_matmul_precision(PASSES[self.precision]):
            result, updated = self.network.apply(
                variables, images, **self._train_argument(train), mutable=mutable, rngs=rngs
            )
        wanted, shape = images.shape[:3], getattr(result, "shape", type(result).__name__)
        if shape not in (wanted, (*wanted, 1)):
            raise InputError(
                f"{type(self.network).__name__} gave {shape} for images of shape {images.shape}. "
                f"A network must give one residual a pixel: {wanted}."
            )
        losses: dict[str, Array] = {}
        for path, sown in flatten_dict({name: updated.get(name, {}) for name in LOSSES}).items():
            for value in jax.tree.leaves(sown):
                losses[path[-1]] = losses.get(path[-1], 0) + jnp.mean(value, dtype=jnp.float32)
        updated = {**without_sown(nn.unbox(updated)), **({"losses": losses} if losses else {})}
        return result.reshape(wanted).astype(jnp.float32), updated

    def _streams(self, name: str, key: Array) -> dict[str, Array]:
        """A stream that has no key draws from `params` in linen, and from `default` in NNX's bridge."""
        others = () if is_built_in(self.network) else ("params", "default")
        return {other: jax.random.fold_in(key, place) for place, other in enumerate(others)} | {name: key}

    def _train_argument(self, train: bool) -> dict[str, Any]:
        return {"train": train} if "train" in inspect.signature(self.network.__call__).parameters else {}


def is_nnx(value: Any) -> bool:
    """Whether it is an NNX module or class. There is none before `flax.nnx`, a slow import, is loaded."""
    cls = value if isinstance(value, type) else type(value)
    return "flax.nnx" in sys.modules and issubclass(cls, sys.modules["flax.nnx"].Module)


def as_linen(network: Any) -> Any:
    """An NNX module's adapter, and anything else as it is."""
    if isinstance(network, type) or not is_nnx(network):
        return network
    from necf_jax.models.nnx_adapter import adapt

    return adapt(network)


def without_sown(variables: Any) -> Any:
    """Leave out the collections that are for sown values, and in others the tuples that `sow` makes."""
    flat, collections = flatten_dict(dict(variables)), (*LOSSES, "intermediates", "perturbations")
    kept = {
        path: value
        for path, value in flat.items()
        if path[0] == "params" or not (path[0] in collections or isinstance(value, tuple))
    }
    return variables if len(kept) == len(flat) else unflatten_dict(kept)


def register(network: Registered) -> Registered:
    """A class decorator that lets configs and model files name your own `Network`.

    Its name there is the class's, or its class variable `architecture` if it has its own. An NNX class's
    options are its constructor's arguments. If those do not describe a module, because it was edited or was
    given layers or functions, register the instance.
    """
    given: Any = network
    classes: list[type[nn.Module]]
    if is_nnx(given):
        from necf_jax.models import nnx_adapter

        if isinstance(given, type):
            nnx_adapter.note_options(given)
            classes = [nnx_adapter.class_adapter(given)]
        else:  # Under either name that a file of it may have.
            classes = [nnx_adapter.instance_adapter(nnx_adapter.Snapshot(given)), type(as_linen(given))]
    elif isinstance(given, type) and issubclass(given, nn.Module):
        classes = [given]
        if INSTANCE in _name(given) and _name(given) not in _registered:
            logger.warning(
                f"this {given.__name__} cannot be made again from its constructor's arguments, as far as "
                "they are known. To load its model file, another program must first call "
                "models.register(<an instance built the same way>). Unless it was edited or was given layers "
                "or functions, putting @models.register above its class avoids that."
            )
    else:
        raise InputError(f"{given!r:.60} is not a Flax linen or NNX class. Put @register above the class.")
    _registered.update({_name(cls): cls for cls in classes})
    return network


def spec_of(network: nn.Module) -> dict[str, Any]:
    """`{"architecture": name, **options}`. Options that only say how it is run are left out."""
    spec: dict[str, Any] = {"architecture": _name(type(network))}
    if hasattr(network, "nnx_options"):
        return spec | dict(network.nnx_options)
    ignored = ("parent", "name", "axis_name", "precision" if _has_precision_field(network) else None)
    for field in dataclasses.fields(network):
        value = hashable(getattr(network, field.name))
        if field.name in ignored or not field.init:
            continue
        if is_json(value) and field.name not in spec:
            spec[field.name] = value
        elif value is not field.default or field.name in spec:
            raise InputError(
                f"{type(network).__name__}.{field.name} is {value!r:.60}, which a model file cannot hold. "
                "Use numbers, strings, booleans, None and tuples of them, or make this the class's default."
            )
    return spec


def build_network(spec: Mapping[str, Any]) -> nn.Module:
    """The inverse of `spec_of`. It never imports a class, which must be built in or already registered."""
    options = {name: hashable(value) for name, value in spec.items()}
    architecture = options.pop("architecture", None)
    if isinstance(architecture, str) and INSTANCE in architecture and architecture not in _registered:
        raise InputError(
            f"architecture {architecture!r} is an NNX module that its class alone cannot make. Call "
            "necf_jax.models.register(<an instance built the same way>) in a file, and `import` that first."
        )
    if not isinstance(architecture, str) or architecture not in _registered:
        raise InputError(
            f"architecture {architecture!r} is not one of {', '.join(_registered)}. If it is your own, put "
            "@necf_jax.models.register above its class and `import` that file first. If not, the name is "
            "damaged or from a newer release."
        )
    network = _registered[architecture]
    if hasattr(network, "nnx_options"):
        return network.from_options(options)  # type: ignore[attr-defined]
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


def is_built_in(network: nn.Module) -> bool:
    """A subclass of a built-in network does not count, since it may compute anything."""
    return type(network) in BUILT_IN.values()


def _has_precision_field(network: nn.Module) -> bool:
    """Whether `precision` is the field that `Network` describes, and not another of that name."""
    own = getattr(network, "precision", None)
    return isinstance(own, str) and own in PASSES and "precision" in network.__dataclass_fields__


def hashable(value: Any) -> Any:
    """Turn lists into tuples, since a network is part of its compiled program's key."""
    return tuple(map(hashable, value)) if isinstance(value, list | tuple) else plain(value)


def _name(cls: type[nn.Module]) -> str:
    name = str(vars(cls).get("architecture", cls.__name__))
    return name if BUILT_IN.get(name, cls) is cls else f"{name}:{cls.__name__}"


def is_json(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(is_json, value))
    return type(value) in (int, float, str, bool, type(None))
