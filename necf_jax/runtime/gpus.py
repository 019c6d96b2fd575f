"""The GPUs that a process was given, by its environment. This needs no JAX, which may not be using them."""

import os
import re
from pathlib import Path

DEVICE_FILES = Path("/dev")


def visible_gpus() -> list[str]:
    """The numbers or identifiers of the NVIDIA GPUs that this process may use."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        return [path.name.removeprefix("nvidia") for path in DEVICE_FILES.glob("nvidia[0-9]*")]
    return [name for name in map(str.strip, listed.split(",")) if re.fullmatch(r"\d+|(GPU|MIG)-.+", name)]


def own_gpus() -> list[int] | None:
    """All visible GPUs, if no other task of the Slurm or MPI job can mean to use them. None lets JAX choose.

    JAX gives task N of a node GPU N alone. That leaves the others idle if the node has one task, and finds no
    GPU if each task was given its own.
    """
    count, get = len(visible_gpus()), os.environ.get
    if local_tasks := get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        alone = local_tasks == "1"
    else:
        alone = get("SLURM_NTASKS", "") == get("SLURM_STEP_NUM_NODES")
    return list(range(count)) if count and (alone or count == 1) and not get("JAX_LOCAL_DEVICE_IDS") else None
