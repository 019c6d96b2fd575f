"""The similarity matrix of fingerprints, wherever they are: on the devices, on a disk or in a bucket."""

import socket
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Bool, Float32

from necf_jax.errors import InputError
from necf_jax.evaluation.gram import Gram, Part, Similarity
from necf_jax.extraction.device_store import ResidentFolder
from necf_jax.extraction.folder import FingerprintFolder
from necf_jax.extraction.stored_arrays import (
    MOST_BYTES_A_READ,
    Area,
    Region,
    Stack,
    StoredArray,
    in_units,
    read_panels,
    size_of,
    windows_of,
)
from necf_jax.extraction.stores import Sample
from necf_jax.ops.bits import BitCorrelator
from necf_jax.ops.blocks import LUMINANCE_CELL, BlockFilter, normalised_sums, whole_blocks
from necf_jax.ops.streaming import Correlator, NotFiniteError
from necf_jax.photos.photo import crop_start
from necf_jax.runtime.devices import by_row, free_memory, global_mesh, host_memory
from necf_jax.runtime.hosts import gather, together
from necf_jax.runtime.threads import prefetch, reader_count, spans
from necf_jax.storage import is_remote

Stored = tuple[FingerprintFolder, Sample]
Members = tuple[FingerprintFolder, list[Sample]]

HOST_PANEL_BYTES = 1 << 30

Compared = tuple[np.ndarray, np.ndarray]
"""The matrix, which with blocks is still Σ w·ρ, and which fingerprints are blank."""


class MixedSizesError(InputError):
    """One camera's fingerprints differ in size."""


@dataclass(frozen=True)
class Matrix:
    scores: Float32[np.ndarray, "references queries"]
    blank: Bool[np.ndarray, " fingerprints"]
    shape: tuple[int, int]
    """Of the central region that was compared."""
    mixed_sizes: bool


def similarity_matrix(
    stored: Sequence[Stored], similarity: Similarity, references: int | None = None, mesh: Mesh | None = None
) -> Matrix:
    """All fingerprints against each other, or the first `references` of them against the rest.

    Every host of `mesh`, which by default is all, makes this call and gets the whole matrix.
    """
    left = [] if references is None else _by_folder(stored[:references])
    parts, split = [*left, *_by_folder(stored[references:])], len(left) or None
    compare = _in_memory if isinstance(stored[0][0], ResidentFolder) else _from_folders
    matrix, weights = compare(parts, similarity, split, mesh or global_mesh())
    if weights is not None:
        for rows in spans(len(matrix.scores), 256):  # In place, since the matrix may fill the memory.
            matrix.scores[rows] = normalised_sums(matrix.scores[rows], weights[rows], weights[references:])
    return matrix


def _by_folder(stored: Sequence[Stored]) -> list[Members]:
    runs = (list(run) for _, run in groupby(stored, lambda one: id(one[0])))
    return [(run[0][0], [sample for _, sample in run]) for run in runs]


def _in_memory(
    parts: Sequence[Members], similarity: Similarity, split: int | None, mesh: Mesh
) -> tuple[Matrix, np.ndarray | None]:
    """The shelves are one panel."""
    panel, rows, weights, blocks = [], [], [], similarity.blocks
    for folder, samples in parts:
        assert isinstance(folder, ResidentFolder)
        held, shape = folder.shelf.of_all_hosts(), whole_blocks(folder.shelf.shape, blocks)
        rows.append(np.array([folder.rows[sample.fingerprint] for sample in samples]))
        if blocks:
            everywhere = jax.jit(blocks.weights, out_shardings=NamedSharding(mesh, P()))(held.cells)
            weights.append(jax.device_get(everywhere)[rows[-1]])
        panel.append(Part(held.values, jax.device_put(everywhere, by_row(mesh)) if blocks else None))
    gram = Gram(mesh, similarity, tuple(len(part.values) // mesh.size for part in panel), split)
    scores = gram.finish(gram.add(gram.start(), panel, shape), rows)
    if not scores.finite.all():
        sample = [sample for _, samples in parts for sample in samples][scores.finite.argmin()]
        raise InputError(f"{sample.path}: its fingerprint is too large to square. Use another model.")
    return Matrix(scores.matrix, scores.blank, shape, False), np.concatenate(weights) if blocks else None


def _from_folders(
    parts: Sequence[Members], similarity: Similarity, split: int | None, mesh: Mesh
) -> tuple[Matrix, np.ndarray | None]:
    with together():
        arrays = [folder.arrays(samples) for folder, samples in parts]
        every = [array for own in arrays for array in own]
        shape = _common_shape(every, [sample for _, samples in parts for sample in samples], similarity)
        by_part = [_regions(*pair, shape, similarity.blocks) for pair in zip(parts, arrays, strict=True)]
    regions = [region for own in by_part for region in own]
    rows, columns = sum(map(len, arrays[:split])), sum(map(len, arrays[split:]))
    device, room = mesh.devices[0], min(map(free_memory, mesh.local_devices)) * 2 // 3  # Beside a panel.
    fits = all(gather(Gram.memory(rows, columns, device) <= room))
    if fits and (mesh.size > 1 or device.platform != "cpu"):
        compared = on_devices(by_part, shape, similarity, split, mesh)
    else:
        compared = on_host(regions, shape, similarity, split and rows)
    weights = np.array([region.weights for region in regions]) if similarity.blocks else None
    return Matrix(*compared, shape, len({array.shape for array in every}) > 1), weights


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
                raise MixedSizesError(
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
    return whole_blocks((height, width), similarity.blocks)


def _regions(
    members: Members, arrays: Sequence[StoredArray], shape: tuple[int, int], blocks: BlockFilter | None
) -> list[Region]:
    folder, samples = members

    def region(sample: Sample, array: StoredArray) -> Region:
        top, left = (crop_start(whole, part) for whole, part in zip(array.shape, shape, strict=True))
        if blocks is None:
            return Region(array, top, left, None)
        top, left = top - top % blocks.block, left - left % blocks.block  # The grid starts at the corner.
        cells = folder.luminance(sample, array.shape)
        area = slice(top, top + shape[0]), slice(left, left + shape[1])
        if folder.blocks:  # Its blocks were chosen from the whole fingerprint, and the others are gone.
            weights = blocks.weights(cells)[in_units(area, blocks.block)]
        else:
            weights = blocks.weights(cells[:, *in_units(area, LUMINANCE_CELL)])
        return Region(array, top, left, weights)

    pairs = zip(samples, arrays, strict=True)
    return list(prefetch(lambda pair: region(*pair), pairs, workers=reader_count(is_remote(folder.path))))


def panel_bytes(mesh: Mesh) -> int:
    """How many bytes one host's rows of a panel may take. Its devices hold one panel at a time."""
    devices = mesh.local_devices
    return _within_host(len(devices) * min(map(free_memory, devices)) // 3)


def _within_host(wanted: int) -> int:
    """The size that suits every host. Each holds two panels, and several may share one machine."""
    name = socket.gethostname()
    return min(gather(min(wanted, host_memory() // 3 // gather(name).count(name))))


def on_devices(
    parts: Sequence[Sequence[Region]],
    shape: tuple[int, int],
    similarity: Similarity,
    references: int | None,
    mesh: Mesh,
) -> Compared:
    """Each host reads its devices' fingerprints, and sends them up as stored. `references` counts parts."""
    gram = Gram(mesh, similarity, tuple(-(-len(part) // mesh.size) for part in parts), references)
    unit, own = similarity.blocks.block if similarity.blocks else 1, mesh.local_devices
    first, bytes_each = list(mesh.devices).index(own[0]), panel_bytes(mesh) // (len(own) * sum(gram.slots))
    whole_rows = min(bytes_each, MOST_BYTES_A_READ) >= 4 * unit * shape[1]
    types = [_stored_type(part, shape[1], whole_rows=whole_rows) for part in parts]
    stacks = [
        Stack(part[first * slots :][: len(own) * slots], len(own) * slots, dtype or np.dtype("f4"), fill)
        for part, slots, dtype in zip(parts, gram.slots, types, strict=True)
        for fill in [_fill_values if dtype is None else _fill_stored]
    ]
    density = min(8 if stack.dtype == np.uint8 else 1 / stack.dtype.itemsize for stack in stacks)
    windows, sums = windows_of(shape, bytes_each, density, unit), gram.start()
    for window, panel in zip(windows, read_panels(stacks, windows), strict=True):
        local = [
            Part(values, _weights(stack, window, unit) if similarity.blocks else None)
            for stack, values in zip(stacks, panel, strict=True)
        ]
        # The wait ends the devices' use of the panel, which is about to be overwritten.
        sharded = jax.make_array_from_process_local_data(by_row(mesh), local)
        sums = jax.block_until_ready(gram.add(sums, sharded, size_of(window)))
        del sharded
    scores = gram.finish(sums, [np.arange(len(part)) for part in parts])
    arrays = [(region.array, dtype) for part, dtype in zip(parts, types, strict=True) for region in part]
    for (array, dtype), finite, found in zip(arrays, scores.finite, scores.checksum, strict=True):
        if dtype is not None and array.shape == shape:
            array.require_checksum(int(found))
        if not finite:
            raise array.not_finite()
    return scores.matrix, scores.blank


def _stored_type(part: Sequence[Region], width: int, *, whole_rows: bool) -> np.dtype | None:
    """The type in which the devices take these as stored, or None if the host must convert them."""
    forms = {(r.array.dtype, r.array.transposed, r.array.bit_width) for r in part}
    for dtype, bit_width in (("f4", None), ("f2", None), *[("u1", width)] * whole_rows):
        if forms == {(np.dtype(dtype), False, bit_width)}:
            return np.dtype(dtype)
    return None


def _fill_stored(region: Region, window: Area, out: np.ndarray) -> None:
    region.array.stored(*region.at(window), out)


def _fill_values(region: Region, window: Area, out: np.ndarray) -> None:
    region.array.values(*region.at(window), out)


def _weights(stack: Stack, window: Area, block: int) -> np.ndarray:
    blocks = in_units(window, block)
    weights = np.zeros((stack.rows, *size_of(blocks)), np.float32)
    for region, out in zip(stack.regions, weights, strict=False):
        assert region.weights is not None
        out[...] = region.weights[blocks]
    return weights


def on_host(
    regions: Sequence[Region], shape: tuple[int, int], similarity: Similarity, references: int | None
) -> Compared:
    """The sums stay in the host's memory. On one CPU device BLAS makes them, at half XLA's cost."""
    blocks, count = similarity.blocks, len(regions)

    def fill_signs(region: Region, window: Area, out: np.ndarray) -> None:
        region.array.signs(*region.at(window), out)

    def fill(region: Region, window: Area, out: np.ndarray) -> None:
        _fill_values(region, window, out)
        if blocks and region.weights is not None:
            values = np.sign(out) + (out == 0) if similarity.bits else out
            with np.errstate(all="ignore"):
                out[...] = blocks.apply(values, region.weights[in_units(window, blocks.block)])

    bytes_each = _within_host(HOST_PANEL_BYTES) // count
    if similarity.bits and not blocks:
        signs = BitCorrelator(count, references, shape[0] * shape[1])
        stack = Stack(regions, count, np.dtype("u1"), fill_signs)
        for (panel,) in read_panels([stack], windows_of(shape, bytes_each, 8, 1)):
            signs.add(panel.reshape(count, -1))
        return signs.finish(), signs.blank()
    correlator = Correlator(count, references, centre=similarity.centre and not blocks)
    windows = windows_of(shape, bytes_each, 1 / 4, blocks.block if blocks else 1)
    try:
        for (panel,) in read_panels([Stack(regions, count, np.dtype("f4"), fill)], windows):
            correlator.add(panel.reshape(count, -1))
    except NotFiniteError as error:
        raise regions[error.row].array.not_finite() from error
    return correlator.finish(normalise=not blocks), correlator.blank()
