import dataclasses
import importlib.util
import os
import re
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from compiled import collectives
from gallery_photos import capture, phone_photo, save, shots
from jax.experimental import topologies
from PIL import Image
from training_data import tiny_config

from necf_jax import Gallery, load_config
from necf_jax.accelerators.programs import JOBS, Workload
from necf_jax.accelerators.slices import cost_table
from necf_jax.cli.main import main
from necf_jax.extraction.runner import Runner
from necf_jax.runtime.devices import data_mesh
from necf_jax.runtime.flops import CHIPS, flops, flops_by_precision

pytestmark = pytest.mark.slow

# Of one 256×256 crop: the first layer, and all 15.
FIRST_LAYER = 2 * 128 * 128 * 9 * 5 * 64
FORWARD = FIRST_LAYER + 2 * 128 * 128 * 9 * (13 * 64 * 64 + 64 * 4)


@pytest.fixture(scope="module")
def paper_programs():
    workload = Workload(load_config("paper_tpu"), data_mesh())
    return {(job, name): pair for job in JOBS for name, pair in workload.trace(job).items()}


def lowered(traced, platform):
    return traced.lower(lowering_platforms=(platform,)).as_text()


def train_step(config, mesh):
    return Workload(config, mesh).trace("train")["train step"][0]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_every_program_lowers_for_accelerators_without_the_cpus_barriers(paper_programs, platform):
    texts = {key: lowered(traced, platform) for key, (traced, _) in paper_programs.items()}
    assert [key for key, text in texts.items() if "optimization_barrier" in text] == []
    assert texts["network", "residual"].count("stablehlo.convolution") == 15
    assert "stablehlo.all_to_all" in texts["train", "train step"]
    assert "stablehlo.fft" in texts["default", "post-processing"]
    assert "stablehlo.dot_general" in texts["matrix", "products"]
    assert "xbf16>" in texts["tiles", "band of bits"]
    assert "stablehlo.fft" in texts["gallery", "crop search"]
    # Float32 products name their precision, or a TPU would round them. The others are bfloat16 throughout.
    for line in (line for text in texts.values() for line in text.splitlines() if "DEFAULT" in line):
        assert "xf32>" not in (line if "convolution" in line else line.partition("->")[0])


@pytest.mark.parametrize(
    ("job", "name", "scopes"),
    [
        ("default", "residual", "residual normalise detail unet linear_filters band_gains"),
        ("network", "residual", "residual normalise conv_stack"),
        ("wavelet", "residual", "wavelet_residual"),
        ("default", "luminance", "luminance"),
        ("default", "post-processing", "finish zero_mean notch encode"),
        ("wavelet", "post-processing", "wiener"),
        ("default", "keeping", "keep_fingerprints"),
        ("matrix", "products", "decode_band correlation_matrix centring exchange products"),
        ("matrix", "gathering", "gather_matrix"),
        ("gallery", "enrolment", "evidence"),
    ],
)
def test_each_stage_has_a_name_for_profiles(paper_programs, job, name, scopes):
    text = paper_programs[job, name][0].lower(lowering_platforms=("tpu",)).as_text(debug_info=True)
    assert [scope for scope in scopes.split() if not re.search(rf'["/]{scope}/', text)] == []


def test_the_cpu_keeps_its_barriers(paper_programs):
    assert "optimization_barrier" in lowered(paper_programs["default", "post-processing"][0], "cpu")


def test_the_papers_step_costs_four_passes_and_a_gram_matrix(paper_programs):
    counts = flops_by_precision(paper_programs["train", "train step"][0].jaxpr.jaxpr)
    assert counts == {"bfloat16": 256 * (4 * FORWARD - FIRST_LAYER), "float32": 2 * 2048**2 * 256**2 // 8}


def test_each_device_extracts_an_eighth_of_the_benchmark(paper_programs):
    assert paper_programs["default", "post-processing"][1] == 209
    buffer = paper_programs["default", "keeping"][0].out_info.values
    assert (buffer.shape, buffer.dtype) == ((8 * 209, 2048, 2048), "float32")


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
    traced = train_step(config, data_mesh(jax.devices()[:2]))
    expected = passes * (first + last) - first  # The images need no gradient.
    assert flops(traced.jaxpr.jaxpr) == pytest.approx(expected, rel=0.01)


def test_no_device_receives_more_than_its_own_share_of_the_residuals():
    config = tiny_config(crop_size=32, micro_batch_size=1)
    exchanged = collectives(train_step(config, data_mesh()).lower().compile().as_text())
    assert exchanged[0].kind == "all-to-all"
    assert exchanged[0].bytes == 16 * 32 * 32 * 4 // 8
    assert [c.bytes for c in exchanged if c.kind == "all-gather" and c.result.startswith("s32")] == [16 * 4]


def test_the_table_adds_up_programs_into_jobs_and_jobs_into_the_benchmark():
    workload = Workload(tiny_config(), data_mesh(jax.devices()[:2]), photos=100, shape=(64, 64))
    slow = dataclasses.replace(CHIPS["TPU v5 lite"], flops={"float32": 1e6})
    lines = list(cost_table(workload, slow, ["matrix", "network"], "v5e-8"))

    def least_ms(name):
        return [float(line[65:76].replace(",", "")) for line in lines if line[:18].strip() == name]

    # A device multiplies all 100 fingerprints with each other over half their pixels, at 1 MFLOP/s.
    assert least_ms("products") == least_ms("matrix") == [pytest.approx(2 * 100**2 * 2048 / 1e3, abs=0.1)]
    batch = sum(least_ms(name)[0] for name in ("residual", "luminance", "post-processing", "keeping"))
    extraction, whole = least_ms("network")
    assert extraction == pytest.approx(50 * batch, rel=1e-3)
    assert whole == pytest.approx(extraction + least_ms("matrix")[0])
    assert any("all-to-all of 0.819 MB" in line for line in lines)  # 50 fingerprints of 64×64 floats.


def test_compile_says_what_is_wrong_before_it_would_load_libtpu(capsys, monkeypatch):
    assert main(["compile", "--slice", "v9-1"]) == 2
    assert "Choose from v5e-4, v5e-8" in capsys.readouterr().err
    assert main(["compile", "--jobs", "training"]) == 2
    assert "Choose from train, default" in capsys.readouterr().err
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "libtpu" else find_spec(name)
    )
    monkeypatch.setattr(os, "environ", {})
    assert main(["compile"]) == 2
    assert "needs libtpu" in capsys.readouterr().err
    assert os.environ["TPU_SKIP_MDS_QUERY"] == "1"


def test_compile_says_what_is_wrong_with_a_slice_of_gpus(capsys, monkeypatch):
    for name in ("h100-0", "h100-33", "h100", "b200-8"):
        assert main(["compile", "--slice", name]) == 2
        assert "a100-1 to a100-32 and h100-1 to h100-32" in capsys.readouterr().err
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(topologies, "get_topology_desc", Mock(side_effect=NotImplementedError))
    assert main(["compile", "--slice", "h100-8"]) == 2
    assert "needs the CUDA plugin" in capsys.readouterr().err


def test_the_gallery_runs_the_programs_that_are_compiled_for_it_and_no_others(
    paper_programs, tmp_path, caplog, request, monkeypatch
):
    # As on a GPU, where the devices do all for a sensor's size, and the host finishes a web photo.
    monkeypatch.setattr(Runner, "on_devices", lambda _, size, one_off: size == (136, 168))
    monkeypatch.setattr("necf_jax.matching.peak.SENSOR_PIXELS", 136 * 168)
    photos, shape = tmp_path / "photos", (136, 168)  # No other test has compiled this size.
    asked = capture(0, 9, shape=shape)
    jax.config.update("jax_log_compiles", True)  # For all threads.
    request.addfinalizer(lambda: jax.config.update("jax_log_compiles", False))
    gallery = Gallery(tmp_path / "gallery", "wavelet")
    gallery.enroll(shots(photos, 0, range(3), shape=shape), "camera")
    gallery.enroll(shots(photos, 1, range(1), shape=shape), "other")
    resized = np.asarray(Image.fromarray(asked.astype("f4")).resize((126, 102))).astype("u2")
    for pixels in (asked, asked[8:120, 16:110], resized):
        assert gallery.identify(save(tmp_path / "asked.tif", pixels)).camera == "camera"
    phone = [phone_photo(0, n, (0, 0, 3, 6) * (n == 0), shape=(256, 896)) for n in range(3)]
    assert len(gallery.enroll(phone, "phone")[0].warped) == 1
    run = set(re.findall(r"Compiling jit\((\w+)\)", caplog.text))
    compiled = {traced.fun_name for (job, _), (traced, _) in paper_programs.items() if job == "gallery"}
    # Enrolment calls the post-processing without `finish` round it. Only large photos are cut into tiles.
    assert run - {"_postprocess_residual"} == compiled - {"cut", "stitch"}
