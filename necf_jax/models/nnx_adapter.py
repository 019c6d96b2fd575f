"""The linen module that stands for a Flax NNX one. Import this only once an NNX module has been met."""

import copy
import functools
import hashlib
import inspect
import itertools
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from necf_jax.errors import InputError
from necf_jax.models.network import INSTANCE, LOSSES, hashable, is_json

Options = tuple[tuple[str, Any], ...]
ATTRIBUTES = {"channels": 1, "multiple": 1, "halo": None, "estimates_k": False}


class Snapshot:
    """A private copy of a module. Equal ones have the same structure and the same arrays."""

    def __init__(self, module: nnx.Module) -> None:
        self.module = _copy(module)
        self.structure, state = nnx.split(self.module)
        self.digest = _digest(jax.tree.leaves(state))

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return type(other) is Snapshot and self.digest == other.digest and self.structure == other.structure


class Adapter(nn.Module):
    """Each NNX class has a subclass of this, which the registry holds. Its variables are the `_weights`."""

    nnx_options: Options = ()  # The constructor's arguments.
    snapshot: Snapshot | None = None  # Without one, the constructor makes the module.

    nnx_class: ClassVar[type[nnx.Module]]

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Adapter":
        try:
            adapter = cls() if cls.snapshot else cls(_options(cls.nnx_class, **options))
            if lost := options.keys() - dict(adapter.nnx_options):
                raise TypeError(f"a model file cannot hold its option {min(lost)!r}")
            _weights(adapter.module)  # This runs the constructor.
        except TypeError as error:
            raise InputError(f"{cls.__name__} cannot be built ({error}). Check its options.") from error
        return adapter

    @property
    def module(self) -> nnx.Module:
        return self.snapshot.module if self.snapshot else _built(self.nnx_class, self.nnx_options)

    def __getattr__(self, name: str) -> Any:
        if name in ATTRIBUTES:
            return getattr(self.module, name, ATTRIBUTES[name])
        return super().__getattr__(name)

    @nn.nowrap
    def init(self, key: Any, *_: Any, **__: Any) -> dict[str, Any]:  # type: ignore[override]
        """The snapshot's weights, or else new ones. Unlike linen, NNX needs no call to make them."""
        key = key["params"] if isinstance(key, Mapping) else key
        return _variables(self.module if self.snapshot else _construct(self.nnx_class, self.nnx_options, key))

    def __call__(self, images: Array, train: bool = False) -> Array:
        module = _fill(nnx.clone(self.module), self.variables)
        (module.train if train else module.eval)()
        with jax.ensure_compile_time_eval():  # So inference traces no random operation, which ONNX lacks.
            fixed = jax.random.key(0)
        arguments = {"train": train, "rngs": nnx.Rngs(fixed)}
        if self.has_rng("dropout"):
            arguments["rngs"] = nnx.Rngs(self.make_rng("dropout"))
            for _, key in nnx.to_flat_state(nnx.state(module, nnx.RngKey)):
                key.set_value(jax.random.split(self.make_rng("dropout"), key.shape))
        named = nnx.variable_type_from_name("losses", allow_register=True)  # What `sow("losses", ...)` uses.
        result, *sown = nnx.capture(_call, *dict.fromkeys([named, *_loss_types()]))(module, images, arguments)
        for path, loss in (item for state in sown for item in nnx.to_flat_state(state)):
            self.sow("losses", str(path[-1]), loss.get_value())
        for collection, tree in _variables(module).items():
            for name in tree if self.is_mutable_collection(collection) else ():
                self.put_variable(collection, name, tree[name])
        return result

    @nn.nowrap
    def instance(self, variables: Mapping[str, Any]) -> nnx.Module:
        module = _copy(_fill(nnx.clone(self.module), variables))
        module.eval()
        return module


def adapt(module: nnx.Module) -> Adapter:
    """An adapter of the module's class if its constructor can make it again, and else of the instance."""
    return _adapt(Snapshot(module))


@functools.lru_cache(16)
def _adapt(snapshot: Snapshot) -> Adapter:
    module, cls = snapshot.module, type(snapshot.module)
    with suppress(Exception):  # The arguments may be guesses, and the constructor may do anything with them.
        names = inspect.signature(cls.__init__).parameters
        guesses = {name: getattr(module, name) for name in names if hasattr(module, name)}
        options = vars(module).get("_necf_options") or _options(cls, **guesses)
        adapter = class_adapter(cls)(options, snapshot)
        if _behaviour(adapter) == _behaviour(adapter.clone(snapshot=None)):
            return adapter
    return instance_adapter(snapshot)()


@functools.cache
def class_adapter(cls: type[nnx.Module]) -> type[Adapter]:
    name = vars(cls).get("architecture", cls.__name__)
    return type(cls.__name__, (Adapter,), {"nnx_class": cls, "architecture": name})


def instance_adapter(snapshot: Snapshot) -> type[Adapter]:
    """An adapter class with this snapshot as its default, named after the shapes of its weights."""
    base: Any = class_adapter(type(snapshot.module))
    shapes = sorted((name, np.shape(one.get_raw_value())) for name, one in _weights(snapshot.module).items())
    name = f"{base.architecture}{INSTANCE}{hashlib.sha256(repr(shapes).encode()).hexdigest()[:8]}"
    fields = {"__annotations__": {"snapshot": Snapshot}, "snapshot": snapshot}
    return type(base.__name__, (base,), {"architecture": name, **fields})


def note_options(cls: Any) -> None:
    """Make the constructor keep its arguments on the instance, where a model file can get them."""
    original = cls.__init__

    @functools.wraps(original)
    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        original(self, *args, **kwargs)
        if type(self).__init__ is __init__:  # A subclass's own constructor has other arguments.
            self._necf_options = _options(cls, *args, **kwargs)

    if not hasattr(original, "notes_options"):
        vars(__init__)["notes_options"] = True
        cls.__init__ = __init__


def _call(module: Any, images: Array, offered: Mapping[str, Any]) -> Array:
    for _, layer in nnx.iter_modules(module):
        if isinstance(layer, nnx.Dict | nnx.List | nnx.bridge.ToNNX) and hasattr(layer, "__captures__"):
            delattr(layer, "__captures__")  # `nnx.capture` adds this, and they would take it for an item.
    wanted = inspect.signature(module).parameters
    return module(images, **{name: value for name, value in offered.items() if name in wanted})


def _options(cls: type, /, *args: Any, **kwargs: Any) -> Options:
    """Those of a constructor's arguments and defaults that a model file can hold."""
    bound = inspect.signature(cls.__init__).bind_partial(None, *args, **kwargs)  # type: ignore[misc]
    bound.apply_defaults()
    parameters = list(bound.signature.parameters.values())[1:]
    named = {p.name: bound.arguments.get(p.name, p.empty) for p in parameters if p.kind != p.VAR_POSITIONAL}
    options = {name: hashable(value) for name, value in (named | kwargs).items() if name != "rngs"}
    return tuple(sorted(item for item in options.items() if is_json(item[1]) and item[0] != "architecture"))


def _construct(cls: type, options: Options, key: Any) -> nnx.Module:
    parameters = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
    takes_rngs = any(one.name == "rngs" or one.kind == one.VAR_KEYWORD for one in parameters)
    return cls(**dict(options), **({"rngs": nnx.Rngs(key)} if takes_rngs else {}))


@functools.lru_cache(16)
def _built(cls: type, options: Options) -> nnx.Module:
    """A module for its structure and its constants. Its weights are never used."""
    with jax.ensure_compile_time_eval():
        return _copy(_construct(cls, options, 0))


def _copy(module: Any) -> nnx.Module:
    """A copy that shares no array and no mutable attribute. Its random streams start from fixed seeds."""
    with jax.ensure_compile_time_eval():
        structure, *states = nnx.split(module, nnx.RngKey, nnx.RngCount, ...)
        keys, counts, rest = states
        seeds = itertools.count(1)
        keys = jax.tree.map(lambda key: jax.random.split(jax.random.key(next(seeds)), key.shape), keys)
        counts, rest = jax.tree.map(jnp.zeros_like, counts), jax.tree.map(copy.copy, rest)
    module = nnx.merge(structure, keys, counts, rest, copy=True)
    for _, layer in nnx.iter_modules(module):
        for name, value in vars(layer).items():
            if not (isinstance(value, Hashable) or nnx.is_data(value)):
                vars(layer)[name] = copy.copy(value)
    return module


def _weights(module: nnx.Module) -> dict[str, nnx.Variable]:
    """The floating-point variables that are not sown, by paths such as `params/conv/kernel`."""
    found, sown = {}, nnx.Any(nnx.Intermediate, nnx.Perturbation, *_loss_types())
    for path, one in nnx.to_flat_state(nnx.state(module, nnx.All(nnx.Variable, nnx.Not(sown)))):
        value, name = one.get_raw_value(), "/".join(map(str, path))
        kinds = ((nnx.Param, "params"), (nnx.BatchStat, "batch_stats"))
        collection = next((text for kind, text in kinds if isinstance(one, kind)), type(one).__name__)
        if jnp.issubdtype(getattr(value, "dtype", type(value)), jnp.floating):
            found[f"{collection}/{name}"] = one
        elif collection == "params" and {jnp.result_type(x).kind for x in jax.tree.leaves(value)} - {*"biu"}:
            raise InputError(f"{type(module).__name__}: the Param {name} is not one real array. Split it up.")
    return found


def _variables(module: nnx.Module) -> dict[str, Any]:
    arrays = {name: jnp.asarray(one.get_raw_value()) for name, one in _weights(module).items()}
    return unflatten_dict(arrays, sep="/")


def _fill(module: nnx.Module, variables: Mapping[str, Any]) -> nnx.Module:
    arrays = flatten_dict(variables, sep="/")
    for name, one in _weights(module).items():
        if name not in arrays:
            raise InputError(f"{type(module).__name__} got no variable {name}. Use `load_model(module)`.")
        one.set_raw_value(jnp.asarray(arrays[name]))
    return module


def _loss_types(base: Any = nnx.Variable) -> list[type[nnx.Variable]]:
    below = [kind for child in base.__subclasses__() for kind in _loss_types(child)]
    return [base, *below] if base.__name__ in LOSSES else below


def _behaviour(adapter: Adapter) -> list[Any]:
    """Its attributes, and its traced programs for training and for inference. Nothing is compiled."""
    variables = _variables(adapter.module)
    found = [jax.tree.map(np.shape, variables), *(getattr(adapter, name) for name in ATTRIBUTES)]
    side = -(-32 // adapter.multiple) * adapter.multiple
    images = jax.ShapeDtypeStruct((2, side, side, adapter.channels), np.float32)
    for train in (True, False):
        call = functools.partial(adapter.apply, train=train, mutable=True)
        try:
            program = jax.make_jaxpr(call)(variables, images, rngs={"dropout": jax.random.key(0)})
            found += [str(program), _digest(program.consts)]
        except Exception as error:  # It may serve for inference alone. If not, its real call raises this too.
            found.append(type(error))
    return found


def _digest(arrays: list[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        is_key = jnp.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            values = np.asarray(jax.random.key_data(array) if is_key else array)
        digest.update(f"{values.dtype}{values.shape}".encode() + values.tobytes())
    return digest.hexdigest()
