"""The similarity matrix on the devices: each decodes its own fingerprints, and only the matrix comes down.

A panel holds the same window of every fingerprint, as stored, sharded by fingerprint. One program takes it a
band of rows at a time: it centres the band, trades it for a share of the pixels of all fingerprints, and adds
their products to that device's sums. So each value crosses between devices once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Array, Float32

from necf_jax.extraction.stored_arrays import checksum
from necf_jax.extraction.stores import encode
from necf_jax.kernels.products import TERMS_PER_SUM, dot_products
from necf_jax.ops.bits import unpack_signs
from necf_jax.ops.blocks import BlockFilter
from necf_jax.ops.sharding import by_feature
from necf_jax.ops.streaming import BLANK_ENERGY
from necf_jax.runtime.devices import DATA_AXIS, by_row, placed

# On each device. CPU devices share a little memory. Thinner bands of bits cost a TPU far more cycles.
BAND_BYTES, CPU_BAND_BYTES = 64 << 20, 32 << 20


@dataclass(frozen=True)
class Similarity:
    """How two fingerprints give a score."""

    centre: bool = True
    bits: bool = False
    blocks: BlockFilter | None = None
    crop: int | None = None


class Part(NamedTuple):
    """The fingerprints of a panel that are stored alike. Bytes are packed signs. Spare rows hold anything."""

    values: Any
    weights: Any = None
    """Of their blocks, if blocks are filtered."""


class Scores(NamedTuple):
    """The matrix, and three facts about each fingerprint. With blocks the matrix is still Σ w·ρ."""

    matrix: np.ndarray
    blank: np.ndarray
    finite: np.ndarray
    checksum: np.ndarray


class _Sums(NamedTuple):
    """One device's. All but `products` and `seen` have an entry for each of its own fingerprints."""

    products: Array
    seen: Array
    anchor: Array  # The first band's mean. Subtracting it first keeps the digits under a large offset.
    total: Array
    energy: Array
    checksum: Array


@dataclass(frozen=True)
class Gram:
    """The programs for fingerprints in parts that have `slots` rows on each device.

    With `references`, that many leading parts are compared with the others. Otherwise all are with all.
    """

    mesh: Mesh
    similarity: Similarity
    slots: tuple[int, ...]
    references: int | None = None

    @staticmethod
    def memory(rows: int, columns: int, device: jax.Device) -> int:
        """The bytes that a matrix of this size takes on each device, beside the panel."""
        return 3 * (4 * rows * columns + _band_bytes(device))

    def start(self) -> _Sums:
        return _programs(self)[0]()

    def add(self, sums: _Sums, panel: Sequence[Part], shape: tuple[int, int]) -> _Sums:
        """One dispatch. `shape` is in pixels, from each part's corner. `sums` is used up."""
        return _programs(self)[1](sums, list(panel), shape)

    def finish(self, sums: _Sums, rows: Sequence[np.ndarray]) -> Scores:
        """`rows` lists, for each part, which of its rows hold fingerprints, in the order wanted."""
        places = jax.device_put([np.int32(own) for own in rows], NamedSharding(self.mesh, P()))
        return Scores(*map(np.array, jax.device_get(_programs(self)[2](sums, places))))

    @property
    def _sides(self) -> tuple[slice, slice]:
        """Which of a device's rows are references, and which are queries."""
        split = None if self.references is None else sum(self.slots[: self.references])
        return slice(split), slice(split, None)

    @property
    def _centred(self) -> bool:
        return self.similarity.centre and not (self.similarity.bits or self.similarity.blocks)

    def _zeros(self) -> _Sums:
        own = jnp.zeros(sum(self.slots))
        products = jnp.zeros([self.mesh.size * len(own[side]) for side in self._sides])
        return _Sums(products, jnp.zeros(1), own, own, own, own.astype(jnp.uint32))

    def _add_panel(self, shape: tuple[int, int], sums: _Sums, panel: list[Part]) -> _Sums:
        (height, width), blocks = shape, self.similarity.blocks
        unit = blocks.block if blocks else 1
        room = _band_bytes(self.mesh.devices[0]) // (4 * sum(self.slots))
        pixels = min(TERMS_PER_SUM * max(self.mesh.size, 8), room)
        if not blocks and pixels >= 8 * width:
            unit = 8  # A TPU keeps rows in eights.
        band = min(height, max(1, pixels // (width * unit)) * unit)
        pieces, span = 1, width
        if blocks and band * width > room:  # Even one row of blocks is too much, so it is cut up evenly.
            across = width // unit
            fitting = (n for n in range(1, across) if across % n == 0 and band * unit * across <= n * room)
            pieces = next(fitting, across)
            span = across // pieces * unit

        def add(sums: _Sums, top: Any, count: int, left: Any = 0) -> _Sums:
            return self._add_band(sums, jnp.vstack([self._decoded(p, top, count, left, span) for p in panel]))

        def add_next(n: Any, sums: _Sums) -> _Sums:
            return add(sums, n // pieces * band, band, n % pieces * span if pieces > 1 else 0)

        sums = lax.fori_loop(0, height // band * pieces, add_next, sums)
        if rest := height % band:
            sums = add(sums, height - rest, rest)
        stored = jnp.concatenate([jax.vmap(checksum)(part.values) for part in panel])
        return sums._replace(checksum=sums.checksum + stored)

    def _decoded(self, part: Part, top: Any, count: int, left: Any, width: int) -> Float32[Array, "n pixels"]:
        def window(x: Array, down: int, across: int) -> Array:
            """Of an array with an entry for that many pixels each way."""
            size = len(x), count // down, min(-(-width // across), x.shape[2])
            return lax.dynamic_slice(x, (0, top // down, left // across), size)

        if part.values.dtype == jnp.uint8:
            x = unpack_signs(window(part.values, 1, 8), width)
        else:
            x = window(part.values, 1, 1).astype(jnp.float32)
        if self.similarity.bits:
            x = jnp.where(jnp.isfinite(x), jnp.where(x >= 0, 1.0, -1.0), jnp.nan)
        if blocks := self.similarity.blocks:
            x = blocks.apply(
                x, window(part.weights, blocks.block, blocks.block)[..., : width // blocks.block]
            )
        return x.reshape(len(x), -1)

    def _add_band(self, sums: _Sums, x: Float32[Array, "n pixels"]) -> _Sums:
        products, seen, anchor, _, energy, _ = sums
        size = x.shape[1]
        if self._centred:
            anchor = jnp.where(seen > 0, anchor, x.mean(1))
            x -= anchor[:, None]
        total = x.sum(1)
        if self._centred:
            # Each band is centred by its own mean. Its distance from the mean so far makes up the
            # difference to centring the whole (Chan, Golub and LeVeque, 1983).
            x -= total[:, None] / size
            step = (total / size - sums.total / jnp.maximum(seen, 1)) * jnp.sqrt(seen * size / (seen + size))
            left, right = self._apart(lax.all_gather(step, DATA_AXIS, tiled=True))
            products += jnp.outer(left, right) / self.mesh.size
            energy += step**2
        energy += jnp.square(x).sum(1)
        if self.similarity.bits and not self.similarity.blocks:  # Exact, in one pass of a matrix unit.
            left, right = self._apart(by_feature(x.astype(jnp.bfloat16), DATA_AXIS))
            products += jnp.matmul(left, right.T, preferred_element_type=jnp.float32)
        else:
            products += dot_products(*self._apart(by_feature(x, DATA_AXIS)))
        return _Sums(products, seen + size, anchor, sums.total + total, energy, sums.checksum)

    def _apart(self, rows: Array) -> list[Array]:
        """The references and the queries among the rows of all devices."""
        by_device = rows.reshape(self.mesh.size, -1, *rows.shape[1:])
        return [by_device[:, side].reshape(-1, *rows.shape[1:]) for side in self._sides]

    def _finished(self, sums: _Sums, rows: list[Array]) -> tuple[Array, ...]:
        similarity, mean = self.similarity, sums.anchor + sums.total / sums.seen
        if similarity.bits and not similarity.blocks:  # Two of one sign would match perfectly.
            blank = jnp.abs(sums.total) == sums.seen
        else:
            blank = sums.energy <= self._centred * BLANK_ENERGY * sums.seen * mean**2
        scale = jnp.ones_like(mean) if similarity.blocks else jnp.where(blank, 0, 1 / jnp.sqrt(sums.energy))
        every = _places(self.slots, rows)
        scale, blank, finite, stored = (
            lax.all_gather(own, DATA_AXIS, tiled=True)[every]
            for own in (scale, blank, jnp.isfinite(sums.energy), sums.checksum)
        )
        sides = slice(self.references), slice(self.references, None)
        left, right = (_places(self.slots[side], rows[side]) for side in sides)
        matrix = lax.psum(sums.products, DATA_AXIS)[left][:, right]
        matrix = matrix * scale[: len(left), None] * scale[len(every) - len(right) :]
        if self.references is None:
            matrix = jnp.where(np.arange(len(left))[:, None] < jnp.arange(len(left)), matrix, matrix.T)
            if not similarity.blocks:
                matrix = jnp.fill_diagonal(matrix, 1.0 * ~blank, inplace=False)
        return matrix if similarity.blocks else jnp.clip(matrix, -1, 1), blank, finite, stored


def _band_bytes(device: jax.Device) -> int:
    return CPU_BAND_BYTES if device.platform == "cpu" else BAND_BYTES


def _places(slots: Sequence[int], rows: Sequence[Array]) -> Array:
    """Where those rows of each part are once every device has put its own rows of the parts together."""
    return jnp.concatenate([
        own // count * sum(slots) + sum(slots[:part]) + own % count
        for part, (count, own) in enumerate(zip(slots, rows, strict=True))
    ])  # fmt: skip


@cache
def _programs(gram: Gram) -> tuple[Any, Any, Any]:
    rows, on_each_device = P(DATA_AXIS), partial(jax.shard_map, mesh=gram.mesh, check_vma=False)

    def add_panel(sums: _Sums, panel: list[Part], shape: tuple[int, int]) -> _Sums:
        return on_each_device(partial(gram._add_panel, shape), in_specs=rows, out_specs=rows)(sums, panel)

    return (
        jax.jit(on_each_device(gram._zeros, in_specs=(), out_specs=rows)),
        jax.jit(add_panel, static_argnums=2, donate_argnums=0),
        jax.jit(on_each_device(gram._finished, in_specs=(rows, P()), out_specs=P())),
    )


def trace_matrix(
    mesh: Mesh, count: int, shape: tuple[int, int], storage: str = "float32"
) -> dict[str, tuple[jax.stages.Traced, int]]:
    """The programs that compare `count` fingerprints in the devices' memory, each with how often it runs."""
    gram = Gram(mesh, Similarity(bits=storage == "bits"), (-(-count // mesh.size),))
    start, add, finish = _programs(gram)
    one = jax.eval_shape(partial(encode, storage=storage), jax.ShapeDtypeStruct(shape, np.float32))
    values = jax.ShapeDtypeStruct((mesh.size * gram.slots[0], *one.shape), one.dtype, sharding=by_row(mesh))
    sums = placed(jax.eval_shape(start), mesh, DATA_AXIS)
    rows = jax.ShapeDtypeStruct((count,), np.int32, sharding=NamedSharding(mesh, P()))
    return {
        "products": (add.trace(sums, [Part(values)], shape), 1),
        "scaling": (finish.trace(sums, [rows]), 1),
    }
