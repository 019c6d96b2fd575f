import hashlib
import itertools
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy import ndimage

from necf_jax.provenance.key.polar import _ListDecoder, crc, design_code, list_decode, transform
from necf_jax.provenance.key.sketch import (
    BANDS,
    join_bands,
    largest,
    make_sketch,
    mean_magnitude,
    parse_sketch,
    project,
    recovery_threshold,
    whitened_bands,
)

SECRET = bytes(range(16))


def test_transform_is_the_kronecker_power():
    matrix = reduce(np.kron, [np.array([[1, 0], [1, 1]])] * 5)
    assert np.array_equal(transform(np.eye(32, dtype=bool)), matrix)


def test_crc_has_the_published_check_value():
    assert crc(b"123456789") == bytes.fromhex("29b1")


@pytest.mark.parametrize("length", [1024, 32768])
def test_design_obeys_the_partial_order_of_polar_channels(length):
    positions = set(design_code(length).positions)
    assert len(positions) == 144
    assert all(place | 1 << bit in positions for place in positions for bit in range(length.bit_length() - 1))


def test_an_unbounded_list_ranks_codewords_by_their_exact_probability():
    rng, free = np.random.default_rng(0), np.isin(np.arange(16), [6, 7, 11, 13, 14, 15])
    ratios = rng.normal(size=16).astype(np.float32)
    decoder = _ListDecoder(64)
    codewords, _ = decoder.extend(ratios[None], free)
    inputs = np.zeros((64, 16), bool)
    inputs[:, free] = list(itertools.product([0, 1], repeat=6))
    assert {word.tobytes() for word in codewords} == {word.tobytes() for word in transform(inputs)}
    exact = np.logaddexp(0, np.where(codewords, ratios, -ratios)).sum(axis=1)
    np.testing.assert_allclose(decoder.costs, exact, rtol=1e-4)


@settings(max_examples=10)
@given(strategies.binary(min_size=16, max_size=16), strategies.sampled_from([0.2, 5, 1e4]))
def test_a_clean_codeword_decodes_first_at_any_confidence(secret, scale):
    code = design_code(2048)
    assert list_decode(code, np.where(code.encode(secret), -scale, scale), 8)[0] == secret


def test_the_list_and_soft_values_both_matter():
    rng, code = np.random.default_rng(0), design_code(2048)
    amplitude = np.sqrt(270 / 2048)
    received = amplitude * np.where(code.encode(SECRET), -1, 1) + rng.normal(size=(20, 2048))

    def successes(words, list_size):
        return sum(SECRET in list_decode(code, 2 * amplitude * word, list_size) for word in words)

    assert successes(received, 256) >= 17
    assert successes(received, 1) <= 8
    assert successes(np.sign(received), 256) <= 8


def test_projection_is_the_written_formula():
    vector, seed = np.random.default_rng(0).normal(size=21), bytes(32)
    bits = f"{int.from_bytes(hashlib.shake_256(b'necf projection' + seed).digest(3)):024b}"[:21]
    cosines = np.cos(np.pi * np.arange(21)[:, None] * (np.arange(21) + 0.5) / 21)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    expected = cosines @ (vector * [1 - 2 * int(bit) for bit in bits]) / np.sqrt(np.mean(vector**2))
    np.testing.assert_allclose(project(vector, seed), expected, atol=1e-9)


def test_the_largest_projections_have_their_expected_magnitude():
    values = np.random.default_rng(0).normal(size=100_000)
    kept = largest(values, 8192)
    assert np.abs(values[kept]).min() >= np.abs(values[~kept]).max()
    assert np.abs(values[kept]).mean() == pytest.approx(mean_magnitude(8192, len(values)), rel=0.01)


@pytest.mark.parametrize(("relative", "recovers"), [(1.6, True), (0.5, False), (-1.6, False)])
def test_recovery_happens_above_the_threshold_only(relative, recovers):
    enrolled, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    sketch = parse_sketch(make_sketch(enrolled, SECRET, 4096).record(), 20_000)
    share = relative * recovery_threshold(4096, 20_000)
    reading = share * enrolled + np.sqrt(1 - share**2) * noise
    assert (SECRET in sketch.candidates(reading)) == recovers
    assert sketch.correlation(reading, SECRET) == pytest.approx(share, abs=0.04)


def test_whitening_removes_colour_and_ignores_row_and_column_patterns():
    rng = np.random.default_rng(0)
    pattern = ndimage.gaussian_filter(rng.normal(size=(128, 256)), 0.6, mode="wrap")
    bands = whitened_bands(pattern)
    assert sum(map(len, bands)) == 126 * 254
    np.testing.assert_allclose([band.std() for band in bands], 1, atol=0.1)
    striped = pattern + rng.normal(size=256) + rng.normal(size=(128, 1))
    np.testing.assert_allclose(
        join_bands(whitened_bands(striped), range(BANDS)), join_bands(bands, range(BANDS)), atol=1e-2
    )
