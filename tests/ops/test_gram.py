import jax
import numpy as np
import pytest
from sensor_photos import corrcoef

from necf_jax.evaluation import gram as gram_module
from necf_jax.evaluation.gram import Gram, Part, Similarity
from necf_jax.ops.blocks import BlockFilter
from necf_jax.runtime.devices import by_row, data_mesh

pytestmark = pytest.mark.numerical


@pytest.mark.parametrize("seed", range(3))
def test_bands_and_panels_of_any_level_give_the_correlation_of_the_whole(seed, monkeypatch):
    """Rows drift by far more than their noise, which a mean taken from the first band would not bear."""
    rng, mesh = np.random.default_rng(seed), data_mesh(jax.devices()[: seed + 2])
    x = rng.normal(size=(2 * mesh.size, 60, 37)) + 1e3 * rng.normal(size=(2 * mesh.size, 1, 1))
    x[:, :7] += 300 * rng.normal(size=(len(x), 1, 1))
    x = x.astype(np.float32)
    x[1] = 0.1
    monkeypatch.setattr(gram_module, "CPU_BAND_BYTES", 4 * 2 * 37 * 7)
    gram, order = Gram(mesh, Similarity(), (2,)), rng.permutation(len(x))
    sums = gram.start()
    for half in np.split(x, 2, axis=1):
        sums = gram.add(sums, [Part(jax.device_put(half, by_row(mesh)))], half.shape[1:])
    scores = gram.finish(sums, [order])
    varied = np.ix_(order != 1, order != 1)
    np.testing.assert_allclose(scores.matrix[varied], corrcoef(x[order[order != 1]]), atol=2e-6)
    np.testing.assert_array_equal(scores.matrix, scores.matrix.T)
    np.testing.assert_array_equal(scores.blank, order == 1)
    assert not scores.matrix[order == 1].any()
    np.testing.assert_array_equal(scores.checksum, x.view("u4").sum((1, 2), "u4")[order])


@pytest.mark.parametrize(("storage", "blocks_at_a_time"), [("float32", 2), ("float32", 0.5), ("bits", 3)])
def test_a_row_of_blocks_that_is_too_large_is_taken_in_pieces(monkeypatch, storage, blocks_at_a_time):
    rng, mesh = np.random.default_rng(0), data_mesh(jax.devices()[:2])
    x, weights = rng.normal(size=(4, 32, 96)).astype("f4"), rng.random((4, 2, 6), "f4")
    monkeypatch.setattr(gram_module, "CPU_BAND_BYTES", int(4 * 2 * 16 * 16 * blocks_at_a_time))
    gram_module._programs.cache_clear()
    gram = Gram(mesh, Similarity(bits=storage == "bits", blocks=BlockFilter(block=16)), (2,))
    stored, x = (np.packbits(x >= 0, -1), np.sign(x)) if storage == "bits" else (x, x)
    sums = gram.add(gram.start(), [jax.device_put(Part(stored, weights), by_row(mesh))], (32, 96))
    expected = sum(
        np.outer(*[weights[:, i, j]] * 2) * corrcoef(x[:, 16 * i :, 16 * j :][:, :16, :16])
        for i, j in np.ndindex(2, 6)
    )
    np.testing.assert_allclose(gram.finish(sums, [np.arange(4)]).matrix, expected, atol=1e-5)
