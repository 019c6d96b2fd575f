"""A data set kept in the devices' memory, from which they gather each batch themselves.

Every device holds the same share of the pixels of every crop. So it takes its part of a whole batch from its
own memory, whichever crops are drawn, and one all-to-all exchanges those parts for whole crops. A device then
sends, receives and holds no more than its own share of the batch. Loading is the same exchange in reverse, so
each host reads only its share of the crops.
"""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax.dataset.sampler import Rows
from necf_jax.log import track
from necf_jax.runtime.devices import DATA_AXIS, by_row, host_rows
from necf_jax.runtime.hosts import together
from necf_jax.runtime.threads import prefetch
from necf_jax.training.objective import Batch
from necf_jax.training.sources import DatasetSource, HostBatch

LOAD_BYTES = 32 << 20  # To each device at a time.
LOAD_THREADS = 4
BY_ROWS, BY_PIXELS = P(DATA_AXIS), P(None, DATA_AXIS)


@dataclass(frozen=True)
class CropTable:
    """The layout of `count` crops as rows of 16-bit words, whose columns are sharded over the devices.

    A slot is a row's number. The table is filled in `load_count` uploads of `rows_per_load` rows. Rows and
    columns are padded to divide over the devices.
    """

    count: int
    crop: tuple[int, ...]
    mesh: Mesh

    @property
    def load_count(self) -> int:
        return -(-self.count // (self.mesh.size * max(1, LOAD_BYTES // (2 * math.prod(self.crop)))))

    @property
    def rows_per_load(self) -> int:
        return -(-self.count // (self.load_count * self.mesh.size)) * self.mesh.size

    @property
    def shape(self) -> tuple[int, int]:
        columns = -(-math.prod(self.crop) // self.mesh.size) * self.mesh.size
        return self.load_count * self.rows_per_load, columns

    def device_bytes(self, rows: int) -> int:
        return 2 * rows * self.shape[1] // self.mesh.size

    def host_slots(self) -> np.ndarray:
        """The crops that this host reads, with a row for each load. Padding repeats the last crop."""
        starts = self.rows_per_load * np.arange(self.load_count)[:, None]
        return np.minimum(starts + np.arange(*host_rows(self.rows_per_load, self.mesh)), self.count - 1)

    def take(self, part: Array, slots: Array) -> Array:
        """On each device: its share of the crops `slots`, given its `part` of the table."""
        drawn = part.at[slots].get(mode="promise_in_bounds")
        words = lax.all_to_all(drawn, DATA_AXIS, 0, 1, tiled=True)
        return words[:, : math.prod(self.crop)].reshape(-1, *self.crop)

    def store_program(self) -> jax.stages.Wrapped:
        """`(table, crops, start) -> table`, in place."""

        @jax.named_scope("store_crops")
        def store(part: Array, crops: Array, start: Array) -> Array:
            words = jnp.pad(crops, ((0, 0), (0, self.shape[1] - crops.shape[1])))
            own = lax.all_to_all(words, DATA_AXIS, 1, 0, tiled=True)
            return lax.dynamic_update_slice_in_dim(part, own, start[0], 0)

        specs: dict[str, Any] = {"in_specs": (BY_PIXELS, BY_ROWS, BY_ROWS), "out_specs": BY_PIXELS}
        return jax.jit(jax.shard_map(store, mesh=self.mesh, check_vma=False, **specs), donate_argnums=0)

    def load(
        self, read: Callable[[np.ndarray], np.ndarray], label: str, after: Callable[[int], None]
    ) -> Array:
        """Fill a table. `read(slots)` gives those crops, and `after(rows done)` follows each upload."""

        def read_own(slots: np.ndarray) -> np.ndarray:
            return read(slots).view(np.uint16).reshape(len(slots), -1)

        put = partial(jax.make_array_from_process_local_data, by_row(self.mesh))
        zeros = partial(jnp.zeros, self.shape, np.uint16)
        table = jax.jit(zeros, out_shardings=NamedSharding(self.mesh, BY_PIXELS))()
        store = self.store_program()
        reads: Any = prefetch(read_own, self.host_slots(), workers=LOAD_THREADS)
        with closing(reads):
            for start in track(range(0, self.shape[0], self.rows_per_load), label):
                with together():
                    crops = next(reads)
                table.block_until_ready()  # Else the uploads could pile up on the devices.
                table = store(table, put(crops), put(np.full(len(self.mesh.local_devices), start, np.int32)))
                after(start + self.rows_per_load)
        return table


def gather_program(images: CropTable, targets: CropTable | None, rows_per_target: int) -> jax.stages.Wrapped:
    """`(images, targets, indices) -> batch`. A row of indices is its image's slot and its identity."""

    @jax.named_scope("gather_batch")
    def gather(own_images: Array, own_targets: Array, indices: Array) -> Batch:
        slots, identities = lax.all_gather(indices, DATA_AXIS, tiled=True).T
        batch = {"image": images.take(own_images, slots), "identity": indices[:, 1].astype(np.int32)}
        if targets:
            target = targets.take(own_targets, identities[::rows_per_target]).repeat(rows_per_target, axis=0)
            batch["target"] = lax.bitcast_convert_type(target, np.float16)
        return batch

    specs: dict[str, Any] = {"in_specs": (BY_PIXELS, BY_PIXELS, BY_ROWS), "out_specs": BY_ROWS}
    return jax.jit(jax.shard_map(gather, mesh=images.mesh, check_vma=False, **specs))


class DeviceData:
    """The training cameras' images, by camera, photo and position, and any target of each identity."""

    def __init__(self, source: DatasetSource, mesh: Mesh) -> None:
        self.source, self.mesh, size = source, mesh, source.config.crop_size
        # The slot of each camera's first crop, and then the number of crops.
        self.first_slots = np.cumsum([0, *source.sampler.photo_counts]) * source.positions
        self.images = CropTable(int(self.first_slots[-1]), (size, size, source.channels), mesh)
        identities = len(source.cameras) * source.positions
        self.targets = CropTable(identities, (size, size), mesh) if source.dataset.has_targets else None
        self._tables = [table for table in (self.images, self.targets) if table]

    @property
    def table_bytes(self) -> int:
        """The bytes that the tables take on each device."""
        return sum(table.device_bytes(table.shape[0]) for table in self._tables)

    @property
    def working_bytes(self) -> int:
        """Temporary bytes on each device: copies of a batch or load that is gathered, exchanged or queued."""
        rows = self.source.config.batch_size
        return 4 * sum(table.device_bytes(max(rows, table.rows_per_load)) for table in self._tables)

    def indices(self, step: int, start: int, stop: int) -> HostBatch:
        """All that the host gives for those rows of the batch of `step`."""
        rows = self.source.sampler.rows(step, start, stop)
        slots = self.first_slots[rows.camera] + rows.photo * self.source.positions + rows.position
        return {"indices": np.stack([slots, self.source.identities(rows)], 1).astype(np.uint32)}

    def load(self, rows_per_target: int, check_signals: Callable[[], None]) -> Callable[[Batch], Batch]:
        """Fill the devices' memory, calling `check_signals` now and then. Gives `indices -> batch`.

        A camera's targets are read as soon as its images are loaded, and wait in the host's memory. So a
        shard from a bucket is downloaded once, and deleted before most others are.
        """
        source, cameras = self.source, self.source.cameras
        own_targets = np.unique(self.targets.host_slots()) if self.targets else np.empty(0, int)
        waiting, released = dict[int, np.ndarray](), 0

        def read_images(slots: np.ndarray) -> np.ndarray:
            camera = np.searchsorted(self.first_slots, slots, side="right") - 1
            photo, position = np.divmod(slots - self.first_slots[camera], source.positions)
            return source.images(cameras, Rows(camera, photo, position))

        def after_images(done: int) -> None:
            nonlocal released
            loaded = int(np.searchsorted(self.first_slots[1:], done, side="right"))
            if loaded > released:
                first, last = np.searchsorted(own_targets, np.array([released, loaded]) * source.positions)
                with together():
                    found = source.targets(cameras, *np.divmod(own_targets[first:last], source.positions))
                    source.dataset.release(cameras[released:loaded])
                waiting.update(zip(own_targets[first:last].tolist(), found, strict=True))
                released = loaded
            check_signals()

        def read_targets(identities: np.ndarray) -> np.ndarray:
            return np.stack([waiting[identity] for identity in identities.tolist()])

        images = self.images.load(read_images, "Loading crops", after_images)
        targets = self.targets and self.targets.load(
            read_targets, "Loading targets", lambda _: check_signals()
        )
        gather = gather_program(self.images, self.targets, rows_per_target)
        return lambda batch: gather(images, targets, batch["indices"])
