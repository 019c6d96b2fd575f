"""Networks as a user would write them. Importing this registers them."""

from collections.abc import Callable, Sequence

import flax.linen as nn
from flax import nnx

from necf_jax import models, ops


@models.register
class Mine(nn.Module):
    """Flax's layers and ours, with batch statistics, dropout, and an option that is a function."""

    features: Sequence[int] = (4,)
    activation: Callable = nn.tanh

    halo = 3

    @nn.compact
    def __call__(self, images, train=False):
        x = 20 * (images - 0.5)
        for width in self.features:
            x = nn.BatchNorm(use_running_average=not train, momentum=0.5)(nn.Conv(width, (5, 3))(x))
            x = nn.Dropout(0.1, deterministic=not train)(self.activation(x))
        return ops.conv3x3(nn.Dense(2)(x), self.param("last", nn.initializers.lecun_normal(), (3, 3, 2, 1)))


@models.register
class MineInNnx(nnx.Module):
    """It has batch statistics, dropout, a counter and a sown loss, and it does not keep its arguments."""

    halo = 2

    def __init__(self, width=4, rate=0.25, *, rngs):
        self.first, self.last = nnx.Conv(1, width, (3, 3), rngs=rngs), nnx.Conv(width, 1, (3, 3), rngs=rngs)
        self.layers = nnx.List([nnx.BatchNorm(width, momentum=0.5, rngs=rngs), nnx.Dropout(rate, rngs=rngs)])
        self.activation, self.calls = lambda x: nnx.tanh(x), nnx.Variable(0)

    def __call__(self, images):
        self.calls.set_value(self.calls.get_value() + 1)
        x = self.first(20 * (images - 0.5))
        for layer in self.layers:
            x = layer(x)
        self.sow("losses", "size", 1e-3 * x**2)
        return self.last(self.activation(x))[..., 0]
