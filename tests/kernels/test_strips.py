"""A U-Net in strips against the same U-Net written with XLA's convolution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax.kernels import strips
from necf_jax.ops import convolution
from necf_jax.ops.convolution import conv_stack_xla

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def strips_for_small_images(monkeypatch):
    monkeypatch.setattr(strips, "STRIPS_FROM", 0)


def u_net(weights, layers, x, side):
    """Its sums are not zero outside the image, where each stack must still see zeros."""
    side_again = layers.saved(side)
    fine = 1 + layers.stack(x + 1, *weights[0])
    fine_again = layers.saved(fine)
    coarse = layers.stack(layers.pooled(fine), *weights[1])
    return layers.stack(layers.merged(fine_again, coarse + 1), *weights[2]) * side_again()


def plainly(weights, x, side):
    fine = 1 + conv_stack_xla(x + 1, *weights[0])
    batch, height, width, channels = fine.shape
    pooled = fine.reshape(batch, height // 2, 2, width // 2, 2, channels).mean((2, 4))
    coarse = 1 + conv_stack_xla(pooled, *weights[1])
    return conv_stack_xla(fine + coarse.repeat(2, 1).repeat(2, 2), *weights[2]) * side


def drawn(shape, depths):
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.standard_normal(shape, np.float32)

    weights = [([normal(3, 3, 3, 3) / 4 for _ in range(n)], [normal(3) for _ in range(n)]) for n in depths]
    return weights, normal(*shape, 3), normal(*shape, 1)


def in_strips(weights, *inputs):
    return convolution.run_unet(u_net, inputs, weights)


@pytest.mark.parametrize(
    ("shape", "depths"), [((1, 24, 16), (2, 1, 1)), ((2, 10, 22), (2, 2, 2)), ((1, 2, 2), (4, 3, 1))]
)
def test_strips_give_the_whole_images_result(shape, depths):
    arguments = drawn(shape, depths)
    assert "while" in jax.jit(in_strips).lower(*arguments).as_text()
    np.testing.assert_allclose(jax.jit(in_strips)(*arguments), plainly(*arguments), atol=2e-4)


def test_a_sharded_batch_gives_the_same_result_and_gradients():
    weights, *inputs = drawn((2, 8, 8), (2, 1, 1))
    rows = NamedSharding(jax.make_mesh((2,), ("data",), devices=jax.devices()[:2]), P("data"))
    sharded = jax.device_put(inputs, rows)
    np.testing.assert_allclose(jax.jit(in_strips)(weights, *sharded), plainly(weights, *inputs), atol=2e-4)
    found, expected = (
        jax.jit(jax.grad(lambda weights, *x, f=f: jnp.sin(f(weights, *x)).mean()))(weights, *given)
        for f, given in ((in_strips, sharded), (plainly, inputs))
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-4), found, expected)


def test_strips_work_under_vmap_inside_shard_map():
    weights, *inputs = drawn((2, 8, 8), (2, 1, 1))
    each = jax.vmap(lambda *one: in_strips(weights, *(x[None] for x in one))[0])
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("data",))
    found = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=P("data"), out_specs=P("data")))(*inputs)
    np.testing.assert_allclose(found, plainly(weights, *inputs), atol=2e-4)


def test_pooling_across_two_strips_is_refused():
    with pytest.raises(NotImplementedError, match="even number of layers"):
        jax.eval_shape(in_strips, *drawn((1, 8, 8), (1, 1, 1)))
