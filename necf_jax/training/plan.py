"""Planning a run and checking it, before anything is written or compiled.

A resumed run may change only `FREE_KEYS`. If a release has changed its shipped config since, the run keeps
the values that it began with.
"""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import flax.linen as nn
from ml_collections import ConfigDict

from necf_jax.dataset.format import DatasetMetadata
from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.model_names import MODEL_FILE, shipped
from necf_jax.models.dncnn import DnCNN
from necf_jax.models.model import Model
from necf_jax.models.model_file import load_model
from necf_jax.models.network import Forward, build_network, is_built_in, register, spec_of
from necf_jax.storage import Format, Place, StrPath, as_place, require_same
from necf_jax.storage.records import differences
from necf_jax.training.checkpoints import Progress, latest_progress
from necf_jax.training.config import added_keys, as_json, check_config, copied, flatten, load_config
from necf_jax.training.sources import BatchSource, open_source
from necf_jax.training.step import Tree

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
_ELSEWHERE = "choose a new `workdir`; `config.init='{}'` starts that from these weights."


@dataclass(frozen=True)
class TrainingPlan:
    config: ConfigDict
    network: nn.Module
    variables: Tree | None  # To fine-tune. None for fresh weights, and for a run that resumes.
    source: BatchSource
    progress: Progress

    @property
    def shared(self) -> object:
        """What all hosts must agree on. Each may have its own copy of a file, and its own workers."""
        own = ("init", "simulation.scenes", "input.threads", "input.processes")
        config = {key: value for key, value in flatten(self.progress.config).items() if key not in own}
        return dataclasses.replace(self.progress, config=config)


def saved_progress(workdir: Place) -> Progress | None:
    """Where the run in `workdir` stands, if there is one that has a checkpoint."""
    return latest_progress(workdir / CHECKPOINTS) if RUN.is_in(workdir) else None


def make_plan(
    config: ConfigDict, workdir: Place, data: StrPath | None, device_count: int, variables: Tree | None = None
) -> TrainingPlan:
    """`variables` are weights to start from, for the config's network."""
    saved = saved_progress(workdir)
    asked, config = config, resumed_config(config, saved)
    check_config(config, device_count)
    origin = _origin_of(config, saved)
    if saved:
        if origin and as_json(config) != as_json(asked):
            logger.info(f"The config {origin['name']} has changed since. This run goes on as it began.")
        _check_same_config(saved, config, workdir)
        model = Model(build_network(saved.network), {})
        if not is_built_in(model.network) and (workdir / MODEL_FILE).exists():
            load_model(workdir)  # It refuses a class whose code has changed since.
    else:
        model = starting_model(config, data)
    forward = Forward.of(model.network, config.precision)
    if config.precision == "bfloat16" and isinstance(model.network, DnCNN) and not model.network.skip:
        logger.warning(
            "This network subtracts a denoised image from the photo, and bfloat16 is too coarse for that "
            "difference. Set config.precision to tf32."
        )
    source = open_source(config, data, forward.channels)
    if saved:
        _check_continues(saved, source, workdir)
        progress = dataclasses.replace(saved, config=as_json(config), origin=origin)
    else:
        progress = Progress(as_json(config), model.spec, source.digest, origin=origin)
    start = None if saved else variables or model.variables or None
    return TrainingPlan(config, forward.network, start, source, progress)


def with_network(config: ConfigDict, network: nn.Module) -> ConfigDict:
    """A copy of the config whose `model` describes `network`."""
    if config.init not in ("", "default"):
        raise InputError(f"config: init is {config.init!r}, and a model was given too. Leave one out.")
    network = Forward.of(network).network
    register(type(network))
    config = copied(config)
    config.model, config.init = ConfigDict(spec_of(network)), ""
    return config


def starting_model(config: ConfigDict, data: StrPath | None = None) -> Model:
    """The model to fine-tune, or else the config's network without weights."""
    if config.init:
        name = _one_network(config, data)
        model = load_model(name)
        logger.info(f"Fine-tuning {name}: {model.spec}.")
    else:
        model = Model(build_network(config.model.to_dict()), {})
    key, size = ("crop_size", config.crop_size)
    if config.source == "simulator":
        key, size = "simulation.size", config.simulation.size
    if size % (multiple := Forward.of(model.network).multiple):
        raise InputError(f"config: {key} is {size}. This network needs a multiple of {multiple}.")
    return model


def _one_network(config: ConfigDict, data: StrPath | None) -> str:
    """Choose the network that suits the data, if the config starts from a pair such as `default`."""
    pair = shipped(config.init)
    if not pair or pair.kind:
        return str(config.init)
    if config.source == "simulator":
        return pair.of_kind("processed" if config.simulation.kind == "processed" else "raw").name
    if data is not None and DatasetMetadata.read(as_place(data)).layout.channels == 3:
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
        f"Resume it with its own config, or {_ELSEWHERE.format(workdir)}",
    )
    for change in differences(stored, asked).values():
        logger.info(f"The run had {change}.")


def _check_continues(saved: Progress, source: BatchSource, workdir: Place) -> None:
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
