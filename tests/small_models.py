"""Small networks with seeded weights, in which no weight has its neutral value."""

import jax
import numpy as np

from necf_jax.models.dncnn import DnCNN
from necf_jax.models.model import Model


def small_model(seed=0, **options):
    network = DnCNN(**{"depth": 3, "width": 8, **options})
    shapes = jax.eval_shape(network.init, jax.random.key(0), np.zeros((1, 8, 8, 1), np.float32))
    rng = np.random.default_rng(seed)

    def draw(path, leaf):
        values = rng.normal(0, 0.2, leaf.shape).astype(np.float32)
        return np.exp(values) if path[-1].key.startswith(("variance", "gain")) else values

    return Model(network, jax.tree.map_with_path(draw, shapes))
