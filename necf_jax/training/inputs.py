"""Feeding the train step: grain makes this host's part of each batch ahead, and the devices complete it."""

import math
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, nullcontext
from dataclasses import dataclass
from functools import partial

import grain
import jax
from jax.sharding import Mesh
from ml_collections import ConfigDict

from necf_jax.log import get_logger
from necf_jax.runtime.devices import DATA_AXIS, by_row, free_memory, host_rows, placed
from necf_jax.runtime.flops import GIB
from necf_jax.runtime.hosts import gather
from necf_jax.runtime.signals import blocking_signals, end_with_parent
from necf_jax.training.device_data import DeviceData
from necf_jax.training.objective import Batch
from necf_jax.training.sources import BatchSource, HostBatch

logger = get_logger(__name__)

USABLE_SHARE = 0.9  # Of a device's free memory. The rest is for gaps between arrays, and for the programs.


@dataclass(frozen=True)
class InputPipeline:
    """Each step's batch, in two stages: `put(next(parts))`.

    `parts` is this host's own work, and may fail on one host alone. All hosts must call `put` together.
    """

    parts: Generator[HostBatch, None, None]  # This host's rows of each batch, or their indices.
    complete: Callable[[Batch], Batch]  # On the devices: gathers the crops, or repeats the targets.
    mesh: Mesh

    def put(self, part: HostBatch) -> Batch:
        """Upload this host's part, and return the global batch."""
        return self.complete(jax.make_array_from_process_local_data(by_row(self.mesh), part))

    def close(self) -> None:
        self.parts.close()


def as_batch(sample: HostBatch, size: int, mesh: Mesh) -> dict[str, jax.ShapeDtypeStruct]:
    """The shapes of a batch of `size` rows like these, sharded over `mesh`."""
    shapes = {key: jax.ShapeDtypeStruct((size, *row.shape[1:]), row.dtype) for key, row in sample.items()}
    return placed(shapes, mesh, DATA_AXIS)


def open_inputs(
    source: BatchSource,
    config: ConfigDict,
    steps: range,
    mesh: Mesh,
    reserved: int = 0,
    check_signals: Callable[[], None] = lambda: None,
) -> InputPipeline:
    """Keep the data set on the devices if that leaves each `reserved` bytes, and else read every batch.

    `check_signals` is called now and then while the data set is loaded.
    """
    rows = host_rows(config.batch_size, mesh)
    rows_per_target = math.gcd(source.photos_per_target, config.batch_size // mesh.size)
    crops = source.fixed_crops()
    if crops and _stays_on_devices(data := DeviceData(crops, mesh), config.input.on_device, reserved):
        indices = _prefetched(partial(data.indices, start=rows[0], stop=rows[1]), steps, 1, 0)
        return InputPipeline(indices, data.load(rows_per_target, check_signals), mesh)

    @partial(jax.jit, out_shardings=by_row(mesh))
    @jax.named_scope("repeat_targets")
    def repeat_targets(targets: jax.Array) -> jax.Array:
        return targets.repeat(rows_per_target, axis=0)

    def complete(batch: Batch) -> Batch:
        is_shared = rows_per_target > 1 and "target" in batch
        return batch | {"target": repeat_targets(batch["target"])} if is_shared else batch

    return InputPipeline(host_batches(source, config, steps, rows, rows_per_target), complete, mesh)


def host_batches(
    source: BatchSource, config: ConfigDict, steps: range, rows: tuple[int, int], rows_per_target: int = 1
) -> Generator[HostBatch, None, None]:
    """Yield those rows of each step's batch, with one target for each `rows_per_target` rows."""
    make = partial(source.batch, start=rows[0], stop=rows[1], rows_per_target=rows_per_target)
    return _prefetched(make, steps, config.input.threads, config.input.processes)


def _prefetched(
    make: Callable[[int], HostBatch], steps: range, threads: int, processes: int
) -> Generator[HostBatch, None, None]:
    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=threads + 1)
    made = grain.MapDataset.range(steps.start, steps.stop).map(make).to_iter_dataset(options)
    if processes:
        workers = grain.MultiprocessingOptions(num_workers=processes)
        made = made.mp_prefetch(workers, worker_init_fn=end_with_parent)
    with ExitStack() as stack:
        with blocking_signals() if processes else nullcontext():
            batches = stack.enter_context(closing(iter(made)))
            first = [next(batches)]  # This starts every worker.
        yield first.pop()
        yield from batches


def _stays_on_devices(data: DeviceData, on_device: str, reserved: int) -> bool:
    if on_device == "never":
        return False
    free = min(gather(min(map(free_memory, data.mesh.local_devices))))
    room = max(0, USABLE_SHARE * free - reserved - data.working_bytes)
    stays, size = on_device == "always" or data.table_bytes <= room, f"{data.table_bytes / GIB:.2f} GiB"
    if stays:
        logger.info(f"Keeping the data set on the devices, {size} on each.")
    else:
        logger.info(f"Reading each batch: the data set takes {size} a device, and {room / GIB:.2f} are left.")
    return stays
