"""The CPU's forms of `conv_stack` and of a U-Net: a large image goes through them four rows at a time.

Each step takes a strip through every layer while it is in the cache. A layer keeps the last two rows that it
saw, so its output lags its input by one row. Nothing is computed twice, and no layer's whole activation is
ever held. Filling such activations, in memory fresh from the system, takes a quarter of a small network's
time. Small images, and gradients, take the batched form in `winograd`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax.kernels import winograd
from necf_jax.kernels.winograd import TILE

STRIPS_FROM = 192  # From this width on, four rows are enough work for one matrix product.

Strip = Float[Array, "4 rows tiles channels"]  # The first axis is the column within a tile.


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def conv_stack(
    plain: Callable[..., Array], precision: str, x: Array, kernels: Sequence[Array], biases: Sequence[Array]
) -> Array:
    """`plain(x, kernels, biases)`, by Winograd's convolution."""
    if x.shape[2] >= STRIPS_FROM:
        return _in_strips(
            lambda layers, strip: layers.stack(strip, kernels, biases, precision=precision), [x]
        )
    return winograd.conv_stack_batch(x, kernels, biases, winograd.MANTISSA_BITS[precision])[0]


@conv_stack.defjvp
def _conv_stack_jvp(plain: Callable[..., Array], precision: str, primals: Any, tangents: Any) -> Any:
    return winograd.conv_stack_jvp(plain, winograd.MANTISSA_BITS[precision], primals, tangents)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def unet(
    network: Callable[..., Array], plain: Callable[..., Array], weights: Any, inputs: Sequence[Array]
) -> Array:
    """`network(weights, layers, *inputs)` in strips. `plain(weights, inputs)` gives it for whole images."""
    return _in_strips(partial(network, weights), inputs, pools=True)


@unet.defjvp
def _unet_jvp(_: Callable[..., Array], plain: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    """A gradient needs the whole activations anyway."""
    return jax.jvp(plain, primals, tangents)


@partial(jax.jit, static_argnames=("relu", "bits"))
def _layer(
    x: Array, kept: Array, kernel: Array, bias: Array, inside: Array, relu: bool, bits: int
) -> tuple[Array, Array]:
    across = winograd.input_transform(winograd.with_neighbours(list(winograd.rounded(x, bits)), axis=1))
    v = winograd.input_transform(winograd.second_axis(kept) + winograd.second_axis(across))
    return winograd.layer(v, kernel, bias, inside, relu, bits), across[:, -2:]


class _StripLayers:
    """The `ops.convolution.Layers` for one strip.

    Attributes:
        carry: what the layers keep for the next strip, in the order in which they ran.
        lag: by how many rows the newest output lags the strip's input.
    """

    def __init__(
        self, size: tuple[int, int], top: Array, kernels: list[Array], previous: list[list[Array]] | None
    ) -> None:
        """`top` is the strip's first row, and `previous` the previous strip's `carry`.

        None means a dry run, which finds the carry's shapes and puts the transformed kernels in `kernels`.
        """
        self._size, self._top, self._kernels, self._previous = size, top, kernels, previous
        self.carry: list[list[Array]] = []
        self.lag, self._stride, self._layers = 0, 1, 0

    def stack(
        self, x: Strip, kernels: Sequence[Array], biases: Sequence[Array], *, precision: str = "float32"
    ) -> Strip:
        bits = winograd.MANTISSA_BITS[precision]
        if self._previous is None:
            self._kernels += [winograd.transform_kernel(winograd.rounded(one, bits)) for one in kernels]
        depth, tiles, top = len(kernels), x.shape[2], (self._top - self.lag) // self._stride
        layers = list(zip(self._kernels[self._layers :], biases, strict=False))
        self.lag, self._layers = self.lag + depth * self._stride, self._layers + depth

        def four_rows(kept: list[Array], y: Strip, top: Array) -> tuple[list[Array], Strip]:
            y, keep = lax.optimization_barrier(jnp.where(self._inside(top, tiles), y, 0)), []
            for number, (old, (kernel, bias)) in enumerate(zip(kept, layers, strict=True), 1):
                inside = self._inside(top - number, tiles) if number < depth else None
                y, new = _layer(y, old, kernel, bias, inside, number < depth, bits)
                keep.append(new)
            return keep, y

        kept_shapes = [(6, 2, tiles, kernel.shape[2]) for kernel in kernels]
        if self._stride == 1:
            kept, y = four_rows(self._carried(x, kept_shapes), x, top)
            self.carry.append(kept)
            return y
        # A pooled strip has two rows. Every second step works on four, and the next gives the last two.
        *kept, before, pending = self._carried(x, [*kept_shapes, x.shape, (*x.shape[:3], len(biases[-1]))])

        def work() -> tuple[list[Array], Strip, Strip]:
            keep, y = four_rows(kept, lax.optimization_barrier(jnp.concatenate([before, x], 1)), top - 2)
            return keep, y[:, :2], y[:, 2:]

        kept, y, pending = lax.cond(self._top // TILE % 2 == 1, work, lambda: (kept, pending, pending))
        self.carry.append([*kept, x, pending])
        self.lag += TILE
        return y

    def saved(self, x: Strip) -> Callable[[], Strip]:
        lag_when_saved = self.lag

        def recalled() -> Strip:
            lag = self.lag - lag_when_saved
            rows = TILE * (1 - -lag // TILE)
            (ring,) = self._carried(x, [(TILE, rows, *x.shape[2:])])
            ring = lax.dynamic_update_slice_in_dim(ring, x, self._top % rows, 1)
            self.carry.append([ring])
            wanted = lax.optimization_barrier((self._top - lag + np.arange(TILE)) % rows)
            return lax.optimization_barrier(ring.at[:, wanted].get(mode="promise_in_bounds"))

        return recalled

    def pooled(self, fine: Strip) -> Strip:
        if self.lag % 2 or self._stride > 1:
            raise NotImplementedError("strips can be pooled once, after an even number of layers")
        self._stride = 2
        _, rows, tiles, channels = fine.shape
        blocks = fine.reshape(2, 2, rows // 2, 2, tiles // 2, 2, channels)
        columns = [
            sum(blocks[half, column, :, row, :, tile] for row in (0, 1) for column in (0, 1)) / 4
            for tile in (0, 1)
            for half in (0, 1)
        ]
        return jnp.stack(columns)

    def merged(self, fine: Callable[[], Strip], coarse: Strip) -> Strip:
        self._stride = 1
        _, rows, tiles, channels = coarse.shape
        spread = coarse.reshape(2, 2, rows, tiles, channels).transpose(1, 2, 3, 0, 4)[:, None, :, None]
        blocks = fine().reshape(2, 2, rows, 2, tiles, 2, channels)
        return (blocks + spread).reshape(TILE, 2 * rows, 2 * tiles, channels)

    def _carried(self, like: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
        """What the same operation put in the previous strip's carry, or in a dry run zeros."""
        if self._previous is None:
            return [jnp.zeros_like(like, shape=shape) for shape in shapes]
        return self._previous[len(self.carry)]

    def _inside(self, top: Array, tiles: int) -> Array:
        """Which places of the four rows from `top` are in the image."""
        height, width = (side // self._stride for side in self._size)
        row = (top + np.arange(TILE))[:, None, None]
        columns = (np.arange(tiles * TILE) < width).reshape(tiles, TILE).T[:, None, :, None]
        inside = (row >= 0) & (row < height) & (columns[:, :, :1] if columns.all() else columns)
        return lax.optimization_barrier(inside)


def _in_strips(
    network: Callable[..., Strip], inputs: Sequence[Float[Array, "b h w _"]], pools: bool = False
) -> Float[Array, "b h w o"]:
    """`network(layers, *inputs)`, one strip after another."""
    _, height, width, _ = inputs[0].shape
    tiles = 2 * -(-width // (2 * TILE)) if pools else -(-width // TILE)

    def one_image(images: Sequence[Array]) -> Array:
        kernels: list[Array] = []
        dry_run = _StripLayers((height, width), jnp.int32(0), kernels, None)
        # The compiler drops these results.
        network(dry_run, *(jnp.zeros_like(x, shape=(TILE, TILE, tiles, x.shape[-1])) for x in images))
        steps = -(-(height + dry_run.lag) // TILE)

        padding = (0, -height % TILE), (0, tiles * TILE - width), (0, 0)
        padded = [jnp.pad(x, padding) for x in images]

        def step(previous: list[list[Array]], top: Array) -> tuple[Any, Array]:
            layers = _StripLayers((height, width), top, kernels, previous)
            # Past the end this reads the last strip again, which the layers take for zeros.
            rows = (lax.dynamic_slice_in_dim(x, top, TILE) for x in padded)
            y = network(layers, *(x.reshape(TILE, tiles, TILE, -1).transpose(2, 0, 1, 3) for x in rows))
            return layers.carry, y.transpose(1, 2, 0, 3)

        tops = TILE * jnp.arange(steps, dtype=jnp.int32)
        y = lax.scan(step, jax.tree.map(jnp.zeros_like, dry_run.carry), tops)[1]
        return y.reshape(steps * TILE, tiles * TILE, -1)[dry_run.lag :][:height, :width]

    return one_image([x[0] for x in inputs])[None] if len(inputs[0]) == 1 else lax.map(one_image, inputs)
