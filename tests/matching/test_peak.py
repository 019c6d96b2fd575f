import numpy as np
import pytest
from gallery_photos import pattern
from hypothesis import given
from hypothesis import strategies as st

from necf_jax import ops
from necf_jax.accelerators import references
from necf_jax.matching import peak
from necf_jax.matching.peak import aligned_pce, correlation_sums, measure_peak, pce_from

pytestmark = pytest.mark.numerical


def noise(seed, shape):
    return pattern(seed, shape).astype(np.float32)


@given(seed=st.integers(0, 99), shape=st.sampled_from([(64, 96), (65, 47)]), share=st.floats(-0.3, 0.3))
def test_the_pce_is_that_of_the_full_correlation(seed, shape, share):
    a = noise(seed, shape)
    b = share * a + noise(seed + 100, shape)
    found = measure_peak(a, b).pce, pce_from([correlation_sums(a, b, 0)], a.size)
    assert found == pytest.approx([float(ops.pce(a, b))] * 2, rel=2e-3, abs=1e-2)


def test_a_device_leaves_out_the_same_border_as_the_host():
    a, b = noise(0, (64, 96)), noise(1, (64, 96))
    assert pce_from([correlation_sums(a, a + b, 8)], a.size) == pytest.approx(
        aligned_pce(a, a + b, 8), rel=1e-4
    )


def test_the_nyquist_column_counts_once_where_its_frequency_rounds_below_a_half():
    assert np.fft.rfftfreq(98)[-1] < 0.5
    a, b = noise(0, (40, 98)), noise(1, (40, 98))
    assert aligned_pce(a, a + b, 0) == pytest.approx(float(ops.pce(a, a + b)), rel=1e-4)


@given(st.tuples(st.integers(24, 70), st.integers(24, 99)), st.sampled_from([0, 4]), st.integers(0, 9))
def test_the_host_gives_the_pce_of_the_padded_pair_from_parts_of_its_spectra(shape, border, more):
    a = noise(0, shape)
    b = 0.2 * a + noise(1, shape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(peak, "MOST_FREQUENCIES", 600)
        found = aligned_pce(a, b, border, (shape[0] + more, shape[1] + more))
    a = np.pad(a[border : shape[0] - border, border : shape[1] - border], border)
    assert found == pytest.approx(references.pce(np.pad(a, (0, more)), np.pad(b, (0, more))), rel=1e-3)


def test_a_profile_names_each_stage():
    text = correlation_sums.lower(noise(0, (32, 32)), noise(1, (32, 32)), 4).as_text(debug_info=True)
    for stage in ("cross_spectrum", "correlation_energy", "peak_to_energy"):
        assert f"/{stage}/" in text
