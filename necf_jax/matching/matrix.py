"""The similarity matrix of the fingerprints in any stores: their panels go into the accumulator, `Gram`.

A panel holds the same window of every fingerprint, and no byte is read twice. On the devices a panel goes up
as it is stored, one program decodes and adds it a band of rows at a time, and only the matrix comes down. The
host's BLAS takes over on a single CPU device, where it is twice as fast, and for a matrix too large for a
device.
"""

import math
import socket
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float32

from necf_jax.errors import InputError
from necf_jax.extraction.stored_arrays import size_of
from necf_jax.extraction.stores import (
    FingerprintStore,
    Panel,
    PanelPlan,
    Panels,
    Sample,
    Shape,
    Window,
    encode,
)
from necf_jax.log import track
from necf_jax.matching.cells import OVERLAY_CELL, without_cells
from necf_jax.matching.geometry import Fingerprint
from necf_jax.ops.bits import unpack_signs
from necf_jax.ops.blocks import BlockFilter, normalised_sums, whole_blocks
from necf_jax.ops.gram import Gram, GramSums, NotFiniteError, add_program, finish_program, fits, start_program
from necf_jax.ops.sharding import AnyArray
from necf_jax.runtime.devices import DATA_AXIS, free_memory, global_mesh, host_memory, placed
from necf_jax.runtime.hosts import gather
from necf_jax.runtime.threads import core_count, prefetch, spans

HOST_PANEL_BYTES = 1 << 30
MOST_BYTES_A_READ = 8 << 20  # Windows are nearly equal, so where memory allows each has over half of this.

Stored = tuple[FingerprintStore, Sample]
Side = Sequence[tuple[FingerprintStore, list[Sample]]]
"""The references or the queries of a matrix, by store."""


@dataclass(frozen=True)
class Similarity:
    """How two fingerprints give a score."""

    centre: bool = True
    bits: bool = False
    blocks: BlockFilter | None = None
    crop: int | None = None

    @property
    def signs(self) -> bool:
        """Whether the values that are multiplied are all ±1."""
        return self.bits and self.blocks is None

    def gram(self, rows: Sequence[int], mesh: Mesh | None) -> Gram:
        """With blocks it only sums products, since each block is already centred and scaled."""
        centre = self.centre and not (self.bits or self.blocks)
        return Gram(tuple(rows), mesh, centre, self.signs, normalise=self.blocks is None)


@dataclass(frozen=True)
class Matrix:
    scores: Float32[np.ndarray, "references queries"]
    blank: Bool[np.ndarray, " fingerprints"]
    shape: Shape
    """Of the central region that was compared."""
    mixed_sizes: bool


def similarity_matrix(
    stored: Sequence[Stored],
    similarity: Similarity,
    references: int | None = None,
    shape: Shape | None = None,
) -> Matrix:
    """All fingerprints against each other, or the first `references` of them against the rest.

    Their centres of that `shape` are compared, or else the most that all have. Every host makes this call
    and gets the whole matrix.
    """
    sides = [_by_store(side) for side in (stored[: references or 0], stored[references:]) if side]
    shapes = [shape for store, samples in chain(*sides) for shape in store.shapes(samples)]
    shape = shape or _common_shape(shapes, [sample for _, sample in stored], similarity)
    plan = _plan(sides, whole_blocks(shape, similarity.blocks), similarity)
    readers = [[store.panels(samples, plan) for store, samples in side] for side in sides]
    gram = similarity.gram([sum(reader.rows for reader in side) for side in readers], plan.mesh)

    def add(sums: GramSums, shape: Shape) -> GramSums:
        panel = [[next(reader.panels) for reader in side] for side in readers]
        if plan.mesh is None:
            return _add_on_host(gram, plan.blocks, shape, sums, panel)
        # The wait ends the devices' use of the panel, which is about to be overwritten.
        return jax.block_until_ready(add_program(add_on_device, gram, plan.blocks, shape)(sums, panel))

    try:
        sums = gram.start()
        for window in track(plan.windows, "Correlating"):
            sums = add(sums, size_of(window))
        scores, blank = gram.finish(sums, [_order(side) for side in readers])
    except NotFiniteError as error:
        store, sample = stored[error.row]
        raise store.not_finite(sample) from error
    if plan.blocks:
        weights = np.concatenate([reader.weights for reader in chain(*readers) if reader.weights is not None])
        for rows in spans(len(scores), 256):  # In place, since the matrix may fill the memory.
            scores[rows] = normalised_sums(scores[rows], weights[rows], weights[references:])
    return Matrix(scores, blank, plan.shape, len(set(shapes)) > 1)


def standardised(stored: Stored, shape: Shape | None = None) -> Fingerprint:
    """A fingerprint, or its centre of that `shape`, with mean 0 and variance 1 unless it is constant.

    Its stripes are removed, since they would pass for a match. Every host makes this call, and gets it.
    """
    store, sample = stored
    x = store.read(sample, shape)
    x = x - x.mean()
    if not np.isfinite(x[0, 0]):  # Possible outside the part that the matrix compared.
        return np.zeros_like(x)
    if not store.index.setting("postprocess"):
        x = without_cells(x, np.zeros([length // OVERLAY_CELL for length in x.shape], bool))
    x /= math.sqrt(np.vdot(x, x) / x.size) or 1
    return x


def add_on_device(
    gram: Gram, blocks: BlockFilter | None, shape: Shape, sums: GramSums, panel: Sequence[Sequence[Panel]]
) -> GramSums:
    """For `add_program`: add `shape` pixels from the corner of a panel, which has a part for each store."""
    height, width = shape
    # A band is whole blocks high. Without blocks it is a multiple of eight rows, as a TPU stores them.
    unit = blocks.block if blocks else 8 if gram.band_pixels >= 8 * width else 1
    band, pieces = min(height, max(1, gram.band_pixels // (width * unit)) * unit), 1
    if blocks:  # If even one row of blocks is too large, it is cut into equal pieces.
        across, fewest = width // unit, math.ceil(band * width / gram.most_band_pixels)
        pieces = next((n for n in range(fewest, across) if across % n == 0), across)
    span = width // pieces

    def add(sums: GramSums, top: Any, rows: int, left: Any = 0) -> GramSums:
        def cut(x: jax.Array, down: int, across: int) -> jax.Array:
            """The band of an array that has one entry for so many pixels down and across."""
            size = len(x), rows // down, -(-span // across)
            return lax.dynamic_slice(x, (0, top // down, left // across), size)

        def decoded(part: Panel) -> jax.Array:
            values = cut(part.values, 1, 8 if part.values.dtype == np.uint8 else 1)
            return _decoded(Panel(values, blocks and cut(part.weights, unit, unit)), blocks, span)

        with jax.named_scope("decode_band"):
            bands = [jnp.vstack([decoded(part) for part in side]) for side in panel]
        return gram.add_band(sums, bands)

    def add_next(n: Any, sums: GramSums) -> GramSums:
        return add(sums, n // pieces * band, band, n % pieces * span if pieces > 1 else 0)

    sums = lax.fori_loop(0, height // band * pieces, add_next, sums)
    return add(sums, height - rest, rest) if (rest := height % band) else sums


def _add_on_host(
    gram: Gram, blocks: BlockFilter | None, shape: Shape, sums: GramSums, panel: Sequence[Sequence[Panel]]
) -> GramSums:
    def weighted(part: Panel) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _decoded(part, blocks, shape[1])

    def joined(side: Sequence[Panel]) -> np.ndarray:
        if blocks:
            chunks = (Panel(x[rows], w[rows]) for x, w in side for rows in spans(len(x), 8))
            return np.concatenate(list(prefetch(weighted, chunks, workers=core_count())))
        flat = [part.values.reshape(len(part.values), -1) for part in side]
        return flat[0] if len(flat) == 1 else np.concatenate(flat)

    sides = [joined(side) for side in panel]
    return gram.add_packed(sums, sides, math.prod(shape)) if gram.signs else gram.add(sums, sides)


def _decoded(part: Panel, blocks: BlockFilter | None, width: int) -> Float32[AnyArray, "n pixels"]:
    """The values whose dot products are wanted: signs unpacked, and blocks weighted."""
    x = part.values
    x = unpack_signs(x, width) if x.dtype == np.uint8 else x.astype(np.float32, copy=False)
    return (blocks.apply(x, part.weights) if blocks else x).reshape(len(x), -1)


def _by_store(stored: Sequence[Stored]) -> Side:
    runs = (list(run) for _, run in groupby(stored, lambda one: id(one[0])))
    return [(run[0][0], [sample for _, sample in run]) for run in runs]


def _order(side: Sequence[Panels]) -> np.ndarray:
    """The row of each sample, once every device has put its own rows of the side's stores together."""
    starts = np.cumsum([0, *(reader.rows for reader in side)])
    return np.concatenate([
        reader.order // reader.rows * starts[-1] + start + reader.order % reader.rows
        for reader, start in zip(side, starts, strict=False)
    ])  # fmt: skip


def _plan(sides: Sequence[Side], shape: Shape, similarity: Similarity) -> PanelPlan:
    """Choose where the sums are kept, and windows whose panels fit the memory there."""
    stores, blocks = [store for store, _ in chain(*sides)], similarity.blocks
    counts = [[len(samples) for _, samples in side] for side in sides]
    mesh, half = global_mesh(), all(store.index.storage == "float16" for store in stores)
    dtype = np.dtype("u1" if similarity.bits else "f2" if half else "f4")
    if all(store.on_devices for store in stores):
        return PanelPlan(shape, [(slice(0, shape[0]), slice(0, shape[1]))], dtype, blocks, mesh)

    one_cpu = mesh.size == 1 and mesh.devices[0].platform == "cpu"
    if on_devices := not one_cpu and all(gather(fits(list(map(sum, counts)), mesh))):
        rows = len(mesh.local_devices) * sum(-(-count // mesh.size) for count in chain(*counts))
        bytes_each, pixel_bytes = panel_bytes(mesh) // rows, 1 / 8 if similarity.bits else dtype.itemsize
    else:
        copies = 2 if blocks or len(stores) > len(sides) else 1  # Weighting and joining copy a panel.
        bytes_each = _within_host(HOST_PANEL_BYTES) // copies // sum(chain(*counts))
        dtype, pixel_bytes = np.dtype("u1" if similarity.bits else "f4"), 1 / 8 if similarity.signs else 4
    windows = windows_of(shape, bytes_each, pixel_bytes, blocks.block if blocks else 1)
    return PanelPlan(shape, windows, dtype, blocks, mesh if on_devices else None)


def windows_of(shape: Shape, bytes_each: int, pixel_bytes: float, unit: int) -> list[Window]:
    """Windows of whole units, of at most `bytes_each`. Whole rows are preferred, since they are one read."""
    down, across = shape[0] // unit, shape[1] // unit
    units = max(1, int(min(bytes_each, MOST_BYTES_A_READ) / pixel_bytes) // unit**2)
    return [
        (slice(rows.start * unit, rows.stop * unit), slice(columns.start * unit, columns.stop * unit))
        for rows, columns in product(spans(down, max(1, units // across)), spans(across, units))
    ]


def panel_bytes(mesh: Mesh) -> int:
    """How many bytes one host's rows of a panel may take. Its devices hold one panel at a time."""
    devices = mesh.local_devices
    return _within_host(len(devices) * min(map(free_memory, devices)) // 3)


def _within_host(wanted: int) -> int:
    """The size of a panel that suits every host. Each holds two, and several hosts may share one machine."""
    name = socket.gethostname()
    return min(gather(min(wanted, host_memory() // 3 // gather(name).count(name))))


def _common_shape(shapes: Sequence[Shape], samples: Sequence[Sample], similarity: Similarity) -> Shape:
    """The central region that all fingerprints have. Without a crop, each camera must have one size."""

    def described(position: int) -> str:
        height, width = shapes[position]
        return f"{samples[position].path or samples[position].fingerprint} is {width}×{height}"

    height, width = (min(lengths) for lengths in zip(*shapes, strict=True))
    if similarity.crop is None:
        by_camera: dict[str, dict[Shape, int]] = defaultdict(dict)
        for position, (shape, sample) in enumerate(zip(shapes, samples, strict=True)):
            by_camera[sample.camera].setdefault(shape, position)
        for camera, sizes in by_camera.items():
            if len(sizes) > 1:
                raise InputError(
                    f"camera {camera!r} has photos of {len(sizes)} sizes: "
                    f"{', '.join(map(described, list(sizes.values())[:5]))}. Leave out those resized "
                    f"or turned, or compare their centres with `crop={min(height, width)}`."
                )
    elif similarity.crop > min(height, width):
        smallest = min(range(len(shapes)), key=lambda position: min(shapes[position]))
        raise InputError(
            f"{described(smallest)}, less than the crop. Pass `crop={min(height, width)}` or less."
        )
    else:
        height = width = similarity.crop
    return height, width


def trace_matrix(
    mesh: Mesh, count: int, shape: tuple[int, int], similarity: Similarity
) -> dict[str, tuple[jax.stages.Traced, int]]:
    """The programs that compare `count` fingerprints in the devices' memory, each with how often it runs."""
    gram, blocks = similarity.gram([-(-count // mesh.size)], mesh), similarity.blocks
    like = partial(jax.ShapeDtypeStruct, dtype=np.float32)
    one = jax.eval_shape(partial(encode, storage="bits" if similarity.bits else "float32"), like(shape))
    rows = mesh.size * gram.rows[0]
    panel = Panel(one.update(shape=(rows, *one.shape)), blocks and like((rows, *blocks.grid(shape))))
    sums, panel = placed((jax.eval_shape(start_program(gram)), panel), mesh, DATA_AXIS)
    return {
        "products": (add_program(add_on_device, gram, blocks, shape).trace(sums, [[panel]]), 1),
        "gathering": (
            finish_program(gram).trace(sums, [placed(jax.ShapeDtypeStruct((count,), np.int32), mesh)]),
            1,
        ),
    }
