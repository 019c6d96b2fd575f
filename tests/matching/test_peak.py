import numpy as np
import pytest
from gallery_photos import SIDE, capture, pattern
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from necf_jax import Gallery, ops
from necf_jax.matching.peak import measure_peak, overlay_of, plain_and_sharp_pce

pytestmark = pytest.mark.numerical


def noise(seed, shape):
    return pattern(seed, shape).astype(np.float32)


@given(seed=st.integers(0, 99), shape=st.sampled_from([(64, 96), (65, 47)]), share=st.floats(-0.3, 0.3))
def test_the_pce_is_that_of_the_full_correlation(seed, shape, share):
    a = noise(seed, shape)
    b = share * a + noise(seed + 100, shape)
    assert measure_peak(a, b, raw=True).pce == pytest.approx(float(ops.pce(a, b)), rel=2e-3, abs=1e-2)


def test_a_profile_names_each_stage():
    text = plain_and_sharp_pce.lower(noise(0, (32, 32)), noise(1, (32, 32)), 1.0, 4).as_text(debug_info=True)
    for stage in ("cross_spectrum", "correlation_energy", "peak_to_energy"):
        assert f"/{stage}/" in text


@pytest.mark.parametrize("share", [0.01, 0.05, 1])
def test_a_sensors_match_counts_in_full(share):
    a = noise(0, (512, 512))
    peak = measure_peak(a, share * a + noise(1, a.shape), raw=False)
    assert peak.z_score**2 == pytest.approx(peak.pce, rel=0.01)


def test_a_smoothed_sensor_pattern_counts_and_a_blurred_scene_does_not():
    for blur, counts in ((0.6, True), (2.5, False)):
        common = gaussian_filter(noise(0, (512, 512)), blur)
        a, b = (0.3 * common / common.std() + noise(seed, common.shape) for seed in (1, 2))
        peak = measure_peak(a, b, raw=False)
        assert peak.pce > 500
        assert (peak.sharp_pce is None) == counts


def test_chance_makes_no_overlay_in_a_phones_frame():
    assert not overlay_of(noise(0, (3024, 4032)), noise(1, (3024, 4032))).any()


def marked(sensor, shot, places):
    pixels, mark = capture(sensor, shot), pattern(50, (SIDE, SIDE)) > 0
    for place in places:
        pixels[place][mark[place]] = 60000
    return pixels


@pytest.mark.parametrize(
    "places",
    [[np.s_[92:120, 84:120]], [np.s_[108:120, 10:118]], [np.s_[10:24, 10:24], np.s_[70:84, 90:104]]],
    ids=["logo", "caption", "two marks"],
)
def test_an_overlay_matches_no_stranger_and_hides_no_match(tmp_path, places):
    gallery = Gallery(tmp_path / "g", "wavelet")
    for sensor in (0, 1):
        gallery.enroll([marked(sensor, shot, places) for shot in range(3)], f"s{sensor}")
    stranger, own = (gallery.identify(marked(sensor, 9, places)) for sensor in (7, 1))
    assert (stranger.camera, own.camera) == (None, "s1")
    assert "overlay" in " ".join(stranger.warnings)
    assert "also matches" not in " ".join(own.warnings)
