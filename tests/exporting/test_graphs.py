"""The fingerprint and score graphs, against an `Extractor` and `compare`."""

import json
from dataclasses import replace
from itertools import product

import jax
import numpy as np
import onnx
import onnxruntime
import pytest
from gallery_photos import capture
from small_models import small_model

from necf_jax import Extractor, compare, export, load_model

pytestmark = [pytest.mark.slow, pytest.mark.export]

LITERT = pytest.param("tflite", marks=pytest.mark.runtimes)
BLACK = np.float32([[4000, 4100], [4200, 4300]])


def loaded(path):
    """A function from named inputs to the list of results."""
    if path.suffix == ".stablehlo":
        exported = jax.export.deserialize(bytearray(path.read_bytes()))
        return lambda **inputs: jax.tree.leaves(exported.call(*inputs.values()))
    if path.suffix == ".onnx":
        session = onnxruntime.InferenceSession(path)
        return lambda **inputs: session.run(None, inputs)
    from ai_edge_litert.interpreter import Interpreter

    runner = Interpreter(str(path)).get_signature_runner()
    return lambda **inputs: [value for _, value in sorted(runner(**inputs).items())]


def photo(shape, shot=0):
    """A mosaic or RGB with a black level for each position."""
    pixels = np.stack([capture(0, shot + 9 * n, shape[:2]) for n in range(*shape[2:] or [1])], -1)
    return replace(
        Extractor("wavelet").read(pixels if shape[2:] else pixels[..., 0]), black=BLACK, white=60000
    )


def stored(*photos):
    return {
        "pixels": np.int32([np.atleast_3d(one.pixels) for one in photos]),
        "black": np.float32([one.black for one in photos]),
        "white": np.float32([one.white for one in photos]),
    }


def assert_alike(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-3 * expected.std())


@pytest.fixture(scope="module")
def any_size(tmp_path_factory):
    return loaded(export("default-raw", tmp_path_factory.mktemp("any") / "m.onnx", graph="fingerprint"))


@pytest.mark.parametrize("shape", [(64, 64), (16, 17), (37, 54, 3)], ids=str)
def test_one_file_gives_the_extractors_fingerprint_at_any_size(any_size, shape):
    photos = photo(shape), replace(photo(shape, 1), black=BLACK.T / 2, white=65535)
    (found,) = any_size(**stored(*photos))
    assert_alike(found, np.stack([Extractor("default-raw").fingerprint(one) for one in photos]))


def test_a_blank_photo_has_no_fingerprint(any_size):
    one = photo((64, 64))
    blank = replace(one, pixels=np.tile(one.pixels[:2, :2], (32, 32)))
    stripes = replace(one, pixels=np.tile(one.pixels[:2], (32, 1)))
    (found,) = any_size(**stored(blank, one, stripes))
    assert [x.any() for x in found] == [False, True, True]


def test_a_fourth_channel_is_ignored(any_size):
    inputs = stored(photo((37, 54, 3)))
    with_alpha = np.pad(inputs["pixels"], [(0, 0)] * 3 + [(0, 1)], constant_values=255)
    assert_alike(any_size(**inputs | {"pixels": with_alpha})[0], any_size(**inputs)[0])


@pytest.mark.parametrize(
    ("suffix", "fixed"),
    [
        *product(("onnx", "stablehlo"), (False, True)),
        pytest.param("tflite", True, marks=pytest.mark.runtimes),
    ],
)
def test_each_format_takes_a_colour_photo_of_odd_sides_to_a_grey_network(tmp_path, suffix, fixed):
    model, one = small_model(batch_norm=True), photo((35, 53, 3))
    shape = one.pixels.shape if fixed else None
    run = loaded(export(model, tmp_path / f"m.{suffix}", graph="fingerprint", shape=shape))
    assert_alike(run(**stored(one))[0][0], Extractor(model).fingerprint(one))


@pytest.mark.parametrize("suffix", ["onnx", LITERT])
def test_two_files_score_saturated_photos_as_compare_does(tmp_path, suffix):
    shape = (128, 128) if suffix == "tflite" else None
    extract, score = (
        loaded(
            export(
                "default-raw", tmp_path / f"{graph}.{suffix}", graph=graph, shape=shape, mask_saturated=mask
            )
        )
        for graph, mask in (("fingerprint", True), ("score", False))
    )
    pixels = [capture(0, shot, level=0.8) for shot in (0, 1)]
    assert all((x > 0.98 * 65535).mean() > 0.05 for x in pixels)
    a, b = (extract(**stored(Extractor("wavelet").read(x)))[0] for x in pixels)
    expected = compare(*pixels, "default-raw").score
    assert np.ravel(score(fingerprint=b, references=a)) == pytest.approx(
        [expected.ncc, expected.pce], rel=1e-3
    )


def by_definition(query, reference):
    """NCC, and the PCE of the query without its border, from all circular shifts."""
    border, radius = (min(most, min(query.shape) // 4) for most in (8, 5))
    inner = np.pad(query[border:-border, border:-border], border)
    shifts = np.fft.ifft2(np.fft.fft2(inner) * np.fft.fft2(reference - reference.mean()).conj()).real
    far = np.ones(query.shape, bool)
    far[np.ix_(*[np.arange(-radius, radius + 1)] * 2)] = False
    pce = shifts[0, 0] * abs(shifts[0, 0]) / np.mean(shifts[far] ** 2)
    return np.corrcoef(query.ravel(), reference.ravel())[0, 1], pce


@pytest.mark.parametrize("suffix", ["onnx", "stablehlo"])
def test_scores_follow_their_definition_at_any_size(tmp_path, suffix):
    score, rng = (
        loaded(export("default-raw", tmp_path / f"m.{suffix}", graph="score")),
        np.random.default_rng(0),
    )
    for shape in [(16, 19), (45, 38), *map(tuple, rng.integers(16, 80, (8 * (suffix == "onnx"), 2)))]:
        references = rng.normal(3, 1, (4, *shape)).astype("f4")
        references[3] = 0
        query = references[0] - references[1] + np.roll(references[2], (2, -3), (0, 1))
        found = np.transpose(score(fingerprint=query[None], references=references))
        expected = [*(by_definition(query, one) for one in references[:3]), (0, 0)]
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("suffix", ["onnx", LITERT])
def test_float16_weights_take_half_the_bytes_and_keep_the_fingerprint(tmp_path, suffix):
    one = photo((64, 64))
    whole, half = (
        export(
            "default-raw",
            tmp_path / f"{weights}.{suffix}",
            graph="fingerprint",
            shape=(64, 64),
            weights=weights,
        )
        for weights in ("float32", "float16")
    )
    weights = sum(array.nbytes for array in load_model("default-raw").arrays.values())
    assert whole.stat().st_size - half.stat().st_size > 0.44 * weights  # Small arrays stay as they are.
    expected = Extractor("default-raw").fingerprint(one)
    assert np.corrcoef(loaded(half)(**stored(one))[0].ravel(), expected.ravel())[0, 1] > 0.99999


def test_a_fixed_rectangle_is_announced_and_recorded(tmp_path, caplog):
    caplog.set_level("INFO", "necf_jax")
    model = small_model()
    written = onnx.load(export(model, tmp_path / "m.onnx", graph="fingerprint", shape=np.array([35, 53])))
    assert "takes one size only: pixels of shape (batch, 35, 53, 1)" in caplog.text
    assert [axis.dim_value for axis in written.graph.output[0].type.tensor_type.shape.dim] == [0, 35, 53]
    assert "DFT" not in {node.op_type for node in written.graph.node}
    record = json.loads(written.metadata_props[0].value)
    assert (record["digest"], record["mask_saturated"]) == (load_model(model).digest, False)
