import jax
import numpy as np
import pytest
from sensor_photos import corrcoef

from necf_jax.evaluation import gram as gram_module
from necf_jax.evaluation.gram import Gram, Part, Similarity
from necf_jax.extraction.batches import by_row
from necf_jax.runtime.devices import data_mesh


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
