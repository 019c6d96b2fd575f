import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from photo_files import read_photo
from scipy import ndimage

import necf_jax
from necf_jax import InputError, ops
from necf_jax.simulator.batches import wide_camera_model
from necf_jax.simulator.capture import merge_frames, shift_mosaics
from necf_jax.simulator.phone import denoise, flattening_gains, random_phone
from necf_jax.simulator.sensor import collect, coupling_for, random_camera_model, random_sensor

SIDE = 256
EVEN = np.full((SIDE, SIDE), 2000, np.float32)


def sensor_with(**changes):
    rng = np.random.default_rng(0)
    plain = {"pattern": 0 * EVEN, "dark_noise": 0.0, "row_noise": 0.0, "hot_share": 0.0, "prnu_coupling": 0.0}
    model = replace(
        random_camera_model(rng, EVEN.shape), read_noise=2.0, prnu_strength=0.01, **plain | changes
    )
    return random_sensor(rng, model)


def neighbours(k):
    return np.mean(k[1:] * k[:-1]) / k.var(), np.mean(k[:, 1:] * k[:, :-1]) / k.var()


@pytest.mark.parametrize("correlation", [-0.25, 0.0, 0.25])
def test_neighbours_correlate_as_asked(correlation):
    k = sensor_with(prnu_coupling=coupling_for(correlation)).prnu
    np.testing.assert_allclose(neighbours(k), correlation, atol=0.015)


def test_training_sensors_span_both_signs_of_correlation():
    rng = np.random.default_rng(0)
    found = [neighbours(random_sensor(rng, wide_camera_model(rng, 96, mono=True)).prnu)[0] for _ in range(60)]
    assert -0.29 < min(found) < -0.2 < 0.2 < max(found) < 0.29


def test_binning_averages_four_photosites():
    # Of the four photosites of one pixel and the four of the next, two pairs touch.
    coupling = coupling_for(0.2)
    second = coupling**2 / (1 + 2 * coupling**2)
    k = sensor_with(prnu_coupling=coupling, binning=2).prnu
    np.testing.assert_allclose(neighbours(k), (0.2 + 2 * second) / (2 + 2 * 0.2), atol=0.015)


def test_the_expected_pattern_is_the_regression_of_k_on_the_noise():
    sensor = sensor_with()
    expected = collect(np.random.default_rng(1), sensor, EVEN).expected_prnu()
    share = 20**2 / (20**2 + 2000 + 2**2)  # K adds 20 electrons, beside shot and read noise.
    assert np.mean(expected * sensor.prnu / 0.01) == pytest.approx(share, rel=0.03)
    assert expected.var() == pytest.approx(share, rel=0.03)


def test_a_shift_keeps_each_colour_to_itself():
    mosaic = np.zeros((8, 8), np.float32)
    mosaic[2, 3] = 8
    moved = shift_mosaics(mosaic, 2, -0.5)
    assert (moved[4, 3], moved[4, 1], moved.sum()) == (6, 2, 8)


@pytest.mark.parametrize(("shake", "kept"), [(0.0, 1.0), (40.0, 0.25)])
def test_merging_averages_the_noise_and_a_shaking_hand_the_pattern_too(shake, kept):
    sensor = sensor_with()
    electrons, expected = merge_frames(np.random.default_rng(1), sensor, EVEN, 4, shake)
    k = sensor.prnu / 0.01
    assert np.mean((electrons - EVEN) * k) == pytest.approx(20 * kept, rel=0.06)
    assert np.mean(expected * k) == pytest.approx(expected.var(), rel=0.1)
    if not shake:
        assert np.std(electrons - EVEN - 20 * k) == pytest.approx(2004**0.5 / 2, rel=0.02)


@pytest.mark.parametrize("bilateral", [False, True])
def test_denoising_removes_noise_and_keeps_an_edge(bilateral):
    rng = np.random.default_rng(0)
    phone = replace(random_phone(rng), bilateral=bilateral, denoising=4.0, kept=(0.1, 0.1, 0.1))
    scene = np.where(np.arange(64) < 32, 0.1, 0.4) * np.ones((64, 1))
    result = denoise(scene + rng.normal(0, 0.004, scene.shape), np.full(scene.shape, 0.006), phone)
    assert result[:, 12:20].std() < 0.001
    assert np.mean(result[:, 32] - result[:, 31]) > 0.29


def test_tone_mapping_flattens_broad_light_and_not_detail():
    brightness = (
        np.where(np.arange(200) < 100, 0.04, 0.64) * (1 + 0.1 * (-1) ** np.arange(200)) * np.ones((8, 1))
    )
    mapped = (brightness * flattening_gains(brightness, 0.5))[0]
    assert mapped[150] / mapped[50] == pytest.approx(16**0.5, rel=0.01)
    assert mapped[50] / mapped[51] == pytest.approx(1.1 / 0.9, rel=0.01)


@pytest.mark.parametrize(
    ("options", "suffix", "side"),
    [({"format": "heic"}, ".heic", 256), ({"format": "heic", "web_size": 192}, ".jpg", 192)],
)
def test_simulated_phones_and_web_copies_are_read_and_leave_their_own_trace(tmp_path, options, suffix, side):
    def details(name, suffix, reach, **options):
        necf_jax.simulate(
            tmp_path / name, cameras=2, photos=1, flats=12, size=SIDE, phones=side == SIDE, **options
        )
        photos = [read_photo(path).normalised() for path in sorted(tmp_path.glob(f"{name}/*/flat*{suffix}"))]
        sums = np.stack([np.atleast_3d(photo).mean(-1) for photo in photos]).reshape(
            2, 12, *photos[0].shape[:2]
        )
        detail = ops.zero_mean(sums.sum(1) - ndimage.uniform_filter(sums.sum(1), (1, reach, reach)))
        return np.asarray(jax.image.resize(detail, (2, side, side), "linear")).reshape(2, -1)

    # The raw files of the same seed are of the same two sensors.
    ncc = np.corrcoef(details("raw", ".dng", 6), details("photos", suffix, 7, **options))[:2, 2:]
    assert np.diag(ncc).min() > 3.5 / side > np.abs(ncc[[0, 1], [1, 0]]).max()  # Chance is about 1 / side.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phones": True, "size": 65}, "an even one"),
        ({"web_size": 32}, "no raw files"),
        ({"web_size": 128, "format": "jpeg"}, "32 to 64 pixels"),
        ({"correlation": 0.9}, "-0.7 to 0.7"),
        ({"correlation": float("nan")}, "-0.7 to 0.7"),
        ({"format": "heic"}, "the heic extra"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, monkeypatch, options, message):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(InputError, match=message):
        necf_jax.simulate(tmp_path / "out", **{"cameras": 1, "photos": 1, "size": 64} | options)
    assert not (tmp_path / "out").exists()
