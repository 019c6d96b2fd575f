"""A TPU has its own methods for much of a network. Here the CPU runs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from necf_jax import DnCNN, Model
from necf_jax.accelerators import references
from necf_jax.models import Compact, Strided
from necf_jax.models.network import Forward

pytestmark = pytest.mark.slow


@pytest.fixture
def taken(monkeypatch):
    """The TPU's branches that were traced. No other test has these shapes, so none was traced before."""
    branches = []

    def as_on_a_tpu(*arguments, default, tpu=None, **_others):
        tpu = tpu or default
        branches.append(getattr(tpu, "func", tpu).__name__)
        return tpu(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_a_tpu)
    return branches


@pytest.mark.parametrize(
    ("network", "shape", "methods"),
    [
        (
            Compact(depth=2),
            (3, 20, 24, 1),
            {"stack", "mixed", "pooled", "merged", "to_cells_by_slices", "from_cells_by_padding"},
        ),
        (Compact(3, depth=2), (3, 12, 20, 3), {"stack", "mixed", "pooled", "merged"}),
        (
            Strided(depth=2, width=8),
            (3, 24, 32, 1),
            {"stack", "mixed", "pooled", "merged", "to_large_cells_by_product"},
        ),
        (Strided(3, depth=2, width=8), (1, 8, 772, 3), {"stack", "pooled", "from_large_cells_by_product"}),
        (DnCNN(depth=3), (3, 6, 28, 1), {"stack", "to_cells_by_slices", "from_cells_by_padding"}),
    ],
)
def test_they_give_the_plain_networks_residuals(taken, network, shape, methods):
    forward, rng = Forward.of(network), np.random.default_rng(0)
    shapes = jax.eval_shape(network.init, jax.random.key(0), jnp.zeros(shape))
    variables = jax.tree.map(lambda like: rng.normal(0, 0.1, like.shape).astype("f4"), shapes)
    images = rng.uniform(0.3, 0.5, shape).astype("f4")
    expected = references.residuals(Model(network, variables), images)
    np.testing.assert_allclose(jax.jit(forward)(variables, images), expected, atol=1e-4 * abs(expected).max())
    assert methods <= set(taken)


def test_they_give_the_plain_networks_gradients(taken):
    network, images = DnCNN(depth=2, width=8), np.random.default_rng(0).random((3, 6, 20, 1), "f4")
    variables = jax.tree.map(
        lambda like: jnp.cos(np.arange(like.size, dtype="f4")).reshape(like.shape),
        jax.eval_shape(network.init, jax.random.key(0), images),
    )
    flat, unravel = ravel_pytree(variables)
    gradient = jax.jit(jax.grad(lambda flat: network.apply(unravel(flat), images).var()))(flat)
    step = 1e-3 * gradient / np.linalg.norm(gradient)
    ahead, behind = (
        references.residuals(Model(network, unravel(flat + sign * step)), images).var(dtype="f8")
        for sign in (1, -1)
    )
    assert 2 * gradient @ step == pytest.approx(ahead - behind, rel=0.01)
    assert "stack" in taken
