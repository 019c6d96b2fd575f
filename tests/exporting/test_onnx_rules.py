"""The layers that people write, each exported once and run at two sizes."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
from flax import nnx
from jax import lax

from necf_jax import Extractor, InputError, export
from necf_jax.exporting.onnx_rules import to_onnx

pytestmark = pytest.mark.export

SYMBOLIC = jax.export.symbolic_shape("batch, 4*h, 4*w, 4", constraints=("h >= 2", "w >= 2"))


def scaled(x, factor, method):
    batch, height, width, channels = x.shape
    sides = (height * factor[0] // factor[1], width * factor[0] // factor[1])
    return jax.image.resize(x, (batch, *sides, channels), method)


def tokens(x):
    return x.reshape(x.shape[0], -1, x.shape[-1])


def shifted_windows(x):
    """As in Swin: attention inside rolled windows, with a table of biases."""
    batch, height, width, channels = x.shape
    windows = jnp.roll(x, (-2, -2), (1, 2)).reshape(batch, height // 4, 4, width // 4, 4, channels)
    query, key, value = jnp.split(nn.Dense(12)(windows.swapaxes(2, 3).reshape(-1, 16, channels)), 3, -1)
    bias = jnp.sin(jnp.arange(98.0)).reshape(49, 2)[np.random.default_rng(0).integers(49, size=(16, 16)), 1]
    return nn.softmax(query @ key.swapaxes(1, 2) + bias) @ value


LAYERS = {
    "max pool": lambda x: nn.max_pool(x - 9, (3, 3), (2, 2), "SAME"),
    "min pool": lambda x: nn.pooling.min_pool(x + 9, (3, 1), padding="SAME"),
    "mean pool": lambda x: nn.avg_pool(x, (3, 2), (1, 2), "SAME", count_include_pad=False),
    "global pool": lambda x: nn.avg_pool(x, x.shape[1:3]) + nn.max_pool(x, x.shape[1:3]),
    "pool of channels": lambda x: lax.reduce_window(x, 0.0, lax.add, (1, 1, 1, 3), (1, 1, 1, 1), "SAME"),
    "stride of an odd size": lambda x: nn.Conv(3, (3, 3), 3)(x),
    "transposed": lambda x: nn.ConvTranspose(3, (3, 4), (2, 2))(x),
    "transposed, valid": lambda x: nn.ConvTranspose(3, (1, 3), (2, 3), "VALID", transpose_kernel=True)(x),
    "transposed groups": lambda x: nn.Conv(
        6, (3, 2), padding=((1, 2), (0, 4)), input_dilation=2, kernel_dilation=(1, 2), feature_group_count=2
    )(x),
    "padding": lambda x: sum(
        jnp.pad(x, ((0, 0), (1, 2), (2, 0), (0, 0)), mode) for mode in ("edge", "reflect")
    ),
    "nearest": lambda x: scaled(x, (2, 1), "nearest"),
    "linear": lambda x: scaled(x, (3, 2), "linear"),
    "cubic, smaller": lambda x: scaled(x, (1, 2), "cubic"),
    "repeats": lambda x: x.repeat(2, 1) + jnp.tile(x, (1, 2, 1, 1)),
    "steps": lambda x: jnp.cumsum(x[:, ::2, 1::2], 1) + lax.cumsum(x[:, ::2, ::2], 2, reverse=True),
    "slice moved inside": lambda x: lax.dynamic_slice_in_dim(x, jnp.array(99), 3, 1),
    "activations": lambda x: (
        nn.relu6(x) + nn.hard_swish(x) + nn.glu(x).repeat(2, -1) + lax.clamp(0.0, x, 1.0)
    ),
    "attention": lambda x: nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(tokens(x))),
    "masked attention": lambda x: jax.nn.dot_product_attention(*[tokens(x)[:, :, None]] * 3, is_causal=True),
    "shifted windows": shifted_windows,
    "rematerialised": lambda x: nn.remat(nn.Dense)(2)(x),
}


class Layer(nn.Module):
    kind: str

    @nn.compact
    def __call__(self, x):
        return LAYERS[self.kind](x)


def converted(function):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(SYMBOLIC, np.float32))
    return to_onnx(traced.jaxpr, ["x"], ["y"], "{}")


@pytest.mark.parametrize("kind", LAYERS)
def test_a_layer_gives_what_it_does_in_jax(kind):
    rng, layer = np.random.default_rng(0), Layer(kind)
    shapes = jax.eval_shape(layer.init, jax.random.key(0), np.zeros((1, 8, 8, 4), "f4"))
    variables = jax.tree.map(lambda x: rng.normal(0, 0.5, x.shape).astype("f4"), shapes)
    session = onnxruntime.InferenceSession(converted(lambda x: layer.apply(variables, x)))
    for shape in ((2, 8, 12, 4), (1, 20, 16, 4)):
        x = rng.normal(size=shape).astype("f4")
        np.testing.assert_allclose(
            session.run(None, {"x": x})[0], jax.jit(layer.apply)(variables, x), atol=1e-4
        )


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jnp.sort(x, 1), "sort"),
        (
            lambda x: lax.reduce_window(x, 0.0, lax.add, (1, 2, 2, 1), (1,) * 4, "VALID", (1, 2, 2, 1)),
            "dilated",
        ),
        (lambda x: nn.avg_pool(x, (x.shape[1] // 2, 1)), "grows with the image"),
    ],
)
def test_what_has_no_rule_is_refused_by_name(function, name):
    with pytest.raises(InputError, match=name):
        converted(function)


@pytest.mark.slow
def test_a_unet_in_nnx_goes_from_pixels_of_any_size(tmp_path):
    class UNet(nnx.Module):
        multiple = 2

        def __init__(self, rngs):
            self.first, self.norm = nnx.Conv(1, 4, (3, 3), rngs=rngs), nnx.BatchNorm(4, rngs=rngs)
            self.attend = nnx.MultiHeadAttention(2, 4, decode=False, dropout_rate=0.1, rngs=rngs)
            self.up, self.last = nnx.ConvTranspose(4, 4, (3, 3), 2, rngs=rngs), nnx.Linear(12, 1, rngs=rngs)

        def __call__(self, images):
            fine = nnx.gelu(self.norm(self.first(20 * (images - 0.5))))
            coarse = nnx.max_pool(fine, (2, 2), (2, 2))
            coarse += self.attend(coarse)
            return self.last(jnp.concatenate([fine, self.up(coarse), scaled(coarse, (2, 1), "linear")], -1))

    module, pixels = UNet(nnx.Rngs(0)), np.random.default_rng(0).integers(100, 156, (21, 30), np.uint8)
    session = onnxruntime.InferenceSession(export(module, tmp_path / "m.onnx", graph="fingerprint"))
    levels = {"black": np.zeros((1, 2, 2), "f4"), "white": np.float32([255])}
    (found,) = session.run(None, {"pixels": np.int32(pixels)[None, ..., None], **levels})
    expected = Extractor(module).fingerprint(pixels)
    np.testing.assert_allclose(found[0], expected, atol=2e-3 * expected.std())
