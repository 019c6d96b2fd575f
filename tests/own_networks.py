"""Networks as a user would write them. Importing this registers them."""

from collections.abc import Callable, Sequence

import flax.linen as nn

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
