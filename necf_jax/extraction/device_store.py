"""Fingerprints that stay in the devices' memory, so that a matrix needs no disk.

They spill to their folder only if they must: when they do not fit, when their sizes differ, or when so much
work is done that a kill or an error should not lose it.
"""

import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Float32

from necf_jax.errors import InputError
from necf_jax.extraction import programs
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.folder_writer import FolderWriter, Label, Layout, PhotoGroup, file_name
from necf_jax.extraction.programs import Finished, Finishing, batch_of, rows_of
from necf_jax.extraction.stores import (
    Content,
    FingerprintStore,
    Index,
    Panel,
    PanelPlan,
    Panels,
    Sample,
    Shape,
    encode,
)
from necf_jax.log import get_logger
from necf_jax.ops.bits import unpack_signs
from necf_jax.ops.blocks import LUMINANCE_CELL
from necf_jax.photos.entries import Origin
from necf_jax.photos.photo import central_window
from necf_jax.runtime.devices import DATA_AXIS, by_row, global_mesh
from necf_jax.runtime.hosts import gather, together
from necf_jax.storage import Place

logger = get_logger(__name__)

SPILL_AFTER_SECONDS = 600  # A longer pass gains little by sparing the disk, and has much to lose.


class MemoryBudget:
    """The bytes that buffers of fingerprints may still take on each device."""

    def __init__(self, size: int) -> None:
        self._left, self._lock = size, threading.Lock()

    def take(self, size: int) -> bool:
        with self._lock:
            fits = size <= self._left
            self._left -= size * fits
        return fits


def _row(finishing: Finishing, shape: tuple[int, ...]) -> Finished:
    """The shapes and types of one finished fingerprint."""
    values = jax.ShapeDtypeStruct((1, *shape), np.float32)
    cells = jax.ShapeDtypeStruct((1, 2, shape[0] // LUMINANCE_CELL, shape[1] // LUMINANCE_CELL), np.float16)
    return jax.eval_shape(partial(programs.finish, finishing), values, cells)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _empty(mesh: Mesh, row: Finished, slots: int) -> Finished:
    zeros = jax.tree.map(lambda like: jnp.zeros((mesh.size * slots, *like.shape[1:]), like.dtype), row)
    return lax.with_sharding_constraint(zeros, by_row(mesh))


@cache
def buffer_update_program(mesh: Mesh) -> "jax.stages.Wrapped":
    """`(buffer, batch, slot) -> buffer`, in place."""

    @jax.named_scope("keep_fingerprints")
    def update(buffer: Finished, batch: Finished, slot: jax.Array) -> Finished:
        return jax.tree.map(
            lambda old, row: lax.dynamic_update_slice_in_dim(old, row, slot, 0), buffer, batch
        )

    rows = P(DATA_AXIS)
    return jax.jit(
        jax.shard_map(update, mesh=mesh, in_specs=(rows, rows, P()), out_specs=rows), donate_argnums=0
    )


@partial(jax.jit, static_argnums=0)
def _batch_at(mesh: Mesh, buffer: Finished, slot: jax.Array) -> Finished:
    def take(buffer: Finished, slot: jax.Array) -> Finished:
        return jax.tree.map(lambda held: lax.dynamic_slice_in_dim(held, slot, 1), buffer)

    return jax.shard_map(take, mesh=mesh, in_specs=(P(DATA_AXIS), P()), out_specs=P(DATA_AXIS))(buffer, slot)


@partial(jax.jit, static_argnums=0)
def _row_everywhere(mesh: Mesh, values: jax.Array, row: jax.Array) -> jax.Array:
    """One row as float32, on every device. Indexing the sharded array might gather all of its rows."""

    def share(own: jax.Array, row: jax.Array) -> jax.Array:
        one = lax.dynamic_index_in_dim(own, row % len(own), keepdims=False).astype(jnp.float32)
        return lax.psum(jnp.where(lax.axis_index(DATA_AXIS) == row // len(own), one, 0), DATA_AXIS)

    return jax.shard_map(share, mesh=mesh, in_specs=(P(DATA_AXIS), P()), out_specs=P())(values, row)


class DeviceBuffer:
    """Batches of fingerprints of one size, in one array with `slots` rows on each of this host's devices."""

    def __init__(self, mesh: Mesh, finishing: Finishing, shape: tuple[int, ...], slots: int) -> None:
        self.mesh, self.shape, self.slots = mesh, (shape[0], shape[1]), slots
        self.held: Finished | None = _empty(mesh, _row(finishing, shape), slots)
        self.labels: list[Sequence[Label]] = []

    def add(self, labels: Sequence[Label], batch: Finished) -> None:
        self.held = buffer_update_program(self.mesh)(self.held, batch, self._slot(len(self.labels)))
        self.labels.append(labels)

    def batches(self) -> Iterator[tuple[Sequence[Label], Finished]]:
        for slot, labels in enumerate(self.labels):
            yield labels, _batch_at(self.mesh, self.held, self._slot(slot))

    def rows(self, mesh: Mesh) -> Iterator[tuple[Label, int]]:
        """Each fingerprint, with its row in an array that is sharded over `mesh`."""
        starts = {device: place * self.slots for place, device in enumerate(mesh.devices)}
        for slot, labels in enumerate(self.labels):
            for label, device in zip(labels, self.mesh.devices, strict=False):
                yield label, starts[device] + slot

    def of_all_hosts(self) -> Finished:
        """The buffers of all hosts as one array. Nothing moves."""
        mesh = global_mesh()

        def joined(own: jax.Array) -> jax.Array:
            shape, shards = (mesh.size * self.slots, *own.shape[1:]), own.addressable_shards
            return jax.make_array_from_single_device_arrays(shape, by_row(mesh), [s.data for s in shards])

        return jax.tree.map(joined, self.held)

    def fetch(self, row: int) -> np.ndarray:
        """A row of `of_all_hosts`, as stored. Every host makes this call, and gets it."""
        mesh, values = global_mesh(), self.of_all_hosts().values
        place = jax.device_put(np.int32(row), NamedSharding(mesh, P()))
        return jax.device_get(_row_everywhere(mesh, values, place)).astype(values.dtype, copy=False)

    def rewrite(self, row: int, change: Callable[[Finished], Finished]) -> None:
        """Change a row of `of_all_hosts`, if this host holds it. Should it spill, no later run reuses it."""
        device, slot = global_mesh().devices[row // self.slots], row % self.slots
        if device not in (devices := list(self.mesh.devices)):
            return
        place, labels = devices.index(device), list(self.labels[slot])
        rows = rows_of(_batch_at(self.mesh, self.held, self._slot(slot)), len(devices))
        rows[place] = change(jax.device_get(rows[place]))
        labels[place] = labels[place]._replace(complete=False)
        self.labels[slot] = labels
        self.held = buffer_update_program(self.mesh)(self.held, batch_of(rows, self.mesh), self._slot(slot))

    def _slot(self, slot: int) -> jax.Array:
        return jax.device_put(np.int32(slot), NamedSharding(self.mesh, P()))


@dataclass(frozen=True)
class DeviceStore:
    """The `FingerprintStore` whose fingerprints are in the buffers of all hosts. They have one size."""

    index: Index
    buffer: DeviceBuffer
    rows: Mapping[str, int]
    """Each fingerprint's row in `buffer.of_all_hosts()`, by its file's name."""

    on_devices = True

    def shapes(self, samples: Sequence[Sample]) -> list[Shape]:
        return [self.buffer.shape] * len(samples)

    def read(self, sample: Sample, shape: Shape | None = None) -> Float32[np.ndarray, "h w"]:
        whole = self._decoded(self.buffer.fetch(self.rows[sample.fingerprint]))
        return whole[central_window(whole.shape, shape or whole.shape)]

    def panels(self, samples: Sequence[Sample], plan: PanelPlan) -> Panels:
        """The buffers are the one panel, and nothing is copied."""
        held, order = self.buffer.of_all_hosts(), np.array([self.rows[one.fingerprint] for one in samples])
        if plan.blocks is None:
            return Panels(self.buffer.slots, order, None, iter([Panel(held.values)]))
        mesh = global_mesh()
        weights = jax.jit(plan.blocks.weights, out_shardings=NamedSharding(mesh, P()))(held.cells)
        panel = Panel(held.values, jax.device_put(weights, by_row(mesh)))
        return Panels(self.buffer.slots, order, jax.device_get(weights)[order], iter([panel]))

    def replace(
        self, changes: Mapping[Sample, Callable[[Content], Content]], scratch: Place
    ) -> "DeviceStore":
        """The rows are changed in place."""

        def changed(sample: Sample, row: Finished) -> Finished:
            assert row.cells is not None
            new = changes[sample](Content(self._decoded(row.values[0]), np.asarray(row.cells[0]), ""))
            cells: Any = new.cells
            return row._replace(values=encode(new.values, self.index.storage)[None], cells=cells[None])

        with together():
            for sample in changes:
                self.buffer.rewrite(self.rows[sample.fingerprint], partial(changed, sample))
        return self

    def not_finite(self, sample: Sample) -> InputError:
        return InputError(f"{sample.path}: its fingerprint is too large to square. Use another model.")

    def _decoded(self, stored: Any) -> Float32[np.ndarray, "h w"]:
        width = self.buffer.shape[1]
        return np.asarray(unpack_signs(stored, width) if stored.dtype == np.uint8 else stored, np.float32)


class DeviceWriter(FolderWriter):
    """A `FolderWriter` that keeps fingerprints on the devices while it can.

    Call `keep_all_or_none` on the writers of one matrix before closing them.
    """

    def __init__(
        self,
        folder: Place,
        extractor: Extractor,
        layout: Layout,
        groups: Sequence[PhotoGroup],
        budget: MemoryBudget,
    ) -> None:
        super().__init__(folder, extractor, layout, groups)
        self._budget, self._lock, self._started = budget, threading.RLock(), time.monotonic()
        self._buffer: DeviceBuffer | None = None
        self._slots, self._spilled = 0, False

    def expect(self, count: int) -> None:
        self._slots = max(gather(-(-count // self.extractor.runner.mesh.size)))
        self._spilled = bool(self._reused)

    def spill(self) -> None:
        """Write what this host holds to the folder, and from then on every new fingerprint too."""
        with self._lock:
            buffer, self._buffer, self._spilled = self._buffer, None, True
        for labels, batch in buffer.batches() if buffer else ():
            super()._keep(labels, batch)

    def release(self) -> None:
        """Give the devices their memory back."""
        if self._buffer:
            self._buffer.held, self._buffer = None, None

    def close(self, faults: Mapping[Origin, str]) -> FingerprintStore:
        if not (buffer := self._buffer):
            return super().close(faults)
        with together():
            assert buffer.held is not None
            finite, empty = jax.device_get((buffer.held.finite, buffer.held.empty))
            for label, row in buffer.rows(buffer.mesh):
                self._check(label, finite[row], empty[row])
        own = {
            file_name(label.group): (self._described(label), row) for label, row in buffer.rows(global_mesh())
        }
        found = {name: pair for each in gather(own) for name, pair in each.items()}
        index = self._index({name: made for name, (made, _) in found.items()}, faults)
        rows = {made["fingerprint"]: row for made, row in found.values()}
        return DeviceStore(index, buffer, rows)

    def _keep(self, labels: Sequence[Label], batch: Finished) -> None:
        with self._lock:
            early = time.monotonic() - self._started < SPILL_AFTER_SECONDS
            if early and (buffer := self._buffer_for(labels[0].shape)):
                buffer.add(labels, batch)
                return
            self._spilled = True
        self.spill()
        super()._keep(labels, batch)

    def _buffer_for(self, shape: tuple[int, ...]) -> DeviceBuffer | None:
        """The buffer for fingerprints of this shape, made at the first call. None if they must spill."""
        if self._spilled:
            return None
        if self._buffer is None:
            size = sum(like.size * like.dtype.itemsize for like in _row(self.finishing, shape) if like)
            if self._budget.take(self._slots * size):
                self._buffer = DeviceBuffer(self.extractor.runner.mesh, self.finishing, shape, self._slots)
            else:
                logger.debug("The fingerprints do not fit the devices' memory, and go to %s.", self.folder)
        return self._buffer if self._buffer and self._buffer.shape == shape else None

    @staticmethod
    def keep_all_or_none(writers: Collection["DeviceWriter"]) -> None:
        """Leave all of one matrix's fingerprints on the devices of all hosts, or none."""
        own = [writer._buffer.shape for writer in writers if writer._buffer]
        shapes: set[tuple[Any, ...]] = {tuple(shape) for each in gather(own) for shape in each}
        stay = len(shapes) == 1 and all(writer._buffer_for(*shapes) for writer in writers)
        if not all(gather(stay)):
            with together():
                for writer in writers:
                    writer.spill()
