"""Compiling for a Cloud TPU slice or for GPUs without them, and what each program would cost one chip.

Nothing is run. A program's least time is a bound, from the chip's published peaks.
"""

import importlib.util
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import jax
from jax.experimental import topologies
from jax.sharding import Mesh
from ml_collections import ConfigDict

from necf_jax.accelerators import hlo
from necf_jax.accelerators.programs import EXTRACTIONS, JOBS, PAPER_PHOTOS, PAPER_SHAPE, PHONE_SHAPE, Workload
from necf_jax.errors import InputError, missing_extra
from necf_jax.log import get_logger
from necf_jax.runtime.compilation import disable_compilation_cache
from necf_jax.runtime.devices import data_mesh
from necf_jax.runtime.flops import GIB, Chip, chip_of, flops_by_precision
from necf_jax.training.config import check_config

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

GPUS_A_HOST, MOST_GPUS = 8, 32
# What XLA must be told of a GPU that is not there.
_GPU = """gpu_device_info {{
  {own}
  shared_memory_per_block: 49152 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  threads_per_warp: 32 registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
platform_name: "CUDA" device_description_str: "{kind}"
runtime_version {{ major: 12 minor: 9 }} dnn_version_info {{ major: 9 minor: 10 }}"""
GPUS = {
    "a100": _GPU.format(
        kind="NVIDIA A100-SXM4-80GB",
        own="""cuda_compute_capability { major: 8 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 85100068864 memory_bandwidth: 2039040000000 l2_cache_size: 41943040
  shared_memory_per_core: 167936 shared_memory_per_block_optin: 166912""",
    ),
    "h100": _GPU.format(
        kind="NVIDIA H100 80GB HBM3",
        own="""cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: 84942979072 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
  shared_memory_per_core: 233472 shared_memory_per_block_optin: 232448""",
    ),
}

_PHOTOS = f"{PAPER_PHOTOS:,} RAW photos of {PAPER_SHAPE[1]}×{PAPER_SHAPE[0]}"
_TITLES = {
    "train": "one step, in {precision}",
    "default": f"{_PHOTOS} by the shipped network, in {{precision}}",
    "network": f"{_PHOTOS} by the config's network, in {{precision}}",
    "wavelet": f"{_PHOTOS} by the wavelet filter",
    "matrix": "all pairs of their fingerprints, in float32",
    "bits": "all pairs of their fingerprints, as bits",
    "tiles": "one band of pixels in ops.ncc_matrix and ops.bit_correlation, from NumPy arrays",
    "gallery": f"one JPEG of {PHONE_SHAPE[1]}×{PHONE_SHAPE[0]} against one camera, in {{precision}}",
}

_ROW = "{:<18}{:>6}{:>8}{:>11}{:>10}{:>12}{:>11}  {:<13}{:>10}{:>10}"
HEADING = _ROW.format(
    "", "Runs", "GiB", "GFLOP", "MB moved", "MB received", "Least ms", "set by", "Mcycles", "Temp GiB"
)


def compile_for_slice(config: ConfigDict, name: str, jobs: Sequence[str] = JOBS) -> Iterator[str]:
    """The lines of a table of what those `jobs` cost, as the compiler builds them for the slice."""
    check_config(config, 1)
    if unknown := [job for job in jobs if job not in JOBS]:
        raise InputError(f"{unknown[0]}: not a job that can be compiled. Choose from {', '.join(JOBS)}.")
    workload = Workload(config, slice_mesh(name))
    chip = chip_of(workload.mesh.devices[0].device_kind)
    assert chip is not None
    yield from cost_table(workload, chip, jobs, name)


def cost_table(workload: Workload, chip: Chip, jobs: Sequence[str], name: str) -> Iterator[str]:
    """Each line as soon as its program is compiled. The totals of whole jobs come last."""
    traced = {job: workload.trace(job) for job in JOBS if job in jobs}
    logger.info(
        f"Compiling for {name}, which can take minutes. Nothing is run. "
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
                if known[text].memory > chip.memory:  # Only a TPU's compiler refuses that.
                    raise _too_large(
                        program, name, f"It needs {known[text].memory / GIB:.0f} GiB on each chip."
                    )
            costs.setdefault(job, []).append((known[text], times))
            yield from program_lines(program, known[text], times, chip)
    yield "in all:"
    yield from total_lines(costs, chip)
    if "matrix" in costs and (whole := {j: costs[j] + costs["matrix"] for j in EXTRACTIONS if j in costs}):
        yield "from photos to matrix:"
        yield from total_lines(whole, chip)


def slice_mesh(name: str) -> Mesh:
    """Devices that can be compiled for and not run on."""
    kind, _, size = name.partition("-")
    count = int(size) if kind in GPUS and size.isdecimal() else 0
    if name not in SLICES and not 1 <= count <= MOST_GPUS:
        gpus = " and ".join(f"{kind}-1 to {kind}-{MOST_GPUS}" for kind in GPUS)
        raise InputError(f"{name}: not a known slice. Choose from {', '.join(SLICES)}, {gpus}.")
    os.environ.update(OFFLINE)
    jax.config.update("jax_platforms", "cpu")
    if not count:
        if not importlib.util.find_spec("libtpu"):
            raise missing_extra(f"{name}: compiling needs libtpu", "tpu")
        return data_mesh(topologies.get_topology_desc(SLICES[name], platform="tpu").devices)
    layout = f"1x{-(-count // GPUS_A_HOST)}x{min(count, GPUS_A_HOST)}"
    try:
        topology = topologies.get_topology_desc(platform="cuda", target_config=GPUS[kind], topology=layout)
    except NotImplementedError as error:
        need = f"{name}: compiling needs the CUDA plugin of JAX {jax.__version__}, and no GPU"
        raise missing_extra(need, "cuda12") from error
    disable_compilation_cache()  # These programs are not autotuned, and only a GPU could read them back.
    return data_mesh(topology.devices[:count])


def _compile(lowered: jax.stages.Lowered, program: str, name: str) -> jax.stages.Compiled:
    try:
        return lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        cause = str(error).partition("\n")[0].removeprefix("RESOURCE_EXHAUSTED: ")
        raise _too_large(program, name, cause) from error


def _too_large(program: str, name: str, cause: str) -> InputError:
    remedies = dict.fromkeys(("train step", "validation"), "Lower micro_batch_size")
    remedies |= dict.fromkeys(("loading", "batch gather"), "Set input.on_device to never")
    remedy = remedies.get(program, "Compile the other jobs alone")
    return InputError(f"{name}: the {program} does not fit. {cause} {remedy}, or take a larger slice.")


@dataclass(frozen=True)
class Cost:
    """What one run of a program costs one chip."""

    memory: int  # Bytes of arguments, results, temporaries and code.
    temporaries: int
    flops: Counter[str]  # By precision.
    totals: hlo.Totals
    chips: int  # That run it together.

    @classmethod
    def of(cls, traced: jax.stages.Traced, compiled: jax.stages.Compiled) -> "Cost":
        use = compiled.memory_analysis()
        assert use is not None
        held = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
        return cls(
            held + use.temp_size_in_bytes + use.generated_code_size_in_bytes,
            use.temp_size_in_bytes,
            flops_by_precision(traced.jaxpr.jaxpr),
            hlo.totals(compiled.as_text() or ""),
            jax.tree.leaves(compiled.input_shardings)[0].num_devices,
        )

    @property
    def received(self) -> float:
        """Bytes from other chips: the collectives' results, less the share that is the chip's own."""
        results = sum(collective.bytes * times for collective, times in self.totals.collectives.items())
        return results * (1 - 1 / self.chips)

    def seconds(self, chip: Chip) -> dict[str, float]:
        """What each part of the chip needs at its peak. They overlap at best, so the most is the bound."""
        return {
            "arithmetic": sum(count / chip.flops[precision] for precision, count in self.flops.items()),
            "memory": self.totals.bytes / chip.bandwidth,
            "interconnect": self.received / chip.interconnect,
        }


Job = list[tuple[Cost, int]]
"""Programs that run one after another, each that many times."""


def program_lines(name: str, cost: Cost, times: int, chip: Chip) -> Iterator[str]:
    """The figures of one run, and then its collectives."""
    seconds = cost.seconds(chip)
    yield _row(
        f"  {name}", f"{times:,}" if times else "–", max(seconds, key=seconds.__getitem__), [(cost, 1)], chip
    )
    for one, count in sorted(cost.totals.collectives.items(), key=lambda item: -item[0].bytes * item[1]):
        yield f"    {count:,} × {one.kind} of {one.bytes / 1e6:,.3f} MB, {one.result}"


def total_lines(jobs: Mapping[str, Job], chip: Chip) -> Iterator[str]:
    """The figures of all runs, with the memory of the largest program."""
    return (_row(f"  {name}", "", "", job, chip) for name, job in jobs.items())


def _row(name: str, runs: str, limit: str, job: Job, chip: Chip) -> str:
    each = [
        (c.flops.total() / 1e9, c.totals.bytes / 1e6, c.received / 1e6, 1e3 * max(c.seconds(chip).values()))
        for c, _ in job
    ]
    flops, moved, received, least = (
        sum(value * times for value, (_, times) in zip(column, job, strict=True))
        for column in zip(*each, strict=True)
    )
    memory, cycles = max(c.memory for c, _ in job) / GIB, sum(c.totals.cycles * n for c, n in job) / 1e6
    figures = f"{memory:.2f}", f"{flops:,.1f}", f"{moved:,.0f}", f"{received:,.1f}", f"{least:,.2f}"
    estimated = f"{cycles:,.1f}" if cycles else "–"  # A GPU's compiler makes no estimate.
    return _ROW.format(
        name, runs, *figures, limit, estimated, f"{max(c.temporaries for c, _ in job) / GIB:.2f}"
    )
