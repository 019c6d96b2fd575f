"""Compiling for a Cloud TPU slice without one. Nothing is run."""

import importlib.util
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jax.sharding import Mesh
from ml_collections import ConfigDict

from necf_jax.accelerators.programs import Collective, collectives, trace_programs
from necf_jax.errors import InputError
from necf_jax.runtime.costs import flops
from necf_jax.runtime.devices import data_mesh
from necf_jax.training.checks import check_config

logger = logging.getLogger(__name__)

GIB = 2**30
# Without these, libtpu asks a cloud metadata server what machine it is on, and reports to it.
OFFLINE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "NO_GCE_CHECK": "true",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_ACCELERATOR_TYPE": "v5litepod-8",
}


class Slice(NamedTuple):
    topology: str
    memory: int  # Bytes a chip.


_PLANES = {4: "2x2", 8: "2x4", 16: "4x4", 32: "4x8", 64: "8x8", 128: "8x16", 256: "16x16"}  # By chips.
_BOXES = {8: "2x2x1", 16: "2x2x2", 32: "2x2x4", 64: "2x4x4", 128: "4x4x4", 256: "4x4x8"}  # By cores.
_KINDS = {"v5e": (_PLANES, 16), "v5p": (_BOXES, 95), "v6e": (_PLANES, 32)}
SLICES = {
    f"{kind}-{size}": Slice(f"{kind}:{shape}", memory * GIB)
    for kind, (shapes, memory) in _KINDS.items()
    for size, shape in shapes.items()
}


@dataclass(frozen=True)
class Compiled:
    """One program, on one chip."""

    program: str
    memory: int  # Bytes of arguments, results, temporaries and code.
    flops: int
    collectives: list[Collective]


def compile_for_slice(config: ConfigDict, name: str) -> Iterator[Compiled]:
    """The train step, extraction and the matrix, as the TPU compiler builds them for the slice `name`."""
    check_config(config, 1)
    programs = trace_programs(config, slice_mesh(name))
    logger.info(f"Compiling for {name}, which can take minutes. Nothing is run. Figures are for one chip.")
    for program, traced in programs.items():
        yield _compile(program, traced, name)


def slice_mesh(name: str) -> Mesh:
    """Devices that can be compiled for and not run on."""
    if name not in SLICES:
        raise InputError(f"{name}: not a known TPU slice. Choose from {', '.join(SLICES)}.")
    os.environ.update(OFFLINE)
    jax.config.update("jax_platforms", "cpu")
    if not importlib.util.find_spec("libtpu"):
        raise InputError(f"{name}: compiling needs libtpu. Install it with `pip install '.[tpu]'`.")
    return data_mesh(topologies.get_topology_desc(SLICES[name].topology, platform="tpu").devices)


def describe(compiled: Compiled, name: str) -> str:
    memory = f"{compiled.memory / GIB:.2f} of {SLICES[name].memory // GIB} GiB"
    distinct = dict.fromkeys(compiled.collectives)  # The text repeats one that overlaps with computation.
    exchanges = [f"  {c.kind:<15}{c.bytes / 2**20:>9.2f} MiB  {c.result}" for c in distinct]
    heading = f"{compiled.program}: {memory}, {compiled.flops / 1e9:,.1f} GFLOP"
    return "\n".join([heading, *(exchanges or ["  no collectives"])])


def _compile(program: str, traced: jax.stages.Traced, name: str) -> Compiled:
    try:
        compiled = traced.lower().compile()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        cause = str(error).partition("\n")[0].removeprefix("RESOURCE_EXHAUSTED: ")
        raise InputError(
            f"{name}: the {program} does not fit. {cause} Lower micro_batch_size, or take a larger slice."
        ) from error
    use = compiled.memory_analysis()
    held = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
    memory = held + use.temp_size_in_bytes + use.generated_code_size_in_bytes
    return Compiled(program, memory, flops(traced.jaxpr.jaxpr), collectives(compiled.as_text() or ""))
