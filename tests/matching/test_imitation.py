"""Made-up fingerprints, in which the sensor's part and the imitation's are both known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from necf_jax.matching import imitation
from necf_jax.matching.cells import cells_of, overlay_cells
from necf_jax.matching.imitation import imitation_in
from necf_jax.matching.peak import measure_peak
from necf_jax.matching.repeats import repetition_in, shares_repeats
from necf_jax.matching.spectra import Spectra

SIDE = 384
ROWS, COLUMNS = np.indices((SIDE, SIDE))
RADIUS = np.hypot(ROWS - 150, COLUMNS - 170)


def noise(seed, blur=0.0, shape=(SIDE, SIDE)):
    x = gaussian_filter(np.random.default_rng([3, seed]).standard_normal(shape), blur)
    return np.float32(x / x.std())


def pair(shared, sensor=0.0, seed=0):
    """Two fingerprints, whose z-score from the sensor alone is about SIDE × sensor² / (1 + sensor²)."""
    return [np.float32(noise(seed + n) + sensor * noise(seed + 9) + shared) for n in (1, 2)]


def strokes():
    rng, mark = np.random.default_rng(0), np.zeros((SIDE, SIDE))
    for row, column in rng.integers(0, SIDE - 12, (500, 2)):
        mark[row + np.arange(12), column + np.arange(12)] = 1.2 * rng.choice([-1, 1])
    return mark


IMITATIONS = {
    "logo": ("overlay", 3 * noise(5) * (RADIUS < 25)),
    "template": ("overlay", 3 * noise(5) * (RADIUS > 110)),
    "rings": ("lattice", 0.35 * np.sin(RADIUS * 1.3)),
    "grid": ("pixels", 4.0 * (ROWS % 16 == 4) * (COLUMNS % 16 == 3) * np.sign(noise(5))),
    "texture": ("content", 0.3 * noise(5, 2.5)),
    "strokes": (None, strokes()),
}


@pytest.mark.parametrize("name", IMITATIONS)
def test_an_imitation_is_named_and_does_not_count(name):
    cause, shared = IMITATIONS[name]
    peak = measure_peak(*pair(shared))
    assert peak.pce > 150
    assert peak.z_score < 3.5
    assert cause in (None, peak.imitation.cause)


@pytest.mark.parametrize("name", [name for name in IMITATIONS if name != "texture"])
def test_a_sensor_still_counts_under_an_imitation(name):
    assert measure_peak(*pair(IMITATIONS[name][1], sensor=0.35)).z_score > 12


@pytest.mark.parametrize("name", IMITATIONS)
def test_a_large_pair_is_judged_alike_in_pieces(monkeypatch, name):
    monkeypatch.setattr(imitation, "LARGE_PIXELS", 0)
    monkeypatch.setattr(imitation, "PIECE_SIDE", SIDE // 2)
    peak = measure_peak(*pair(IMITATIONS[name][1]))
    assert peak.z_score < 3.5
    assert peak.imitation.left_out.shape == (SIDE // 8, SIDE // 8)
    assert name == "texture" or measure_peak(*pair(IMITATIONS[name][1], sensor=0.35)).z_score > 10
    assert measure_peak(*pair(0, sensor=0.35), border=8).imitation is None


def test_chance_makes_no_overlay_in_a_phones_frame():
    cells = cells_of(noise(0, shape=(3024, 4032)), noise(1, shape=(3024, 4032)))
    assert not overlay_cells(cells, 0.5).any()


def test_an_opaque_overlay_costs_only_what_it_hides():
    a, b = pair(0, sensor=0.25)
    for x in (a, b):
        x[: SIDE // 4] = noise(5)[: SIDE // 4]
    visible = np.s_[SIDE // 4 :]
    assert measure_peak(a, b).z_score == pytest.approx(measure_peak(a[visible], b[visible]).z_score, rel=0.12)


def test_a_sensor_counts_where_a_third_of_the_frame_was_pasted_in():
    a, b = pair(0, sensor=0.8)
    a[:, : SIDE // 3] = noise(20)[:, : SIDE // 3]
    assert measure_peak(a, b).imitation is None


@settings(max_examples=20)
@given(
    seed=st.integers(0, 999),
    sensor=st.floats(0.2, 3),
    blur=st.sampled_from([0, 0.4]),
    shape=st.sampled_from([(200, 264), (131, 157)]),
)
def test_a_sensors_match_counts_in_full(seed, sensor, blur, shape):
    a, b = (noise(seed + n, 0, shape) + sensor * noise(seed + 9, blur, shape) for n in (1, 2))
    peak = measure_peak(a, b, border=8)
    assert peak.sensor_pce == peak.pce


def test_a_phones_smooth_pattern_counts_in_a_crop_of_its_large_frame():
    a, b = (gaussian_filter(x, 1) for x in pair(0.15 * noise(5, 1)))
    assert measure_peak(a, b).imitation.cause == "content"
    assert measure_peak(a, b, frame=12e6).imitation is None


def test_an_enlarged_texture_does_not_count_in_a_large_frame():
    peak = measure_peak(*pair(0.2 * noise(5, 1.2)), frame=12e6)
    assert peak.pce > 150
    assert (peak.imitation.cause, peak.z_score) == ("content", 0)


def test_what_is_left_of_unrelated_photos_is_no_more_than_standard_normal():
    shared = IMITATIONS["logo"][1] + IMITATIONS["grid"][1]
    z_scores = np.array([imitation_in(*pair(shared, seed=10 * n)).z_score for n in range(1, 25)])
    assert np.mean(z_scores**2) < 1  # Negative ones count as 0, so a standard normal gives a half.


def test_photos_that_are_blank_in_the_same_places_get_no_advantage():
    a, b = (x * (RADIUS < 70) for x in pair(0, sensor=0.3))
    expected = np.vdot(a, b) / np.sqrt(np.vdot(a * a, b * b))
    peak = measure_peak(a, b)
    assert peak.pce > 5 * expected**2
    assert peak.z_score == pytest.approx(expected, rel=0.1)


@settings(max_examples=25)
@given(
    shape=st.tuples(st.integers(8, 80), st.integers(8, 80)),
    border=st.sampled_from([0, 2]),
    blank=st.floats(0, 1),
    alike=st.sampled_from([0.1, 1, 1e3]),
)
def test_any_size_and_any_blank_part_give_a_finite_score(shape, border, blank, alike):
    a, b = (noise(n, shape=shape) + np.float32(alike) * noise(3, shape=shape) for n in (1, 2))
    a[: round(blank * shape[0])] = 0
    found = imitation_in(a, b, border=border)
    assert found is None or 0 <= found.z_score < np.inf


def test_the_spectrum_gives_the_variance_of_a_product_by_chance():
    pairs = [(noise(n, 0.8, (72, 88)), noise(n + 500, 0.8, (72, 88))) for n in range(300)]
    z_scores = [np.vdot(a, b) / np.sqrt(Spectra(a, b).variance) for a, b in pairs]
    assert np.std(z_scores) == pytest.approx(1, abs=0.12)


def test_a_tiled_pattern_repeats_and_a_sensors_does_not():
    sensor, tiled = noise(0), np.tile(noise(1, shape=(64, 64)), (6, 6))
    assert repetition_in(sensor) == 0
    assert repetition_in(sensor + 0.5 * tiled) == pytest.approx(0.25 / 1.25, abs=0.02)
    assert shares_repeats(noise(2) + 0.1 * tiled, sensor + 0.5 * tiled)
    assert not shares_repeats(noise(2) + sensor, sensor + 0.5 * tiled)


@pytest.mark.parametrize("period", [8, 12, 16, 32])
def test_a_faint_grid_is_found_by_its_places_and_a_sensor_under_it_still_counts(period):
    first, second, pattern, grid = np.random.default_rng(0).standard_normal((4, 384, 384), np.float32)
    grid *= (np.indices(grid.shape) % period == 3).all(0) * np.float32(period / 8)  # No peaks: it is random.
    pair = imitation._Pair.of(first + grid, second + grid, 0, 0)
    found = imitation._on_grid(pair)
    assert pair.z_score > 4 and found.cause == "lattice" and found.z_score < 2.5
    assert (
        imitation._on_grid(imitation._Pair.of(first + grid + pattern / 2, second + grid + pattern / 2, 0, 0))
        is None
    )


def test_scattered_pixels_are_left_out_even_if_they_look_more_like_edges():
    rng = np.random.default_rng(0)
    first, second = rng.standard_normal((2, SIDE, SIDE), np.float32)
    shared = rng.choice(np.float32([-5, 5]), (SIDE, SIDE)) * (rng.random((SIDE, SIDE)) < 1 / 32)
    pair = imitation._Pair.of(first - shared, second - shared, 0, 0)
    assert pair.z_score > 100 and pair.plain_part({"pixels": 25, "edges": 30}, 2)[0] < 3
