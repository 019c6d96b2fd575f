"""The accumulator of the correlation matrix, behind `ncc_matrix`, `bit_correlation` and `evaluate`.

The matrix is the Gram matrix of the centred fingerprints, divided by their norms. Both are sums over pixels,
so they are added up a band of pixels at a time, and the fingerprints need not fit in memory.

On a mesh each device holds some of the fingerprints. It centres its own, trades them for a share of the
band's pixels in all fingerprints, and adds their products to its own sums. So each value crosses between
devices once. Without a mesh the same steps run in NumPy, where BLAS computes only one triangle of a square
matrix, as XLA cannot.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Bool, Float, Float32, Shaped, UInt8

from necf_jax.errors import InputError
from necf_jax.kernels import hamming, products
from necf_jax.kernels.dispatch import kernels_enabled, with_host_kernel
from necf_jax.ops.bits import add_sign_products, unpack_signs
from necf_jax.ops.sharding import AnyArray, by_feature, namespace
from necf_jax.runtime.devices import DATA_AXIS, by_row, data_mesh, free_memory
from necf_jax.runtime.threads import spans

# A fingerprint with less energy than this share of its mean's holds only rounding error.
BLANK_ENERGY = 1e-12
HOST_BAND_PIXELS = 65536
# A band's size on each device. CPU devices share a little memory. Thinner bands of bits cost a TPU far more.
BAND_BYTES, CPU_BAND_BYTES = 64 << 20, 32 << 20


class Moments(NamedTuple):
    """Running sums for each fingerprint of one side of the matrix."""

    offset: AnyArray
    """About the first band's mean. Sums are kept relative to it, so that a large mean costs no digits."""
    total: AnyArray
    """Σ (x − offset)."""
    energy: AnyArray
    """Σ (x − mean)², or Σ x² without centring."""


class GramSums(NamedTuple):
    products: AnyArray
    pixels: AnyArray
    """How many have been added, as an array of one number."""
    sides: list[Moments]


class NotFiniteError(InputError):
    """A fingerprint holds NaN, infinity, or values whose squares overflow. `row` counts through all sides."""

    def __init__(self, row: int) -> None:
        super().__init__(f"row {row} is not finite. Leave out fingerprints that hold NaN or infinity.")
        self.row = row


@dataclass(frozen=True)
class Gram:
    """The steps that make one matrix: `start`, then `add` as often as needed, then `finish`.

    Attributes:
        rows: the number of fingerprints on each side of the matrix, or with a mesh on each side and device.
            A single side is compared with itself.
        mesh: where the sums are kept. Without one they are NumPy arrays.
        centre: remove each fingerprint's mean.
        signs: every value is ±1.
        normalise: divide the products by the fingerprints' norms.
    """

    rows: tuple[int, ...]
    mesh: Mesh | None = None
    centre: bool = True
    signs: bool = False
    normalise: bool = True

    def start(self) -> GramSums:
        return self._zeros(np, 1) if self.mesh is None else start_program(self)()

    def add(self, sums: GramSums, sides: Sequence[Shaped[np.ndarray, "_rows columns"]]) -> GramSums:
        """Add the same pixels of every fingerprint, as float32 or as packed signs. It uses up `sums`."""
        packed = sides[0].dtype == np.uint8
        if packed and self.mesh is None:
            return self.add_packed(sums, sides, 8 * sides[0].shape[1])
        for columns in spans(sides[0].shape[1], max(1, self.band_pixels // 8**packed)):
            bands = [side[:, columns] for side in sides]
            if mesh := self.mesh:
                spare = (mesh.size * rows - len(x) for rows, x in zip(self.rows, bands, strict=True))
                bands = [np.pad(x, ((0, rows), (0, 0))) for rows, x in zip(spare, bands, strict=True)]
                uploaded = jax.device_put(bands, by_row(mesh))
                # This band goes up while the last is added. Without the wait, they could pile up.
                sums = add_program(add_uploaded, self)(jax.block_until_ready(sums), uploaded)
            else:
                sums = self.add_band(sums, bands)
        return sums

    @jax.named_scope("correlation_matrix")
    def add_band(self, sums: GramSums, bands: Sequence[Float32[AnyArray, "_rows pixels"]]) -> GramSums:
        """Add at most `band_pixels` pixels. With a mesh, call it inside an `add_program`."""
        with jax.named_scope("centring"), np.errstate(all="ignore"):
            measure = partial(_centred, sums.pixels) if self.centre else _uncentred
            bands, sides, corrections = zip(*map(measure, bands, sums.sides), strict=True)
        if self.mesh is None:
            _require_finite(sides)
        total = self._with_products(sums.products, bands)
        if self.centre:
            total = self._with_corrections(total, corrections[0], corrections[-1] * np.array([1, -1], "f4"))
        return GramSums(total, sums.pixels + bands[0].shape[1], list(sides))

    def add_packed(
        self, sums: GramSums, sides: Sequence[UInt8[np.ndarray, "_rows bytes"]], pixels: int
    ) -> GramSums:
        """Add rows of that many packed signs and any zero padding, by counting bits. Only without a mesh."""
        add_sign_products(sums.products, sides[0], sides[-1], pixels)
        # The totals only tell which rows to leave out of the normalisation.
        totals = (2 * hamming.set_bits(side) - pixels if self.normalise else 0 for side in sides)
        moments = [
            Moments(old.offset, old.total + total, old.energy + pixels)
            for old, total in zip(sums.sides, totals, strict=True)
        ]
        return GramSums(sums.products, sums.pixels + pixels, moments)

    def finish(
        self, sums: GramSums, order: Sequence[np.ndarray]
    ) -> tuple[Float32[np.ndarray, "m n"], Bool[np.ndarray, " fingerprints"]]:
        """The matrix, and which fingerprints are blank. Those score 0 against all, themselves included.

        `order` lists, for each side, the rows on the mesh that hold its fingerprints. Without a mesh all rows
        do, and the matrix is made in the place of the sums.
        """
        if self.mesh:
            rows = jax.device_put([np.int32(side) for side in order], NamedSharding(self.mesh, P()))
            sums = jax.tree.map(np.array, jax.device_get(finish_program(self)(sums, rows)))
        _require_finite(sums.sides)
        matrix, pixels = sums.products, sums.pixels
        offset, total, energy = np.hstack(sums.sides, dtype=np.float64)
        if self.signs:  # Two fingerprints of one sign would match perfectly.
            blank = np.abs(total) == pixels
        else:
            blank = energy <= self.centre * BLANK_ENERGY * pixels * (offset + total / pixels) ** 2
        if self.normalise:
            scale = (np.where(blank, np.inf, energy) ** -0.5).astype(np.float32)
            for span in spans(len(matrix), 64):  # A few rows at a time stay in the cache.
                part = matrix[span, span.start * self._square :]
                part *= scale[span, None]
                part *= scale[len(scale) - part.shape[1] :]
                np.clip(part, -1, 1, out=part)
            if self._square:
                np.fill_diagonal(matrix, ~blank)
        if self._square:
            products.mirror(matrix)
        return matrix, blank

    @property
    def band_pixels(self) -> int:
        if self.mesh is None:
            return HOST_BAND_PIXELS
        return min(products.TERMS_PER_SUM * max(self.mesh.size, 8), self.most_band_pixels)

    @property
    def most_band_pixels(self) -> int:
        """The widest band that a device of the mesh has memory for."""
        assert self.mesh is not None
        return max(1, _band_bytes(self.mesh.devices[0]) // (4 * sum(self.rows)))

    @property
    def _square(self) -> bool:
        return len(self.rows) == 1

    def _zeros(self, xp: Any, devices: int) -> GramSums:
        zeros = partial(xp.zeros, dtype=np.float64 if xp is np else np.float32)
        total = zeros((devices * self.rows[0], devices * self.rows[-1]), dtype=np.float32)
        return GramSums(total, zeros(1), [Moments(*zeros((3, rows))) for rows in self.rows])

    def _with_products(self, total: AnyArray, bands: Sequence[AnyArray]) -> AnyArray:
        if self.mesh is None:
            _add_products(total, bands[0], bands[-1], self._square)
            return total
        with jax.named_scope("exchange"):
            shares = [by_feature(x.astype(jnp.bfloat16) if self.signs else x, DATA_AXIS) for x in bands]
        with jax.named_scope("products"):
            if self.signs:  # Exact, in one pass of a matrix unit.
                return total + jnp.matmul(shares[0], shares[-1].T, preferred_element_type=jnp.float32)
            return total + products.dot_products(shares[0], shares[-1])

    def _with_corrections(
        self, total: AnyArray, left: Float[AnyArray, "m 2"], right: Float[AnyArray, "n 2"]
    ) -> AnyArray:
        """`total + left @ right.T`. On a mesh each device adds an equal part, since their sums are added."""
        if self.mesh is None:
            _add_products(total, left.astype(np.float32), right.astype(np.float32), self._square)
            return total
        left, right = lax.all_gather((left.T / self.mesh.size, right.T), DATA_AXIS, axis=1, tiled=True)
        return total + sum(map(jnp.outer, left, right))


def gram_matrix(sides: Sequence[np.ndarray], **options: bool) -> Float32[np.ndarray, "m n"]:
    """The matrix of one or two arrays of fingerprints in the host's memory. `options` are those of `Gram`.

    This host's accelerators compute it if there are any, and it fits them. Against a few rows of packed signs
    the host counts them itself, and spares the upload.
    """
    counts, few = [len(x) for x in sides], hamming.FEW_ROWS if sides[0].dtype == np.uint8 else 0
    gram = Gram(tuple(counts), None, **options)
    if jax.default_backend() != "cpu" and min(counts) > few and fits(counts, mesh := data_mesh()):
        gram = Gram(tuple(-(-count // mesh.size) for count in counts), mesh, **options)
    sums = gram.add(gram.start(), [x.reshape(len(x), -1) for x in sides])
    return gram.finish(sums, [np.arange(count) for count in counts])[0]


def add_uploaded(gram: Gram, sums: GramSums, bands: Sequence[jax.Array]) -> GramSums:
    """What `Gram.add` runs on each device."""
    return gram.add_band(sums, [unpack_signs(x, 8 * x.shape[1]) if x.dtype == np.uint8 else x for x in bands])


def _centred(seen: AnyArray, band: AnyArray, old: Moments) -> tuple[AnyArray, Moments, AnyArray]:
    """The band to multiply, the moments with it, and two columns that correct its products.

    The band is centred by its own mean. Adding the products of the first column turns that into centring by
    the mean of all bands (Chan, Golub and LeVeque, 1983). The second column is the mean that is still in the
    band, whose products are to be subtracted. NumPy leaves a small mean in, which spares it a copy.
    """
    xp, size = namespace(band), band.shape[1]
    total, energy = _row_sums(band)
    shift = xp.zeros_like(total)
    if xp is not np or (total**2 / size > energy / 4).any():
        # Without explicit rounding XLA may fuse this division into only one of the two subtractions below.
        shift = total / size
        shift = shift.astype(np.float32) if xp is np else lax.reduce_precision(shift, 8, 22)
        band = band - shift[:, None]
        total, energy = _row_sums(band)
    offset = xp.where(seen > 0, old.offset, shift)
    mean = (shift - offset) + total / size
    step = (mean - old.total / xp.maximum(seen, 1)) * xp.sqrt(seen * size / (seen + size))
    left_in = total / size**0.5
    moments = Moments(offset, old.total + size * mean, old.energy + (energy - left_in**2) + step**2)
    return band, moments, xp.stack([step, left_in], 1)


def _uncentred(band: AnyArray, old: Moments) -> tuple[AnyArray, Moments, None]:
    total, energy = _row_sums(band)
    return band, Moments(old.offset, old.total + total, old.energy + energy), None


def _row_sums(x: Float32[AnyArray, "n k"]) -> tuple[AnyArray, AnyArray]:
    """Σx and Σx² of each row."""
    if namespace(x) is np and kernels_enabled():
        return products.row_sums(x)
    return x.sum(1), (x * x).sum(1)


@with_host_kernel(products.add_products)
def _add_products(
    total: Float32[np.ndarray, "m n"],
    a: Float32[np.ndarray, "m k"],
    b: Float32[np.ndarray, "n k"],
    square: bool,
) -> None:
    """If the matrix is `square`, only its upper triangle is needed."""
    total += a @ b.T


def _require_finite(sides: Sequence[Moments]) -> None:
    finite = np.isfinite(np.concatenate([side.energy for side in sides]))
    if not finite.all():
        raise NotFiniteError(int(finite.argmin()))


def device_bytes(counts: Sequence[int], device: jax.Device) -> int:
    """The memory that a matrix of so many fingerprints a side needs on each device, beside them."""
    return 3 * (4 * counts[0] * counts[-1] + _band_bytes(device))


def fits(counts: Sequence[int], mesh: Mesh) -> bool:
    """Whether such a matrix leaves a third of the free memory of this host's devices for fingerprints."""
    return device_bytes(counts, mesh.devices[0]) <= min(map(free_memory, mesh.local_devices)) * 2 // 3


def _band_bytes(device: jax.Device) -> int:
    return CPU_BAND_BYTES if device.platform == "cpu" else BAND_BYTES


@cache
def start_program(gram: Gram) -> "jax.stages.Wrapped":
    assert gram.mesh is not None
    return _on_each_device(gram, partial(gram._zeros, jnp, gram.mesh.size), (), P(DATA_AXIS))


@cache
def add_program(function: Callable[..., GramSums], gram: Gram, *fixed: Hashable) -> "jax.stages.Wrapped":
    """`(sums, arrays) -> sums`: each device runs `function(gram, *fixed, sums, arrays)` on its own rows."""

    def add(sums: GramSums, arrays: Any) -> GramSums:
        return function(gram, *fixed, sums, arrays)

    return _on_each_device(gram, add, P(DATA_AXIS), P(DATA_AXIS), donate_argnums=0)


@cache
def finish_program(gram: Gram) -> "jax.stages.Wrapped":
    """`(sums, order) -> sums`: add up the devices' sums, and keep the rows in `order`."""

    @jax.named_scope("gather_matrix")
    def gather(sums: GramSums, order: list[jax.Array]) -> GramSums:
        sides = [
            Moments(*lax.all_gather(jnp.stack(side), DATA_AXIS, axis=1, tiled=True)[:, rows])
            for side, rows in zip(sums.sides, order, strict=True)
        ]
        return GramSums(lax.psum(sums.products, DATA_AXIS)[order[0]][:, order[-1]], sums.pixels, sides)

    return _on_each_device(gram, gather, (P(DATA_AXIS), P()), P())


def _on_each_device(
    gram: Gram, function: Callable[..., GramSums], inputs: Any, outputs: P, **options: Any
) -> "jax.stages.Wrapped":
    mapped = jax.shard_map(function, mesh=gram.mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    return jax.jit(mapped, **options)
