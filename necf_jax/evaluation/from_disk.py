"""The two ways from stored fingerprints to their sums of products: on the devices, or on the host."""

import socket
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from necf_jax.evaluation.gram import Gram, Part, Similarity
from necf_jax.evaluation.panels import (
    MOST_BYTES_A_READ,
    Area,
    Region,
    Stack,
    in_units,
    read_panels,
    size_of,
    windows_of,
)
from necf_jax.extraction.batches import by_row
from necf_jax.ops.bits import BitCorrelator
from necf_jax.ops.streaming import Correlator, NotFiniteError
from necf_jax.runtime.devices import free_memory, host_memory
from necf_jax.runtime.hosts import gather

HOST_PANEL_BYTES = 1 << 30

Compared = tuple[np.ndarray, np.ndarray]
"""The matrix, which with blocks is still Σ w·ρ, and which fingerprints are blank."""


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
