import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import rawpy
from hypothesis import given
from hypothesis import strategies as st
from photo_files import read_photo
from PIL import Image

from necf_jax import InputError, simulate
from necf_jax.cli.main import main
from necf_jax.photos.listing import list_photos
from necf_jax.simulator.capture import blurred, shoot
from necf_jax.simulator.pipeline import (
    DEMOSAICERS,
    colour_masks,
    decode_image,
    develop,
    encode_jpeg,
    random_pipeline,
)
from necf_jax.simulator.sensor import BAYER_PHASES, apply_filters, expose, random_camera_model, random_sensor


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def model(rng):
    drawn = random_camera_model(rng, (96, 96))
    return replace(drawn, bits=14, black=512, well=10_000, read_noise=4, row_noise=0, hot_share=0)


@pytest.mark.parametrize(("light", "gain"), [(0, 1), (0.1, 1), (0.8, 1), (0.5, 8)])
def test_noise_follows_the_photon_transfer_curve(rng, model, light, gain):
    sensor, well = random_sensor(rng, model), 10_000 / gain
    first, second = (expose(rng, sensor, np.full((96, 96), light, np.float32), gain) for _ in range(2))
    first, second = ((frame.astype(float) - 512) * well / (16383 - 512) for frame in (first, second))
    assert first.mean() == pytest.approx(light * well, rel=0.003, abs=0.5)
    assert np.var(first - second) / 2 == pytest.approx(light * well + 4**2, rel=0.06)


def test_averaged_flats_show_the_sensor_and_its_model(rng, model):
    sensor, sibling = random_sensor(rng, model), random_sensor(rng, model)
    mean = np.mean([expose(rng, sensor, np.full((96, 96), 0.7, np.float32)) for _ in range(60)], axis=0)
    gain = (mean - 512) / (0.7 * (16383 - 512)) - 1
    assert np.std(gain - sensor.prnu - model.pattern) == pytest.approx((7000 * 60) ** -0.5, rel=0.05)
    assert sensor.prnu.std() == pytest.approx(model.prnu_strength, rel=1e-3)
    assert abs(correlation(sensor.prnu, sibling.prnu)) < 0.05


def test_row_noise_is_one_value_a_row_and_new_in_each_frame(rng, model):
    sensor = random_sensor(rng, replace(model, row_noise=30, dark_noise=0))
    first, second = (expose(rng, sensor, np.zeros((96, 96), np.float32)) for _ in range(2))
    assert first.mean(1).std() > 20 * first.mean(0).std()
    assert abs(correlation(first.mean(1), second.mean(1))) < 0.35


def test_too_much_light_saturates(rng, model):
    assert (expose(rng, random_sensor(rng, model), np.full((96, 96), 1.3, np.float32)) == 16383).all()


def test_colour_filters_by_hand(model):
    scene = np.ones((3, 2, 4), np.float32) * np.float32([1, 10, 100])[:, None, None]
    light = apply_filters(replace(model, cfa="GBRG", sensitivity=(0.5, 1, 0.25)), scene)
    assert light.tolist() == [[10, 25, 10, 25], [0.5, 10, 0.5, 10]]


def test_blur_keeps_the_light_and_spreads_it(rng):
    point = np.zeros((33, 33), np.float32)
    point[16, 16] = 1
    spread = blurred(rng, point, 1.5)
    assert spread.sum() == pytest.approx(1, abs=0.01)
    assert 1.0 < np.sqrt((spread.sum(0) * (np.arange(33) - 16) ** 2).sum()) < 2.0


def test_a_burst_shows_one_scene_with_fresh_noise(rng, model):
    sensor = random_sensor(rng, replace(model, cfa=None))
    (first, second), (other,) = shoot(rng, sensor, frames=2), shoot(rng, sensor)
    assert correlation(first, second) > max(0.5, correlation(first, other))
    assert (first != second).mean() > 0.9


@given(st.sampled_from(sorted(DEMOSAICERS)), st.sampled_from(BAYER_PHASES), st.floats(-0.01, 0.01))
def test_demosaicing_restores_a_coloured_ramp(name, cfa, slope):
    rows, columns = np.mgrid[:16, :18]
    truth = np.float32(np.array([0.7, 0.5, 0.3])[:, None, None] + slope * rows + 0.004 * columns)
    masks = colour_masks(cfa, (16, 18))
    found = DEMOSAICERS[name]((truth * masks).sum(0), masks)
    np.testing.assert_allclose(found[:, 3:-3, 3:-3], truth[:, 3:-3, 3:-3], atol=1e-5)


def test_only_edge_directed_demosaicing_keeps_a_grey_edge_grey():
    edge, masks = np.tile(np.float32(np.arange(16) > 7), (16, 1)), colour_masks("RGGB", (16, 16))
    assert np.abs(DEMOSAICERS["edge_directed"](edge, masks) - edge).max() < 1e-3
    assert np.abs(DEMOSAICERS["bilinear"](edge, masks) - edge).max() == 0.5


@given(st.integers(0, 1000))
def test_the_pipeline_balances_grey_and_applies_its_gamma(seed):
    rng = np.random.default_rng(seed)
    model, pipeline = random_camera_model(rng, (32, 32)), replace(random_pipeline(rng), gamma=2, contrast=0)
    raw = expose(rng, random_sensor(rng, model), apply_filters(model, np.full((3, 32, 32), 0.25, np.float32)))
    decoded = decode_image(encode_jpeg(develop(raw, model, pipeline), pipeline.quality, pipeline.subsampling))
    np.testing.assert_allclose(decoded.mean((0, 1)), 119, atol=2.5)  # 255 (√.255 − √.005) / (√1.005 − √.005)


def test_the_command_writes_dngs_that_rawpy_opens(tmp_path):
    arguments = ["--cameras", "4", "--photos", "4", "--size", "49", "--burst", "3", "--flats", "1"]
    assert main(["simulate", "--out", str(tmp_path), *arguments]) == 0
    entries = list_photos(tmp_path / "manifest.csv")
    assert len(entries) == 20
    assert {entry.path for entry in entries} == {entry.path for entry in list_photos(tmp_path)}
    assert sum(entry.flat for entry in entries) == 4
    assert len({entry.burst for entry in entries}) == 12
    assert {entry.burst for entry in list_photos(tmp_path)} == {entry.burst for entry in entries}
    assert [entry.camera_model for entry in entries[::5]] == 2 * ["model_000"] + 2 * ["model_001"]
    assert [read_photo(entry.path).cfa is None for entry in entries[::5]] == [False, False, True, True]
    with rawpy.imread(str(entries[0].path)) as raw:
        assert raw.raw_image_visible.shape == (49, 49)
        assert raw.black_level_per_channel[0] < raw.raw_image_visible.min() < raw.white_level
        assert raw.postprocess().shape == (49, 49, 3)


def test_the_seed_decides_the_photos(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        simulate(tmp_path / name, cameras=2, photos=2, size=32, seed=seed)
    a, b, c = (contents(tmp_path / name) for name in "abc")
    assert a == b
    assert all(a[path] != c[path] for path in a if path.suffix == ".dng")


def test_jpegs_of_a_folder_of_scenes(tmp_path):
    (tmp_path / "scenes").mkdir()
    Image.new("RGB", (20, 30), (200, 40, 40)).save(tmp_path / "scenes/red.png")
    manifest = simulate(
        tmp_path / "out", cameras=1, photos=2, size=40, format="jpeg", scenes=tmp_path / "scenes"
    )
    for photo in (read_photo(entry.path) for entry in list_photos(manifest)):
        red, green, blue = photo.pixels.mean((0, 1))
        assert photo.kind == "processed"
        assert red > 2 * max(green, blue)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 8}, "size is 8"),
        ({"size": 10**6}, "size is 1000000"),
        ({"seed": -1}, "seed is -1"),
        ({"cameras": 0}, "cameras is 0"),
        ({"camera_models": 3}, "cannot be of 3 models"),
        ({"format": "gif"}, "format is 'gif'"),
        ({"scenes": "nowhere"}, "no scene images"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        simulate(tmp_path / "out", **{"cameras": 2, "photos": 1, "size": 32, **change})
    assert not (tmp_path / "out").exists()


def test_a_damaged_scene_is_named(tmp_path):
    (tmp_path / "broken.jpg").write_bytes(b"\xff\xd8 not really")
    with pytest.raises(InputError, match=r"broken\.jpg: cannot be read"):
        simulate(tmp_path / "out", cameras=1, photos=1, size=32, scenes=tmp_path)


def test_other_files_are_never_overwritten(tmp_path):
    (tmp_path / "manifest.csv").write_text("mine")
    with pytest.raises(InputError, match="not a necf simulation"):
        simulate(tmp_path, cameras=1, photos=1, size=32)
    assert (tmp_path / "manifest.csv").read_text() == "mine"


def test_a_version_1_folder_is_completed_but_not_mixed_with_another(tmp_path, fixtures):
    folder = shutil.copytree(fixtures / "simulation-v1", tmp_path / "photos")
    with pytest.raises(InputError, match="with photos 2, not 1"):
        simulate(folder, cameras=1, photos=1, size=32)
    assert len(list_photos(simulate(folder, cameras=1, photos=2, size=32))) == 2
    assert json.loads((folder / "simulation.json").read_text())["version"] == 1


def identities(folder):
    """A file that was written again has another inode, even with the same content."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): (path.read_bytes(), path.stat().st_ino) for path in files}


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_released_folder_is_left_as_it_is_by_any_later_simulator(tmp_path, fixtures, monkeypatch, release):
    folder = shutil.copytree(fixtures / f"release-{release}" / "simulation", tmp_path / "photos")
    monkeypatch.setattr("necf_jax.simulator.simulate.SCENE_STREAM", 99)
    before = identities(folder)
    assert len(list_photos(simulate(folder, cameras=2, photos=2, size=32))) == 4
    assert identities(folder) == before

    (folder / "camera_001" / "scene_0001.dng").unlink()
    before = identities(folder)
    with pytest.raises(InputError, match=r"scene_0000\.dng: is not the photo that this simulator makes"):
        simulate(folder, cameras=2, photos=2, size=32)
    assert identities(folder) == before


def test_an_interrupted_folder_gets_only_the_photos_that_it_lacks(tmp_path):
    options = {"cameras": 2, "photos": 3, "size": 32, "burst": 2, "flats": 1}
    simulate(tmp_path, **options)
    whole = contents(tmp_path)
    (tmp_path / "manifest.csv").unlink()
    (tmp_path / "camera_000" / "burst_0000" / "scene_0001.dng").unlink()
    shutil.rmtree(tmp_path / "camera_001")
    kept = identities(tmp_path)
    (tmp_path / "camera_000" / "burst_0000" / "scene_0001.dng").touch()  # As a power cut leaves it.
    simulate(tmp_path, **options)
    assert kept.items() <= identities(tmp_path).items()
    assert contents(tmp_path) == whole
