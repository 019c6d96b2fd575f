"""What a run will do, settled and checked before anything is written or compiled."""

import dataclasses
from dataclasses import dataclass

import flax.linen as nn
from ml_collections import ConfigDict

from necf_jax.dataset.catalogue import Catalogue
from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.model_names import MODEL_FILE, shipped
from necf_jax.models.dncnn import DnCNN
from necf_jax.models.model import Model
from necf_jax.models.model_file import load_model
from necf_jax.models.network import Forward
from necf_jax.models.registry import build_network, is_built_in, register, spec_of
from necf_jax.storage import Format, Place, StrPath, as_place
from necf_jax.training.checkpoints import Progress, latest_progress
from necf_jax.training.checks import check_config
from necf_jax.training.config import as_json, copied, flatten
from necf_jax.training.gradients import Tree
from necf_jax.training.resuming import as_begun, check_continues, check_same_config, origin_of
from necf_jax.training.sources import BatchSource, open_source

logger = get_logger(__name__)

RUN, CHECKPOINTS = Format("run", "necf-run.json"), "checkpoints"


@dataclass(frozen=True)
class TrainingPlan:
    config: ConfigDict
    network: nn.Module
    variables: Tree | None  # To fine-tune. None for fresh weights, and for a run that resumes.
    source: BatchSource
    progress: Progress

    @property
    def shared(self) -> object:
        """What all hosts' plans must say alike. Each may have its own copy of a file, and its own workers."""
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
    asked, config = config, as_begun(config, saved)
    check_config(config, device_count)
    origin = origin_of(config, saved)
    if saved:
        if origin and as_json(config) != as_json(asked):
            logger.info(f"The config {origin['name']} has changed since. This run goes on as it began.")
        check_same_config(saved, config, workdir)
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
        check_continues(saved, source, workdir)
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
    if data is not None and Catalogue.read(as_place(data)).layout.channels == 3:
        return pair.of_kind("processed").name
    logger.info("A grey data set is taken for raw. Prepare JPEG or HEIC photos with `colour=True`.")
    return pair.of_kind("raw").name
