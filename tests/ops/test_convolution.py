import re
from functools import partial

import jax
import jax.numpy as jnp
import ml_dtypes
import numpy as np
import pytest
import reference
from jax.sharding import PartitionSpec as P

from necf_jax import InputError
from necf_jax.kernels import tpu_layout
from necf_jax.kernels.dispatch import cpu_barrier
from necf_jax.ops import conv_stack, depth_to_space, space_to_depth
from necf_jax.ops.convolution import conv_stack_xla
from necf_jax.runtime.devices import DATA_AXIS, data_mesh

pytestmark = pytest.mark.numerical


def case(shape, channels=(6, 2)):
    rng = np.random.default_rng(0)
    sizes = (shape[-1], *channels)
    kernels = [rng.normal(0, 0.3, (3, 3, a, b)).astype("f4") for a, b in zip(sizes, channels, strict=False)]
    return rng.normal(size=shape).astype("f4"), kernels, [rng.normal(size=b).astype("f4") for b in channels]


def plain(x, kernels, biases):
    for index, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
        x = jnp.maximum(x, 0) if index else x
        x = jax.lax.conv_general_dilated(x, kernel, (1, 1), "SAME", None, None, ("NHWC", "HWIO", "NHWC"))
        x += bias
    return x


def gradients(function, *arguments):
    return jax.jit(jax.grad(lambda *a: jnp.sin(function(*a)).sum(), (0, 1, 2)))(*arguments)


def assert_close(ours, theirs, share):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, atol=share * np.abs(b).max())


# In whole tiles; ragged; in several chunks, the last one padded; row by row, ragged and whole.
@pytest.mark.parametrize(
    "shape", [(2, 8, 12, 3), (1, 1, 7, 1), (5, 37, 42, 2), (2, 9, 197, 3), (1, 4, 192, 1)]
)
def test_winograd_equals_the_definition(shape):
    arguments = case(shape)
    assert_close(jax.jit(conv_stack)(*arguments), reference.convolve(*arguments), 1e-5)


@pytest.mark.parametrize("shape", [(2, 8, 12, 3), (5, 37, 42, 2)])
def test_gradients_equal_those_of_autodiff(shape):

    expected = gradients(plain, *case(shape))
    assert_close(gradients(conv_stack, *case(shape)), expected, 1e-4)
    assert_close(gradients(conv_stack_xla, *case(shape)), expected, 1e-5)


def test_weight_gradients_are_summed_over_shards():
    sharded = jax.shard_map(
        conv_stack, mesh=data_mesh(), in_specs=(P(DATA_AXIS), P(), P()), out_specs=P(DATA_AXIS)
    )
    arguments = case((8, 8, 8, 2))
    assert_close(gradients(sharded, *arguments), gradients(conv_stack_xla, *arguments), 1e-4)


def bfloat16(tree):
    return jax.tree.map(lambda a: np.asarray(a).astype(ml_dtypes.bfloat16).astype("f4"), tree)


@pytest.mark.parametrize("shape", [(1, 8, 8, 3), (1, 4, 192, 1)])
def test_the_cpu_rounds_bfloat16_operands_and_sums_as_a_gpu_does(shape):
    x, kernels, (bias,) = case(shape, channels=(4,))
    expected = bfloat16(reference.convolve(*bfloat16((x, kernels)), [0 * bias])) + bias
    ours = conv_stack(x, kernels, [bias], precision="bfloat16")
    assert np.mean(np.abs(ours - expected) < 1e-6) > 0.98  # A sum on the edge may round either way.
    assert_close(ours, expected, 2**-7)
    assert np.abs(ours - reference.convolve(x, kernels, [bias])).max() > 1e-3


@pytest.mark.parametrize("shape", [(1, 8, 8, 3), (1, 4, 192, 1)])
def test_before_a_relu_a_bfloat16_bias_is_added_to_the_unrounded_sum(shape):
    x, (kernel,), (bias,) = case(shape, channels=(4,))
    identity = np.pad(np.eye(4, dtype="f4")[None, None], ((1, 1), (1, 1), (0, 0), (0, 0)))
    expected = bfloat16(np.maximum(reference.convolve(*bfloat16((x, [kernel], [bias]))), 0))
    ours = conv_stack(x, [kernel, identity], [bias, 0 * bias], precision="bfloat16")
    assert np.mean(np.abs(ours - expected) < 1e-4) > 0.98


def test_the_cpu_rounds_bfloat16_gradients_too():
    arguments = case((2, 8, 12, 3), channels=(4,))
    dx, d_kernels, _ = found = gradients(partial(conv_stack, precision="bfloat16"), *arguments)
    assert_close((dx, d_kernels), bfloat16((dx, d_kernels)), 0)
    assert_close(found, gradients(plain, *arguments), 0.03)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_bfloat16_convolutions_have_bfloat16_operands_and_results(platform):
    loss = jax.value_and_grad(lambda *a: jnp.sin(conv_stack(*a, precision="bfloat16")).sum(), (0, 1, 2))
    text = jax.jit(loss).trace(*case((1, 8, 8, 2))).lower(lowering_platforms=(platform,)).as_text()
    types = [
        re.findall(r"x(\w?f\d+)>", line) for line in text.splitlines() if "stablehlo.convolution" in line
    ]
    assert types == [["bf16"] * 3] * 6


# Four columns; two for want of width, and of lanes; and none. An odd last layer is not staggered.
@pytest.mark.parametrize(
    ("width", "channels", "columns", "groups"),
    [
        (8, (6, 2), 4, [2, 2]),
        (6, (6, 3, 2), 2, [2, 2, 3]),
        (8, (64, 2, 3, 2), 2, [2] * 4),
        (7, (6, 2), 1, [3, 3]),
    ],
)
def test_folding_columns_into_channels_changes_no_result(width, channels, columns, groups):
    arguments, shapes = case((2, 3, width, 5), channels=channels), []

    def stack(x, kernels, *rest):
        shapes.append((x.shape, [kernel.shape[1] for kernel in kernels]))
        return conv_stack_xla(x, kernels, *rest)

    assert_close(jax.jit(partial(tpu_layout.stack, stack))(*arguments), reference.convolve(*arguments), 1e-5)
    assert shapes == [((2, 3, width // columns, 5 * columns), groups)]
    assert_close(gradients(partial(tpu_layout.stack, stack), *arguments), gradients(plain, *arguments), 1e-4)


@pytest.mark.parametrize(("platform", "native"), [("cpu", False), ("cuda", True), ("tpu", True)])
def test_each_back_end_gets_its_own_method(platform, native):
    text = jax.jit(conv_stack).trace(*case((1, 8, 8, 2))).lower(lowering_platforms=(platform,)).as_text()
    assert ("stablehlo.convolution" in text) == native
    assert ("stablehlo.dot_general" in text) != native
    assert ("tensor<1x8x3x24xf32>" in text) == (platform == "tpu")  # Four columns of 6 channels, staggered.
    assert "HIGHEST" in text


def test_the_cpus_barrier_changes_no_value_or_derivative():
    def barred(x):
        return jnp.sin(cpu_barrier(x**2))

    x = np.linspace(0, 1, 5, dtype="f4")
    np.testing.assert_allclose(barred(x), np.sin(x**2), atol=1e-6)
    for derivative in (jax.vmap(jax.grad(barred)), lambda x: jax.jvp(barred, (x,), (jnp.ones_like(x),))[1]):
        np.testing.assert_allclose(jax.jit(derivative)(x), 2 * x * np.cos(x**2), atol=1e-6)


def test_an_unknown_precision_is_named():
    with pytest.raises(InputError, match="float16"):
        conv_stack(*case((1, 4, 4, 1)), precision="float16")


def test_space_to_depth_orders_phases_by_row_then_column():
    x = jnp.arange(8.0).reshape(1, 2, 4, 1)
    assert space_to_depth(x).tolist() == [[[[0, 1, 4, 5], [2, 3, 6, 7]]]]
    colour = jnp.arange(48.0).reshape(1, 4, 4, 3)
    np.testing.assert_array_equal(depth_to_space(space_to_depth(colour)), colour)


def test_forward_mode_and_its_compositions_equal_those_of_autodiff():
    x, kernels, biases = case((1, 4, 4, 2), channels=(2,))
    direction = jax.tree.map(np.cos, (x, kernels, biases))

    def derivatives(function):
        def slope(x):
            return jax.jvp(lambda *a: jnp.sin(function(*a)).sum(), (x, kernels, biases), direction)[1]

        return jax.jit(lambda x: (jax.vmap(slope)(jnp.stack([x, -x])), jax.value_and_grad(slope)(x)))(x)

    assert_close(derivatives(conv_stack), derivatives(plain), 1e-4)


def test_a_kernel_of_another_shape_is_named():
    with pytest.raises(InputError, match=r"\(5, 5, 1, 2\)"):
        conv_stack(np.zeros((1, 8, 8, 1)), [np.zeros((5, 5, 1, 2))], [np.zeros(2)])
