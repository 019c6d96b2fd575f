"""The similarity matrix of fingerprints on disk, in memory that does not grow with their size.

The same window of every fingerprint makes a panel. Threads read the next panel while this one is multiplied,
and no byte is in two panels.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float32

from necf_jax.errors import InputError
from necf_jax.extraction.folder import FingerprintFolder, Sample
from necf_jax.extraction.folder_array import StoredArray
from necf_jax.ops.bits import BitCorrelator
from necf_jax.ops.blocks import CELL, BlockFilter, normalised_sums
from necf_jax.ops.pairwise import spans
from necf_jax.ops.streaming import Correlator, NotFiniteError
from necf_jax.photos.photo import crop_start
from necf_jax.progress import track

PANEL_BYTES = 420 << 20
MOST_BYTES_A_READ = 1 << 19
READERS = 4

Stored = tuple[FingerprintFolder, Sample]
Area = tuple[slice, slice]


@dataclass(frozen=True)
class Similarity:
    """How two fingerprints give a score."""

    centre: bool = True
    bits: bool = False
    blocks: BlockFilter | None = None
    crop: int | None = None


@dataclass(frozen=True)
class Matrix:
    scores: Float32[np.ndarray, "references queries"]
    blank: Bool[np.ndarray, " fingerprints"]
    shape: tuple[int, int]
    """Of the central region that was compared."""
    mixed_sizes: bool


@dataclass(frozen=True)
class _Region:
    """The part of one fingerprint that is compared."""

    array: StoredArray
    top: int
    left: int
    weights: np.ndarray | None

    def at(self, window: Area) -> Area:
        rows, columns = window
        return _moved(rows, self.top), _moved(columns, self.left)


def _moved(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def similarity_matrix(
    stored: Sequence[Stored], similarity: Similarity, references: int | None = None, mesh: Mesh | None = None
) -> Matrix:
    """All fingerprints against each other, or the first `references` of them against the rest."""
    arrays = [folder.array(sample) for folder, sample in stored]
    shape = _common_shape(arrays, [sample for _, sample in stored], similarity)
    regions = [
        _region(one, array, shape, similarity.blocks) for one, array in zip(stored, arrays, strict=True)
    ]
    if similarity.bits and not similarity.blocks:
        scores, blank = _compare_bits(regions, shape, references, mesh)
    else:
        scores, blank = _compare_values(regions, shape, similarity, references, mesh)
    return Matrix(scores, blank, shape, len({array.shape for array in arrays}) > 1)


def _common_shape(
    arrays: list[StoredArray], samples: list[Sample], similarity: Similarity
) -> tuple[int, int]:
    def described(position: int) -> str:
        height, width = arrays[position].shape
        return f"{samples[position].path or arrays[position].path} is {width}×{height}"

    height, width = (min(array.shape[axis] for array in arrays) for axis in range(2))
    if similarity.crop is None:
        by_camera: dict[str, dict[tuple[int, int], int]] = defaultdict(dict)
        for position, (array, sample) in enumerate(zip(arrays, samples, strict=True)):
            by_camera[sample.camera].setdefault(array.shape, position)
        for camera, sizes in by_camera.items():
            if len(sizes) > 1:
                raise InputError(
                    f"camera {camera!r} has photos of {len(sizes)} sizes: "
                    f"{', '.join(map(described, list(sizes.values())[:5]))}. Leave out those resized "
                    f"or turned, or compare their centres with `crop={min(height, width)}`."
                )
    elif similarity.crop > min(height, width):
        smallest = min(range(len(arrays)), key=lambda position: min(arrays[position].shape))
        raise InputError(
            f"{described(smallest)}, less than the crop. Pass `crop={min(height, width)}` or less."
        )
    else:
        height = width = similarity.crop
    if blocks := similarity.blocks:
        down, across = blocks.grid((height, width))
        return down * blocks.block, across * blocks.block
    return height, width


def _region(
    stored: Stored, array: StoredArray, shape: tuple[int, int], blocks: BlockFilter | None
) -> _Region:
    top, left = (crop_start(whole, part) for whole, part in zip(array.shape, shape, strict=True))
    if blocks is None:
        return _Region(array, top, left, None)
    folder, sample = stored
    top, left = top - top % blocks.block, left - left % blocks.block  # The grid starts at the corner.
    cells = folder.luminance(sample, array.shape)
    rows, columns = slice(top, top + shape[0]), slice(left, left + shape[1])
    if folder.blocks:  # Its blocks were chosen from the whole fingerprint, and the others are gone.
        weights = blocks.weights(cells)[_in_units((rows, columns), blocks.block)]
    else:
        weights = blocks.weights(cells[:, *_in_units((rows, columns), CELL)])
    return _Region(array, top, left, weights)


def _in_units(window: Area, unit: int) -> Area:
    rows, columns = window
    return slice(rows.start // unit, rows.stop // unit), slice(columns.start // unit, columns.stop // unit)


def _windows(shape: tuple[int, int], count: int, pixels_a_byte: float, unit: int) -> list[Area]:
    """Bands of whole rows if one fits a panel, since each is then one read. All are made of whole units."""
    down, across = shape[0] // unit, shape[1] // unit
    room = max(1, int(min(PANEL_BYTES // count, MOST_BYTES_A_READ) * pixels_a_byte) // unit**2)
    return [
        (slice(rows.start * unit, rows.stop * unit), slice(columns.start * unit, columns.stop * unit))
        for rows, columns in product(spans(down, max(1, room // across)), spans(across, room))
    ]


def _panels(
    regions: Sequence[_Region],
    windows: Sequence[Area],
    dtype: type[np.generic],
    fill: Callable[[_Region, Area, np.ndarray], None],
) -> Iterator[np.ndarray]:
    """Each window's panel in turn. Two buffers alternate, so a panel is good until the next is asked for."""
    packing = 8 if dtype is np.uint8 else 1
    shapes = [(len(regions), r.stop - r.start, -(-(c.stop - c.start) // packing)) for r, c in windows]
    buffers = np.empty((min(2, len(windows)), max(map(np.prod, shapes))), dtype)

    def fill_rows(panel: np.ndarray, window: Area, rows: slice) -> None:
        for region, out in zip(regions[rows], panel[rows], strict=True):
            fill(region, window, out)

    with ThreadPoolExecutor(READERS, thread_name_prefix="necf-read") as pool:

        def start(turn: int) -> tuple[np.ndarray, Iterator[None]]:
            panel = buffers[turn % 2, : np.prod(shapes[turn])].reshape(shapes[turn])
            return panel, pool.map(partial(fill_rows, panel, windows[turn]), spans(len(regions), 32))

        panel, reads = start(0)
        for turn in track(range(len(windows)), "Correlating"):
            list(reads)
            ready = panel.reshape(len(regions), -1)
            if turn + 1 < len(windows):
                panel, reads = start(turn + 1)
            yield ready


def _compare_bits(
    regions: Sequence[_Region], shape: tuple[int, int], references: int | None, mesh: Mesh | None
) -> tuple[np.ndarray, np.ndarray]:
    def fill(region: _Region, window: Area, out: np.ndarray) -> None:
        region.array.signs(*region.at(window), out)

    correlator = BitCorrelator(len(regions), references, shape[0] * shape[1], mesh=mesh)
    for panel in _panels(regions, _windows(shape, len(regions), 2, 1), np.uint8, fill):
        correlator.add(panel)
    return correlator.finish(), correlator.blank()


def _compare_values(
    regions: Sequence[_Region],
    shape: tuple[int, int],
    similarity: Similarity,
    references: int | None,
    mesh: Mesh | None,
) -> tuple[np.ndarray, np.ndarray]:
    blocks = similarity.blocks

    def fill(region: _Region, window: Area, out: np.ndarray) -> None:
        region.array.values(*region.at(window), out)
        if blocks and region.weights is not None:
            values = np.sign(out) + (out == 0) if similarity.bits else out
            with np.errstate(all="ignore"):
                out[...] = blocks.apply(values, region.weights[_in_units(window, blocks.block)])

    correlator = Correlator(len(regions), references, centre=similarity.centre and not blocks, mesh=mesh)
    windows = _windows(shape, len(regions), 1 / 4, blocks.block if blocks else 1)
    try:
        for panel in _panels(regions, windows, np.float32, fill):
            correlator.add(panel)
    except NotFiniteError as error:
        raise regions[error.row].array.not_finite() from error
    scores = correlator.finish(normalise=not blocks)
    if blocks:
        weights = np.array([region.weights for region in regions])
        for rows in spans(len(scores), 256):  # In place, since the matrix may fill the memory.
            scores[rows] = normalised_sums(scores[rows], weights[rows], weights[references:])
    return scores, correlator.blank()
