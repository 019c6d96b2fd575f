"""What is settled before JAX starts: the GPUs that a process was given, and XLA's flags. It needs no JAX."""

import os
import re
import sys
import warnings
from pathlib import Path

try:
    from jaxlib.version import __version__ as jaxlib_version
except ImportError:  # Signatures and proofs are verified without it.
    jaxlib_version = ""

DEVICE_FILES = Path("/dev")
EIGEN_THREADS = "xla_cpu_multi_thread_eigen"
FFT_OPTIONS = {EIGEN_THREADS: False} if jaxlib_version in ("0.11.1", "0.11.2") else {}
"""For the `jax.jit` of a job's program with an FFT, in case XLA had already read its flags."""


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


def avoid_fft_deadlock() -> None:
    """In JAX 0.11.1 and 0.11.2, have each FFT of this process run on one thread, unless the user has chosen.

    There a CPU's FFT hands its parts to XLA's thread pool and waits for them, even from a thread of that
    pool. Once every thread is in an FFT, none is left to do the parts. Two devices, or two callers, do that
    on two cores. Other versions use one thread for an FFT inside a program anyway.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if not FFT_OPTIONS or EIGEN_THREADS in flags:
        return
    os.environ["XLA_FLAGS"] = f"{flags} --{EIGEN_THREADS}=false".strip()
    bridge = sys.modules.get("jax._src.xla_bridge")  # Private, but these two versions will not change.
    if bridge and bridge.backends_are_initialized() and bridge.default_backend() == "cpu":
        warnings.warn(
            f"JAX {jaxlib_version} can hang when a CPU runs several FFTs at once, as necf_jax.ops and "
            "necf_jax.losses may in your own programs. Import necf_jax before JAX first computes, or use "
            "JAX 0.12.",
            stacklevel=2,
        )
