import numpy as np
import pytest

from necf_jax.kernels import hamming
from necf_jax.ops import bit_correlation, pack_signs

pytestmark = pytest.mark.numerical


@pytest.mark.parametrize(("vector_count", "length"), [(True, 2051), (False, 3075)])
def test_the_cores_count_exactly_with_either_kind_of_cpu(monkeypatch, vector_count, length):
    """Each kind has its own length, or it would get the other's compiled program."""
    monkeypatch.setattr(hamming, "_has_vector_count", lambda: vector_count)
    monkeypatch.setattr(hamming, "FEW_BYTE_PAIRS", 0)
    monkeypatch.setattr(hamming, "CPU_TILE", 16)
    signs = np.sign(np.random.default_rng(0).normal(size=(57, length)))
    packed, expected = pack_signs(signs), signs @ signs.T / length
    np.testing.assert_allclose(bit_correlation(packed, length=length), expected, atol=2e-7)
    apart = bit_correlation(packed[:20], packed[20:], length=length)
    np.testing.assert_allclose(apart, expected[:20, 20:], atol=2e-7)
