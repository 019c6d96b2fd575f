"""A checkpoint's format, and reading its weights without the optimiser or config that made them."""

import json
import os
import zlib
from collections.abc import Iterable
from functools import reduce
from pathlib import Path
from typing import Any

import jax
import numpy as np

from necf_jax.errors import InputError
from necf_jax.storage import Format, Place
from necf_jax.storage.records import COUNT, Maybe, json_crc32

_PROGRESS = {
    "config": {"init": str, "simulation": {"scenes": str}}, "network": dict, "data": str, "step": COUNT,
    "best_step": Maybe(COUNT), "best_score": Maybe([float]), "start_scores?": Maybe({"*": float}),
    "behind?": bool, "arrays?": COUNT, "origin?": Maybe({"name": str, "values": dict}),
    "optimizer?": Maybe(str),
}  # fmt: skip
PROGRESS = Format(
    "checkpoint", "metadata", version=2, checksum=("crc32", json_crc32), checksum_since=2, schema=_PROGRESS
)
STORED = ("params", "stats", "opt_state", "ema")  # The trees of a state, in the order of its checksum.
COMMIT_FILE = "commit_success.txt"


def is_committed(checkpoint: Place) -> bool:
    return (checkpoint / COMMIT_FILE).is_file()


def checksum(arrays: Iterable[Any]) -> int:
    return json_crc32([zlib.crc32(np.asarray(array).tobytes()) for array in arrays])


def summary(error: Exception) -> str:
    """An error of Orbax or TensorStore, without its source locations."""
    return " ".join(str(error).partition(" [")[0].split())[:300]


def notes_of(config: dict[str, Any], step: int, data: str) -> dict[str, Any]:
    """A trained model's notes. A model file gets passed on, so they name no folder of this machine."""
    config = config | {"init": Path(config["init"]).name}
    config["simulation"] = config["simulation"] | {"scenes": Path(config["simulation"]["scenes"]).name}
    return {"source": "necf train", "step": step, "data": data, "config": config}


def read_checkpoint(folder: Place) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The network's spec, its variables or their moving average, and the model's notes."""
    import orbax.checkpoint as ocp
    from etils import epath

    if not is_committed(folder):
        raise InputError(f"{folder}: this checkpoint was not finished. Name another.")
    record, state = PROGRESS.read(folder / "progress"), folder.absolute() / "state"
    reader = ocp.PyTreeCheckpointHandler(multiprocessing_options=orbax_options())
    path = epath.Path(str(state))
    try:
        on_host = jax.tree.map(lambda _: ocp.RestoreArgs(np.ndarray), reader.metadata(path).tree)
        trees = reader.restore(path, args=ocp.args.PyTreeRestore(restore_args=on_host))
        # Without its classes the optimiser's state comes back in another order. Orbax lists the stored one.
        listed = json.loads((state / "_METADATA").read_bytes())["tree_metadata"].values()
        paths = [[part["key"] for part in leaf["key_metadata"]] for leaf in listed]
        paths.sort(key=lambda path: STORED.index(path[0]))
        arrays = jax.tree.leaves([reduce(_child, path, trees) for path in paths])
        if record.get("arrays") not in (None, checksum(arrays)):
            raise ValueError("its arrays fail their checksum")
    except Exception as error:  # Orbax and TensorStore raise plain Exceptions for unreadable files.
        raise InputError(f"{folder}: damaged checkpoint ({summary(error)}). Name another.") from error
    variables = trees.get("ema") or {"params": trees["params"], **trees["stats"]}
    return record["network"], variables, notes_of(record["config"], record["step"], record["data"])


def orbax_options() -> Any:
    """Orbax's options for a host that waits for no other. Call this before Orbax opens a folder.

    Even beside a bucket emulator, Orbax would ask Google's storage control service about the bucket, with the
    user's credentials. It has no setting for that. Without a client for the service, it asks the emulator.
    """
    import orbax.checkpoint as ocp

    if os.environ.get("STORAGE_EMULATOR_HOST"):
        from orbax.checkpoint._src.path import gcs_utils

        gcs_utils._get_storage_control_client = lambda: None
    return ocp.options.MultiprocessingOptions(jax.process_index(), {jax.process_index()})


def _child(tree: Any, key: str) -> Any:
    return tree[key] if isinstance(tree, dict) else tree[int(key)]
