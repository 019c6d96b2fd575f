"""Compiling for a Cloud TPU slice without one. Nothing is run."""

import importlib.util
import os
from collections.abc import Iterator, Sequence

import jax
from jax.experimental import topologies
from jax.sharding import Mesh
from ml_collections import ConfigDict

from necf_jax.accelerators.bounds import HEADING, Cost, Job, program_lines, total_lines
from necf_jax.accelerators.programs import EXTRACTIONS, JOBS, PAPER_PHOTOS, PAPER_SHAPE, Workload
from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.runtime.chips import GIB, Chip, chip_of
from necf_jax.runtime.devices import data_mesh
from necf_jax.training.checks import check_config

logger = get_logger(__name__)

# Without these, libtpu asks a cloud metadata server what machine it is on, and reports to it.
OFFLINE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "NO_GCE_CHECK": "true",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_ACCELERATOR_TYPE": "v5litepod-8",
}

_PLANES = {4: "2x2", 8: "2x4", 16: "4x4", 32: "4x8", 64: "8x8", 128: "8x16", 256: "16x16"}  # By chips.
_BOXES = {8: "2x2x1", 16: "2x2x2", 32: "2x2x4", 64: "2x4x4", 128: "4x4x4", 256: "4x4x8"}  # By cores.
_KINDS = {"v5e": _PLANES, "v5p": _BOXES, "v6e": _PLANES}
SLICES = {
    f"{kind}-{size}": f"{kind}:{shape}" for kind, sizes in _KINDS.items() for size, shape in sizes.items()
}

_PHOTOS = f"{PAPER_PHOTOS:,} RAW photos of {PAPER_SHAPE[1]}×{PAPER_SHAPE[0]}"
_TITLES = {
    "train": "one step, in {precision}",
    "default": f"{_PHOTOS} by the shipped network, in {{precision}}",
    "network": f"{_PHOTOS} by the config's network, in {{precision}}",
    "wavelet": f"{_PHOTOS} by the wavelet filter",
    "matrix": "all pairs of their fingerprints, in float32",
    "bits": "all pairs of their fingerprints, as bits",
    "gallery": "one tile of a search by bits",
}


def compile_for_slice(config: ConfigDict, name: str, jobs: Sequence[str] = JOBS) -> Iterator[str]:
    """The lines of a table of what those `jobs` cost, as the TPU compiler builds them for the slice."""
    check_config(config, 1)
    if unknown := [job for job in jobs if job not in JOBS]:
        raise InputError(f"{unknown[0]}: not a job that can be compiled. Choose from {', '.join(JOBS)}.")
    workload, chip = Workload(config, slice_mesh(name)), chip_of(f"TPU {name.partition('-')[0]}")
    assert chip is not None
    yield from cost_table(workload, chip, jobs, name)


def cost_table(workload: Workload, chip: Chip, jobs: Sequence[str], name: str) -> Iterator[str]:
    """Each line as soon as its program is compiled. The totals of whole jobs come last."""
    traced = {job: workload.trace(job) for job in JOBS if job in jobs}
    logger.info(
        f"Compiling for {name}, which takes minutes. Nothing is run. "
        f"Figures are for one chip of {chip.memory // GIB} GiB, and for one run of a program."
    )
    yield HEADING
    known: dict[str, Cost] = {}  # By the program's text, since the extractions share some.
    costs: dict[str, Job] = {}
    for job, programs in traced.items():
        yield f"{job}: {_TITLES[job].format(precision=workload.config.precision)}"
        for program, (one, times) in programs.items():
            lowered = one.lower()
            if (text := lowered.as_text()) not in known:
                known[text] = Cost.of(one, _compile(lowered, program, name))
            costs.setdefault(job, []).append((known[text], times))
            yield from program_lines(program, known[text], times, chip)
    yield "in all:"
    yield from total_lines(costs, chip)
    if "matrix" in costs and (whole := {j: costs[j] + costs["matrix"] for j in EXTRACTIONS if j in costs}):
        yield "from photos to matrix:"
        yield from total_lines(whole, chip)


def slice_mesh(name: str) -> Mesh:
    """Devices that can be compiled for and not run on."""
    if name not in SLICES:
        raise InputError(f"{name}: not a known TPU slice. Choose from {', '.join(SLICES)}.")
    os.environ.update(OFFLINE)
    jax.config.update("jax_platforms", "cpu")
    if not importlib.util.find_spec("libtpu"):
        raise InputError(f"{name}: compiling needs libtpu. Install it with `pip install '.[tpu]'`.")
    return data_mesh(topologies.get_topology_desc(SLICES[name], platform="tpu").devices)


def _compile(lowered: jax.stages.Lowered, program: str, name: str) -> jax.stages.Compiled:
    try:
        return lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        cause = str(error).partition("\n")[0].removeprefix("RESOURCE_EXHAUSTED: ")
        remedies = {"train step": "Lower micro_batch_size", "batch gather": "Set input.on_device to never"}
        remedy = remedies.get(program, "Compile the other jobs alone")
        raise InputError(
            f"{name}: the {program} does not fit. {cause} {remedy}, or take a larger slice."
        ) from error
