"""What a run may change when it resumes, and going on as it began when its shipped config has changed."""

from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from necf_jax.configs import default
from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.storage import Place, require_same
from necf_jax.storage.records import differences
from necf_jax.training.checkpoints import Progress
from necf_jax.training.config import ADDED_KEYS, as_json, copied, flatten, load_config
from necf_jax.training.sources import BatchSource

logger = get_logger(__name__)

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
    "0.2.0": {},
}
_ELSEWHERE = "choose a new `workdir`; `config.init='{}'` starts that from these weights."


def origin_of(config: ConfigDict, saved: Progress | None = None) -> dict[str, Any] | None:
    """The name of the shipped config that `config` was made from, and its values when the run began."""
    origin = vars(config).get("origin")
    if saved and saved.origin and (not origin or origin["name"] == saved.origin["name"]):
        return saved.origin
    if not origin:
        return None
    values = ConfigDict(origin["values"])
    if saved and not saved.origin:
        release = "0.2.0" if ADDED_KEYS[0] in flatten(saved.config) else "0.1.0"
        if earlier := EARLIER_CONFIGS[release].get(origin["name"]):
            values = load_config(*earlier)
    return {"name": origin["name"], "values": as_json(values)}


def as_begun(config: ConfigDict, saved: Progress | None) -> ConfigDict:
    """`config`, with what the user left to its shipped config set as that was when the run began."""
    today, begun = origin_of(config), origin_of(config, saved)
    if not (saved and today and begun) or today == begun:
        return config
    new, old, stored = flatten(today["values"]), _with_added(begun["values"]), _with_added(saved.config)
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


def _with_added(config: dict[str, Any]) -> dict[str, Any]:
    """A stored config, flat. A key that a later release added counts as having had its default."""
    defaults = default.get_config()
    return {key: defaults[key] for key in ADDED_KEYS} | flatten(config)


def check_same_config(saved: Progress, config: ConfigDict, workdir: Place) -> None:
    stored, asked = _with_added(saved.config), flatten(as_json(config))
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


def check_continues(saved: Progress, source: BatchSource, workdir: Place) -> None:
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
