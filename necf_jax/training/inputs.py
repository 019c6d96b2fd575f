"""The grain pipeline: this host's rows of each batch, made ahead of time and put on its devices."""

from collections.abc import Generator
from functools import partial

import grain
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from ml_collections import ConfigDict

from necf_jax.runtime.devices import DATA_AXIS
from necf_jax.training.objective import Batch
from necf_jax.training.sources import HostBatch, Source


def host_rows(batch_size: int, mesh: Mesh) -> tuple[int, int]:
    """The start and stop of the rows that this process's devices hold. They are adjacent in the mesh."""
    places = [place for place, device in enumerate(mesh.devices) if device in mesh.local_devices]
    each = batch_size // mesh.size
    return places[0] * each, (places[-1] + 1) * each


def host_batches(
    source: Source, config: ConfigDict, steps: range, rows: tuple[int, int]
) -> grain.DatasetIterator[HostBatch]:
    """Those rows of the batch of each step, in order."""
    threads, processes = config.input.threads, config.input.processes
    batches = grain.MapDataset.range(steps.start, steps.stop)
    batches = batches.map(partial(source.batch, start=rows[0], stop=rows[1]))
    ahead = batches.to_iter_dataset(grain.ReadOptions(num_threads=threads, prefetch_buffer_size=threads + 1))
    if processes:
        ahead = ahead.mp_prefetch(grain.MultiprocessingOptions(num_workers=processes))
    return iter(ahead)


def device_batches(
    source: Source, config: ConfigDict, steps: range, mesh: Mesh
) -> Generator[Batch, None, None]:
    """The global batch of each step. Each host reads only the rows of its own devices."""
    sharding = NamedSharding(mesh, P(DATA_AXIS))
    rows = host_rows(config.batch_size, mesh)
    batches = host_batches(source, config, steps, rows)
    try:
        for step, batch in zip(steps, batches, strict=True):
            numbers = (step * config.batch_size + np.arange(*rows)).astype(np.uint32)
            yield jax.make_array_from_process_local_data(sharding, batch | {"number": numbers})
    finally:
        batches.close()
