import importlib.util
import os

import jax
import pytest
from training_data import tiny_config

from necf_jax.accelerators.programs import Collective, collectives, trace_programs
from necf_jax.cli.main import main
from necf_jax.runtime.costs import flops
from necf_jax.runtime.devices import data_mesh
from necf_jax.training.config import load_config

pytestmark = pytest.mark.slow

# Of one 256×256 crop: the first layer, and all 15.
FIRST_LAYER = 2 * 128 * 128 * 9 * 5 * 64
FORWARD = FIRST_LAYER + 2 * 128 * 128 * 9 * (13 * 64 * 64 + 64 * 4)


@pytest.fixture(scope="module")
def paper_programs():
    return trace_programs(load_config("paper"), data_mesh())


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_papers_programs_lower_for_accelerators(paper_programs, platform):
    texts = {
        name: traced.lower(lowering_platforms=(platform,)).as_text()
        for name, traced in paper_programs.items()
    }
    assert texts["extraction"].count("stablehlo.convolution") == 15
    assert "stablehlo.convolution" in texts["train step"]
    assert "stablehlo.all_to_all" in texts["train step"]
    assert "stablehlo.dot_general" in texts["matrix"]
    assert not any("DEFAULT" in text for text in texts.values())  # Every precision is explicit.


def test_the_papers_step_costs_four_passes_and_a_gram_matrix(paper_programs):
    gram = 2 * 2048 * 2048 * 256 * 256
    expected = (2048 * 4 * FORWARD + gram) / 8
    assert flops(paper_programs["train step"].jaxpr.jaxpr) == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize(
    ("overrides", "passes"),
    [
        ({"micro_batch_size": 8}, 3),
        ({"loss__triplet": 0.0, "micro_batch_size": 2}, 3),
        ({"micro_batch_size": 2}, 4),
    ],
)
def test_the_network_runs_twice_only_to_mine_over_micro_batches(overrides, passes):
    config = tiny_config(model__width=64, **overrides)
    first, last = (8 * 2 * 8 * 8 * 9 * weights for weights in (5 * 64, 64 * 4))
    traced = trace_programs(config, data_mesh(jax.devices()[:2]))["train step"]
    expected = passes * (first + last) - first  # The images need no gradient.
    assert flops(traced.jaxpr.jaxpr) == pytest.approx(expected, rel=0.01)


def test_no_device_receives_more_than_its_own_share_of_the_residuals():
    config = tiny_config(crop_size=32, micro_batch_size=1)
    exchanged = collectives(trace_programs(config, data_mesh())["train step"].lower().compile().as_text())
    assert exchanged[0].kind == "all-to-all"
    assert exchanged[0].bytes == 16 * 32 * 32 * 4 // 8
    assert [c.bytes for c in exchanged if c.kind == "all-gather" and c.result.startswith("s32")] == [16 * 4]


def test_collectives_are_read_from_a_compiled_programs_text():
    text = """
      %a = (f32[3,4]{1,0:T(8,128)}, bf16[5]{0}, f32[]) all-reduce(%x, %y, %z), channel_id=1, to_apply=%add
      %b = (s32[2]{0}, s32[16]{0}) all-gather-start(%i), dimensions={0}
      %c = s32[16]{0} all-gather-done(%b)
      %d = f32[3,4]{1,0} get-tuple-element(%all-reduce.1), index=0
    """
    assert collectives(text) == [
        Collective("all-gather", "s32[16]", 64),
        Collective("all-reduce", "f32[3,4]", 62),
    ]


def test_compile_says_what_is_wrong_before_it_would_load_libtpu(capsys, monkeypatch):
    assert main(["compile", "--slice", "v9-1"]) == 2
    assert "Choose from v5e-4, v5e-8" in capsys.readouterr().err
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "libtpu" else find_spec(name)
    )
    monkeypatch.setattr(os, "environ", {})
    assert main(["compile"]) == 2
    assert "needs libtpu" in capsys.readouterr().err
    assert os.environ["TPU_SKIP_MDS_QUERY"] == "1"
