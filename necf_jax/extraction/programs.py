"""What a device does to a photo: from its stored pixels, in tiles, to its fingerprint as it is stored.

The steps are separate programs. So photos of similar sizes share the costly one, the network's, and a CPU
can give each tile a core.

Each step works on a row: an array, or a tree of them, with a leading axis of 1. A batch is a row for each
device, sharded along that axis. Going from one to the other copies nothing that is on its device already.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P
from jaxtyping import Array, Bool, Float16, Float32, Real, UInt32

from necf_jax import ops
from necf_jax.extraction.stored_arrays import checksum
from necf_jax.extraction.stores import encode
from necf_jax.extraction.tiles import Tiling
from necf_jax.extraction.traces import StoredTrace
from necf_jax.ops import wavelet
from necf_jax.ops.blocks import LUMINANCE_CELL, BlockFilter, whole_blocks
from necf_jax.ops.images import fit_images, to_grey
from necf_jax.ops.likelihood import Evidence
from necf_jax.ops.sharding import AnyArray, arange, namespace
from necf_jax.photos.photo import Photo, is_blank
from necf_jax.runtime.compilation import MOST_PROGRAMS, FewPrograms, own_cache
from necf_jax.runtime.devices import DATA_AXIS, by_row, compiler_options, placed

if TYPE_CHECKING:
    from necf_jax.models.model import Model

TILE_SHAPE = (1024, 2048)
ACCELERATOR_TILE_SHAPE = (2048, 2048)
MOST_TILE_SIZES = 16  # A network's program takes about 15 MB and 150 memory maps for each.

Pixels = Real[Array, "1 h w *channels"]
Grey = Float32[Array, "1 h w"]

Tree = Any


def grey(photo: Photo) -> np.ndarray:
    """Luminance, with black at 0 and saturation at 1."""
    values = photo.normalised()
    return values if values.ndim == 2 else to_grey(values)


@dataclass(frozen=True, eq=False)
class Method:
    """A local operator from images to residuals, with what tiling must know of it."""

    name: str
    function: Callable[[Any, Array], Array]
    """From variables and images (batch, height, width, channels) to residuals. Pure and hashable."""
    variables: Any
    halo: int | None
    alignment: int
    """Tiles start on multiples of this."""
    multiple: int = 1
    """Sizes are padded to multiples of this."""
    channels: int | None = None
    """What it takes, if not whatever the photo has."""
    estimates_k: bool = False
    recipe: str = ""
    """For a built-in network: the options that decide what `function` computes."""


def _wavelet(_variables: Any, images: AnyArray) -> AnyArray:
    shrinkage = wavelet.shrinkage_residual if isinstance(images, np.ndarray) else wavelet.wavelet_residual
    planes = shrinkage(255 * images.transpose(3, 0, 1, 2))
    return planes[0] if len(planes) == 1 else to_grey(planes.transpose(1, 2, 3, 0))


WAVELET = Method("wavelet", _wavelet, {}, wavelet.HALO, wavelet.ALIGNMENT)


def network_method(name: str, model: "Model", precision: str) -> Method:
    from necf_jax.models.network import Forward, is_built_in  # Flax is slow to import.

    net = Forward.of(model.network, precision)
    recipe = f"{model.spec} {precision}" if is_built_in(net.network) else ""
    return Method(
        name,
        net,
        model.variables,
        net.halo,
        net.alignment,
        net.multiple,
        net.channels,
        net.estimates_k,
        recipe,
    )


class Levels(NamedTuple):
    """A photo's black and white levels, and whether it is blank, as arrays for a device."""

    black: Any
    white: Any
    blank: Any

    @classmethod
    def of(cls, photo: Photo) -> "Levels":
        black, white = np.asarray(photo.black, np.float32), np.full(1, photo.white, np.float32)
        return cls(black[None], white, np.array([is_blank(photo)]))


def own_tiling(method: Method, shape: tuple[int, ...], mesh: Mesh) -> Tiling:
    most = TILE_SHAPE if mesh.devices[0].platform == "cpu" else ACCELERATOR_TILE_SHAPE
    size = shape[0], shape[1]
    # Even starts keep each black level with its colour.
    return Tiling(
        size, size if method.halo is None else most, method.halo or 0, math.lcm(2, method.alignment)
    )


@dataclass(frozen=True)
class Finishing:
    """How an estimate becomes a stored fingerprint."""

    postprocess: bool
    estimates_k: bool
    storage: str = "float32"
    blocks: BlockFilter | None = None

    def shape(self, whole: tuple[int, ...]) -> tuple[int, int]:
        """The height and width in pixels of the part of an estimate that is kept."""
        return whole_blocks(whole, None if self.storage == "bits" else self.blocks)


class Finished(NamedTuple):
    values: Array
    finite: Bool[Array, " 1"]
    empty: Bool[Array, " 1"]
    cells: Float16[Array, "1 2 rows columns"] | None
    checksum: UInt32[Array, " 1"] | None


@jax.named_scope("normalise")
def normalised(pixels: Pixels, black: Array, white: Array) -> Float32[Array, "1 h w c"]:
    """`Photo.normalised`, on a device. An export gives it a whole batch."""
    height, width = pixels.shape[1:3]
    rows = jnp.where(arange(height)[:, None] % 2 == 0, black[:, :1], black[:, 1:])
    black = jnp.where(arange(width) % 2 == 0, rows[..., :1], rows[..., 1:])[..., None]
    values = pixels.reshape(*pixels.shape[:3], -1).astype(jnp.float32)
    return (values - black) / (white.reshape(-1, 1, 1, 1) - black)


def _grey(pixels: Pixels, levels: Levels) -> Grey:
    return fit_images(normalised(pixels, levels.black, levels.white), 1, 1)[..., 0]


def cut(tiling: Tiling, pixels: Pixels) -> list[Pixels]:
    return [pixels[:, *window.source] for window in tiling.windows]


def residual(
    function: Callable[[Tree, Array], Array],
    channels: int | None,
    multiple: int,
    pixels: Pixels,
    levels: Levels,
    *,
    variables: Tree,
) -> Grey:
    images = normalised(pixels, levels.black, levels.white)
    found = function(variables, fit_images(images, channels or images.shape[-1], multiple))
    # A network's padding marks the border of a blank photo, by which two of them would match.
    return jnp.where(levels.blank[0], 0, found[:, : pixels.shape[1], : pixels.shape[2]])


def stitch(tiling: Tiling, tiles: list[Grey]) -> Grey:
    bands = groupby(zip(tiling.windows, tiles, strict=True), key=lambda pair: pair[0].target[0])
    return jnp.block([[tile[:, *window.keep] for window, tile in band] for _, band in bands])


def luminance(pixels: Pixels, levels: Levels) -> Float16[Array, "1 2 rows columns"]:
    return ops.cell_luminance(_grey(pixels, levels))


def finish(finishing: Finishing, values: Grey, cells: Array | None) -> Finished:
    """Without `cells` the fingerprint is not to be stored, and gets no checksum."""
    if finishing.postprocess:  # A TPU gives a leading axis of 1 tiles of one row, in place of eight.
        values = ops.postprocess(values[0], estimates_k=finishing.estimates_k)[None]
    return to_store(finishing, values, cells)


def to_store(finishing: Finishing, values: AnyArray, cells: AnyArray | None) -> Finished:
    """The rest of `finish`, for a fingerprint on a device or on the host."""
    finite, empty = namespace(values).isfinite(values).all()[None], ~values.any()[None]
    if cells is None:
        return Finished(values, finite, empty, None, None)
    if finishing.blocks and finishing.storage != "bits":
        values = finishing.blocks.apply(values, finishing.blocks.weights(cells))
        cells = cells[..., : values.shape[1] // LUMINANCE_CELL, : values.shape[2] // LUMINANCE_CELL]
    with jax.named_scope("encode"):
        stored = encode(values[0], finishing.storage)
        return Finished(stored[None], finite, empty, cells, checksum(stored)[None])


@jax.named_scope("evidence")
def evidence_of(estimates_k: bool, found: Grey, pixels: Pixels, levels: Levels) -> Evidence:
    return ops.evidence(found, _grey(pixels, levels), white=1, estimates_k=estimates_k)


def residual_program(method: Method, mesh: Mesh) -> FewPrograms:
    function = method.function
    if method.recipe and mesh.size == 1 and mesh.devices[0].platform == "cpu" and (folder := own_cache()):
        function = StoredTrace(function, method.recipe, folder)
    return program(mesh, residual, function, method.channels, method.multiple)


def batch_of(rows: Sequence[Tree], mesh: Mesh) -> Tree:
    """Rows from the host or from any device. Each spare device gets a copy of the first row."""
    if mesh.size == 1:  # One call for the whole tree halves the host's time.
        return jax.device_put(rows[0], by_row(mesh))

    def stacked(*leaves: Any) -> jax.Array:
        placed = [jax.device_put(leaf, device) for leaf, device in zip(leaves, mesh.devices, strict=False)]
        placed += [jax.device_put(placed[0], device) for device in mesh.devices[len(placed) :]]
        shape = (mesh.size, *placed[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, by_row(mesh), placed)

    return jax.tree.map(stacked, *rows)


def rows_of(batch: Tree, count: int) -> list[Tree]:
    """The first `count` rows, each on its device."""
    leaves, tree = jax.tree.flatten(batch)
    shards = [sorted(leaf.addressable_shards, key=lambda shard: shard.index[0].start or 0) for leaf in leaves]
    return [jax.tree.unflatten(tree, (own[row].data for own in shards)) for row in range(count)]


@cache
def in_use(mesh: Mesh, count: int) -> jax.Array:
    """The first argument of a `program`, for a batch of `count` rows."""
    return jax.device_put(np.arange(mesh.size) < count, by_row(mesh))


@lru_cache(MOST_PROGRAMS)
def program(mesh: Mesh, function: Callable[..., Tree], *fixed: Hashable) -> FewPrograms:
    """`(in_use, *batches, **shared)`, in which each device computes `function(*fixed, *rows, **shared)`.

    The devices do not communicate. One whose row is not in use gives zeros, so a batch that is not full
    needs no program of its own and costs no extra work.
    """
    # Traced once, for its shapes and for the branch.
    on_rows = jax.jit(jax.named_scope(function.__name__)(partial(function, *fixed)))

    def on_each_device(used: jax.Array, rows: tuple[Tree, ...], shared: dict[str, Tree]) -> Tree:
        if mesh.size == 1:
            return on_rows(*rows, **shared)
        shapes = on_rows.eval_shape(*rows, **shared)
        return lax.cond(
            used[0],
            lambda: on_rows(*rows, **shared),
            lambda: jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes),
        )

    def run(used: jax.Array, *batches: Tree, **shared: Tree) -> Tree:
        rows = P(DATA_AXIS)
        return jax.shard_map(
            on_each_device, mesh=mesh, in_specs=(rows, rows, P()), out_specs=rows, check_vma=False
        )(used, batches, shared)

    run.__name__ = function.__name__  # For profiles.
    return FewPrograms(jax.jit(run, compiler_options=compiler_options(mesh)), MOST_TILE_SIZES)


def trace_extraction(
    method: Method, mesh: Mesh, shape: tuple[int, ...], dtype: Any = np.uint16
) -> dict[str, tuple[jax.stages.Traced, int]]:
    """The programs that store a batch of photos of this shape, each with how often it runs for the batch."""
    traced: dict[str, tuple[jax.stages.Traced, int]] = {}

    def batch(size: tuple[int, ...], kind: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((mesh.size, *size), kind, sharding=by_row(mesh))

    def step(name: str, jitted: Any, *batches: Tree, times: int = 1, **shared: Tree) -> Tree:
        traced[name] = jitted.trace(batch((), bool), *batches, **shared), times
        return placed(traced[name][0].out_info, mesh, DATA_AXIS)

    pixels = batch(shape, dtype)
    levels = Levels(batch((2, 2), np.float32), batch((), np.float32), batch((), bool))
    tiling, variables = own_tiling(method, shape, mesh), placed(method.variables, mesh)
    count = len(tiling.windows)
    tile = step("cutting", program(mesh, cut, tiling), pixels)[0] if count > 1 else pixels
    found = step("residual", residual_program(method, mesh), tile, levels, times=count, variables=variables)
    if count > 1:
        found = step("stitching", program(mesh, stitch, tiling), [found] * count)
    cells = step("luminance", program(mesh, luminance), pixels, levels)
    step("post-processing", program(mesh, finish, Finishing(True, method.estimates_k)), found, cells)
    return traced
