"""Planning a run and checking it, before anything is written or compiled.

A resumed run may change only `FREE_KEYS`. If a release has changed its shipped config since, the run keeps
the values that it began with.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import optax
from flax.traverse_util import unflatten_dict
from ml_collections import ConfigDict

from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.model_names import MODEL_FILE, shipped
from necf_jax.models.checkpoint_file import notes_of
from necf_jax.models.dncnn import DnCNN
from necf_jax.models.model import Model
from necf_jax.models.model_file import load_model
from necf_jax.models.network import Forward, build_network, is_built_in, register, spec_of
from necf_jax.storage import Format, Place, require_same
from necf_jax.storage.records import differences
from necf_jax.training.checkpoints import Progress, latest_progress
from necf_jax.training.config import (
    added_keys,
    as_json,
    check_config,
    copied,
    flatten,
    load_config,
    with_keys,
)
from necf_jax.training.objective import losses_needing
from necf_jax.training.optimizer import build_optimizer, is_optimizer
from necf_jax.training.parts import REGISTERED, Kind, Parts, Table, checked_part, is_taken, key_of
from necf_jax.training.sources import BatchSource, Data, channels_of, lacks_targets, open_source
from necf_jax.training.step import TrainState, Tree

logger = get_logger(__name__)

RUN, CHECKPOINTS = Format("run", "necf-run.json"), "checkpoints"

# These say how or how long to run, and not what to learn, so a run may resume with other values.
FREE_KEYS = (
    "num_steps", "num_epochs", "micro_batch_size", "precision", "log_every", "checkpoint_every",
    "keep_checkpoints", "input.threads", "input.processes", "input.on_device",
)  # fmt: skip
# Releases 0.1.0 and 0.2.0 recorded no origin. By release, the shipped configs that have changed since, each
# as the arguments of `load_config` that give its values then.
EARLIER_CONFIGS: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {
    "0.1.0": {
        "shipped_raw": ("shipped_raw:v1", {}),
        "shipped_processed": ("shipped_processed:v1", {}),
        "paper_gpu": ("paper_gpu", {"precision": "tf32", "input.threads": 1, "input.processes": 2}),
        "paper_tpu": ("paper_tpu", {"precision": "tf32", "input.threads": 1, "input.processes": 8}),
    },
    "0.2.0": {name: (name, {"input.threads": 4}) for name in ("paper_gpu", "paper_tpu")},
}
NAMING_KEYS = {"miner": "loss.miner", "optimizer": "optimizer.name", "schedule": "optimizer.schedule"}
_ELSEWHERE = "choose a new `workdir`; `config.init='{}'` starts that from these weights."


@dataclass(frozen=True)
class TrainingPlan:
    config: ConfigDict
    network: nn.Module
    variables: Tree | None  # To fine-tune. None for fresh weights, and for a run that resumes.
    source: BatchSource
    progress: Progress
    parts: Parts
    optimizer: optax.GradientTransformation

    @property
    def shared(self) -> object:
        """What all hosts must agree on. Each may have its own copy of a file, and its own workers."""
        own = ("init", "simulation.scenes", "input.threads", "input.processes")
        config = {key: value for key, value in flatten(self.progress.config).items() if key not in own}
        return dataclasses.replace(self.progress, config=config)

    def model(self, state: TrainState) -> Model:
        notes = notes_of(self.progress.config, int(state.step), self.progress.data)
        return Model(self.network, jax.device_get(state.variables), notes)


def saved_progress(workdir: Place) -> Progress | None:
    """Where the run in `workdir` stands, if there is one that has a checkpoint."""
    return latest_progress(workdir / CHECKPOINTS) if RUN.is_in(workdir) else None


def make_plan(
    config: ConfigDict,
    workdir: Place | None,
    data: Data,
    device_count: int,
    variables: Tree | None = None,
    parts: Parts = REGISTERED,
) -> TrainingPlan:
    """`variables` are weights to start from, for the config's network. A `Trainer` has no `workdir`."""
    saved = saved_progress(workdir) if workdir else None
    if lacks_targets(data) and (unusable := [f"loss.{name}" for name in losses_needing(config, "target")]):
        logger.warning(f"the examples have no target, so {' and '.join(unusable)} is set to 0.")
        config = with_keys(config, dict.fromkeys(unusable, 0.0))
    asked, config = config, resumed_config(config, saved)
    check_config(config, device_count, parts)
    origin = _origin_of(config, saved)
    if saved and workdir:
        if origin and as_json(config) != as_json(asked):
            logger.info(f"The config {origin['name']} has changed since. This run goes on as it began.")
        _check_same_config(saved, config, workdir)
        model = Model(parts.network or build_network(saved.network), {})
        if not is_built_in(model.network) and (workdir / MODEL_FILE).exists():
            load_model(workdir)  # It refuses a class whose code has changed since.
    else:
        model = starting_model(config, data, parts.network)
    forward = Forward.of(model.network, config.precision)
    if config.precision == "bfloat16" and isinstance(model.network, DnCNN) and not model.network.skip:
        logger.warning(
            "This network subtracts a denoised image from the photo, and bfloat16 is too coarse for that "
            "difference. Set config.precision to tf32."
        )
    source = open_source(config, data, forward.channels)
    optimizer = build_optimizer(config, source.num_steps, parts)
    is_own = config.optimizer.name in parts.names("optimizer")
    states = _state_names(optimizer, forward) if is_own else None
    if saved and workdir:
        _check_continues(saved, source, states, workdir)
        progress = dataclasses.replace(saved, config=as_json(config), origin=origin)
    else:
        progress = Progress(as_json(config), model.spec, source.digest, origin=origin, optimizer=states)
    start = None if saved else variables or model.variables or None
    return TrainingPlan(config, forward.network, start, source, progress, parts, optimizer)


def with_parts(
    config: ConfigDict, network: Any, losses: Mapping[Kind, Any], single: Mapping[Kind, Any]
) -> tuple[ConfigDict, Parts]:
    """The config with keys that name what was given to `train`: dicts of `losses`, and `single` parts."""
    given: Table = {}
    keys: dict[str, Any] = {}
    for kind, named in losses.items():
        if not isinstance(named, Mapping | None):
            raise InputError(f"`{kind}es` is {named!r:.60}. Give a dict of functions, by their names.")
        for name, loss in (named or {}).items():
            # A registered loss has the weight 0 in a config until it is asked for.
            weight = config.loss.get(name, 1.0) or float(name in REGISTERED.names(*losses))
            keys[f"loss.{name}"], loss = loss if type(loss) is tuple and len(loss) == 2 else (weight, loss)
            if (key := checked_part(kind, name, loss)) in given:
                raise InputError(f"two losses are called {name}. Rename one.")
            given[key] = kind, loss
    for kind, part in single.items():
        if part is None:
            continue
        name = str(getattr(getattr(part, "func", part), "__name__", ""))
        if not name.isidentifier() or is_taken(kind, name):
            name = f"own_{name if name.isidentifier() else kind}"
        is_ready = kind == "optimizer" and is_optimizer(part)
        if is_ready and single["schedule"] is not None:
            raise InputError("`optimizer` has a learning rate already. Give the schedule to it instead.")
        given[key_of(kind, name) if is_ready else checked_part(kind, name, part)] = kind, part
        keys |= {NAMING_KEYS[kind]: name} if kind in NAMING_KEYS else {f"augment.{name}": True}
    if network is not None:
        network = Forward.of(network).network
        config = with_network(config, network)
    return with_keys(config, keys) if keys else config, Parts(given, network)


def with_network(config: ConfigDict, network: nn.Module) -> ConfigDict:
    """A copy of the config whose `model` describes `network`."""
    if config.init not in ("", "default"):
        raise InputError(f"config: init is {config.init!r}, and a model was given too. Leave one out.")
    register(type(network))
    config = copied(config)
    config.model, config.init = ConfigDict(spec_of(network)), ""
    return config


def starting_model(config: ConfigDict, data: Data = None, network: nn.Module | None = None) -> Model:
    """The model to fine-tune, or else the given network, or the config's, without weights."""
    if config.init:
        name = _one_network(config, data)
        model = load_model(name)
        if config.init_partly:
            model = _with_fitting_weights(build_network(config.model.to_dict()), model, config)
        logger.info(f"Fine-tuning {name}: {model.spec}.")
    else:
        model = Model(network or build_network(config.model.to_dict()), {})
    key, size = ("crop_size", config.crop_size)
    if config.source == "simulator":
        key, size = "simulation.size", config.simulation.size
    if size % (multiple := Forward.of(model.network).multiple):
        raise InputError(f"config: {key} is {size}. This network needs a multiple of {multiple}.")
    return model


def _with_fitting_weights(network: nn.Module, source: Model, config: ConfigDict) -> Model:
    """`network` with those of the source's weights that fit by name and shape. The others are fresh."""
    fresh = Model(network, jax.jit(Forward.of(network).init)(jax.random.key(config.seed))).arrays
    taken = {name: x for name, x in source.arrays.items() if name in fresh and x.shape == fresh[name].shape}
    if not taken:
        raise InputError(f"config: no weight of {config.init} fits `model`. Set init_partly to False.")
    logger.info(f"Taking {len(taken)} of {len(fresh)} arrays of weights from {config.init}.")
    return Model(network, unflatten_dict(fresh | taken, sep="/"))


def _one_network(config: ConfigDict, data: Data) -> str:
    """Choose the network that suits the data, if the config starts from a pair such as `default`."""
    pair = shipped(config.init)
    if not pair or pair.kind:
        return str(config.init)
    if config.source == "simulator":
        return pair.of_kind("processed" if config.simulation.kind == "processed" else "raw").name
    if data is not None and channels_of(data) == 3:
        return pair.of_kind("processed").name
    logger.info("A grey data set is taken for raw. Prepare JPEG or HEIC photos with `colour=True`.")
    return pair.of_kind("raw").name


def _origin_of(config: ConfigDict, saved: Progress | None = None) -> dict[str, Any] | None:
    """The name of the shipped config that `config` was made from, and its values when the run began."""
    origin = vars(config).get("origin")
    if saved and saved.origin and (not origin or origin["name"] == saved.origin["name"]):
        return saved.origin
    if not origin:
        return None
    values = ConfigDict(origin["values"])
    if saved and not saved.origin:
        release = "0.2.0" if "input.on_device" in flatten(saved.config) else "0.1.0"
        if earlier := EARLIER_CONFIGS[release].get(origin["name"]):
            values = load_config(*earlier)
    return {"name": origin["name"], "values": as_json(values)}


def resumed_config(config: ConfigDict, saved: Progress | None) -> ConfigDict:
    """The config with which to resume `saved`, although a release has changed the shipped one since.

    Each changed key that the user has not set goes back to the value that it had when the run began.
    """
    today, begun = _origin_of(config), _origin_of(config, saved)
    if not (saved and today and begun) or today == begun:
        return config
    new = flatten(today["values"])
    old, stored = (added_keys() | flatten(values) for values in (begun["values"], saved.config))
    asked, result = flatten(as_json(config)), copied(config)
    with result.unlocked(), result.ignore_type():
        for key in differences(old, new).keys() - vars(config).get("overridden", set()):
            if asked.get(key) == new.get(key) != stored.get(key):
                section, _, name = key.rpartition(".")
                within = result[section] if section else result
                if key in old:
                    within[name] = old[key]
                else:
                    del within[name]
    return result


def _check_same_config(saved: Progress, config: ConfigDict, workdir: Place) -> None:
    stored, asked = added_keys() | flatten(saved.config), flatten(as_json(config))
    # The micro-batch is what batch normalisation takes its statistics over.
    free = set(FREE_KEYS) - ({"micro_batch_size"} if saved.network.get("batch_norm") else set())
    # A run that has moved to another machine finds these in other folders.
    free |= {key for key in ("init", "simulation.scenes") if Path(stored[key]).name == Path(asked[key]).name}
    require_same(
        workdir,
        stored | {key: asked[key] for key in free},
        asked,
        f"Resume it with its own config, losses, optimiser and augmentation, or {_ELSEWHERE.format(workdir)}",
    )
    for change in differences(stored, asked).values():
        logger.info(f"The run had {change}.")


def _state_names(optimizer: optax.GradientTransformation, forward: Forward) -> str:
    """The classes of an optimiser's state, such as ScaleByLionState. It has no other name."""
    state = jax.eval_shape(lambda: optimizer.init(forward.init(jax.random.key(0))["params"]))
    nodes: list[Any] = [jax.tree.structure(state)]
    for node in nodes:
        nodes += node.children()
    names = (data[0].__name__ for node in nodes if (data := node.node_data()))
    return ", ".join(name for name in names if name.endswith("State") and name != "EmptyState") or "no state"


def _check_continues(saved: Progress, source: BatchSource, states: str | None, workdir: Place) -> None:
    if saved.optimizer != states:
        raise InputError(
            f"{workdir}: was trained by an `optimizer` with {saved.optimizer}, and this one has {states}. "
            f"Give the same, or {_ELSEWHERE.format(workdir)}"
        )
    if saved.data != source.digest:
        raise InputError(
            f"{workdir}: was trained on other data than `data` now holds. Give the same data set, or "
            + _ELSEWHERE.format(workdir)
        )
    if saved.step > source.num_steps:
        raise InputError(
            f"{workdir}: is at step {saved.step}, past the {source.num_steps} that num_steps or num_epochs "
            "now asks for. Ask for more, or choose a new `workdir`."
        )
