"""Really compiling for GPUs and a TPU slice. `.ci/versions` installs the compilers."""

import jax
import pytest
from storage.buckets.conftest import is_offline
from training_data import tiny_config

from necf_jax import BlockFilter, load_config
from necf_jax.accelerators.programs import JOBS, Workload
from necf_jax.accelerators.slices import Cost, cost_table, slice_mesh
from necf_jax.cli.main import main
from necf_jax.matching.matrix import Similarity, trace_matrix
from necf_jax.runtime.devices import placed
from necf_jax.runtime.flops import GIB, chip_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.compilers,
    pytest.mark.filterwarnings("error:Error reading persistent compilation cache"),
]


def cost(traced):
    return Cost.of(traced, traced.lower().compile())


@pytest.mark.parametrize(
    ("name", "precision", "jobs"),
    [
        ("h100-8", "bfloat16", JOBS),
        ("h100-8", "tf32", ["train", "default"]),
        ("a100-8", "float32", ["train", "default", "matrix"]),
        ("v5e-8", "bfloat16", ["train", "default", "matrix", "bits"]),
    ],
)
def test_the_programs_compile_at_small_sizes(name, precision, jobs):
    if name.startswith("v") and not is_offline():
        pytest.skip("libtpu is loaded only without a network: run pytest through .ci/offline")
    config = tiny_config(precision=precision, micro_batch_size=1, model__width=64)
    workload = Workload(config, slice_mesh(name), photos=100, shape=(128, 256), phone_shape=(96, 128))
    lines = list(cost_table(workload, chip_of(workload.mesh.devices[0].device_kind), jobs, name))
    totals = lines[lines.index("in all:") + 1 :][: len(jobs)]
    assert [line.split()[0] for line in totals] == list(jobs)
    assert any("all-to-all" in line for line in lines)


@pytest.mark.parametrize("name", ["h100-1", "h100-2", "h100-4", "h100-5", "h100-8", "h100-32", "a100-16"])
@pytest.mark.parametrize("job", ["matrix", "bits"])
def test_the_papers_matrix_needs_a_quarter_gib_of_temporaries_at_most(name, job):
    for traced, _ in Workload(load_config("paper_gpu"), slice_mesh(name)).trace(job).values():
        assert cost(traced).temporaries <= GIB / 4


@pytest.mark.parametrize("name", ["h100-1", "h100-2"])
def test_so_does_the_matrix_of_blocks(name):
    programs = trace_matrix(slice_mesh(name), 1665, (2048, 2048), Similarity(blocks=BlockFilter()))
    assert cost(programs["products"][0]).temporaries <= GIB / 4


def test_cudnn_fuses_the_bias_and_the_relu_of_the_papers_network():
    workload = Workload(load_config("paper_gpu"), slice_mesh("h100-8"))
    step = cost(workload.trace("train")["train step"][0])
    assert cost(workload.trace("network")["residual"][0]).totals.bytes < 3.9e9
    assert (step.totals.bytes < 90e9, step.temporaries < 2.2 * GIB) == (True, True)


def test_what_cudnn_moves_is_counted():
    x, kernel = placed(
        [jax.ShapeDtypeStruct(shape, "bfloat16") for shape in ((8, 128, 128, 64), (64, 3, 3, 64))],
        slice_mesh("h100-1"),
    )
    layout = {"dimension_numbers": ("NHWC", "OHWI", "NHWC")}
    traced = jax.jit(lambda x, k: jax.lax.conv_general_dilated(x, k, (1, 1), "SAME", **layout)).trace(
        x, kernel
    )
    assert cost(traced).totals.bytes == 2 * (2 * x.size + kernel.size)


def test_a_step_that_no_gpu_holds_is_refused_with_the_setting(capsys):
    arguments = ["--config.micro_batch_size=2048", "--config.input.on_device=never"]
    assert main(["compile", "--slice", "a100-1", "--jobs", "train", *arguments]) == 2
    assert "the train step does not fit" in capsys.readouterr().err
