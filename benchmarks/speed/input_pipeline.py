"""Whether the host can feed an accelerator: what a step uploads and reads, and crops a second for each core.

    python -m benchmarks.speed.input_pipeline [RAW_FILE ...]

A rate for each core is items over the CPU time of all threads, with the devices' work left out. The table of
threads and processes is by the clock, so it needs two idle cores. Each is the best of five tries. Files are
in the page cache, so storage must keep up too.
"""

import argparse
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import jax
import numpy as np
import psutil
from array_record.python.array_record_module import ArrayRecordReader

from benchmarks.speed.counting import counting
from necf_jax import load_config, prepare, simulate
from necf_jax.photos.decode import read_photo
from necf_jax.photos.dng_writer import write_dng
from necf_jax.runtime.devices import global_mesh
from necf_jax.training.inputs import InputPipeline, open_inputs
from necf_jax.training.sources import open_source

CAMERAS, PHOTOS, GRID, CROP = 4, 16, 4, 256
BATCH, STEPS, TRIES, DECODES = 256, 20, 5, 5
EPOCH = CAMERAS * PHOTOS * GRID**2 // BATCH  # Steps. No batch holds a crop twice.
WORKERS = ((1, 0), (2, 0), (1, 1), (1, 2))  # input.threads and input.processes.
DATA = "training-data"
PATHS = {"always": "Data set on the devices", "never": "Data set read in batches"}


def rate(work: Callable[[], object], items: int, clock: Callable[[], float] = time.process_time) -> float:
    """Items a second, by default of this process's CPU time."""
    rates = []
    for _ in range(TRIES):
        start = clock()
        work()
        rates.append(items / (clock() - start))
    return max(rates)


def make_dataset(folder: Path) -> Path:
    simulate(folder / "training-photos", cameras=CAMERAS, photos=PHOTOS, size=GRID * CROP)
    prepare(folder / "training-photos", folder / DATA, crop=CROP, grid=GRID)
    return folder / DATA


def feed_of(
    data: Path, on_device: str, steps: int, threads: int = 1, processes: int = 0
) -> closing[InputPipeline]:
    keys = {"batch_size": BATCH, "validation.share": 0.0, "input.on_device": on_device}
    config = load_config("paper", keys | {"input.threads": threads, "input.processes": processes})
    return closing(open_inputs(open_source(config, data, 1), config, range(steps), global_mesh()))


def drain(items: Iterator[object], count: int | None = None) -> None:
    deque(islice(items, count), maxlen=0)


def crop_rate(data: Path, on_device: str) -> float:
    """From the sampler to what is uploaded, once the files are open and in the page cache."""
    with feed_of(data, on_device, EPOCH + (TRIES + 1) * STEPS) as feed:
        drain(feed.parts, EPOCH)
        return rate(partial(drain, feed.parts, STEPS), STEPS * BATCH)


def bytes_up(data: Path, on_device: str) -> int:
    with feed_of(data, on_device, 2) as feed:
        feed.put(next(feed.parts))
        with counting() as counts:
            jax.block_until_ready(feed.put(next(feed.parts)))
    return counts.up


def reads_a_batch(data: Path, on_device: str) -> int:
    read, records = ArrayRecordReader.read, []

    def counted(reader: ArrayRecordReader, numbers: list[int]) -> list[bytes]:
        records.extend(numbers)
        return read(reader, numbers)

    with feed_of(data, on_device, EPOCH) as feed, mock.patch.object(ArrayRecordReader, "read", counted):
        drain(feed.parts)
    return len(records) // EPOCH


def feeding_rows(folder: Path) -> list[tuple[str, str]]:
    """Labels and figures for both ways of feeding. The data set is made in `folder`."""
    data, rows = make_dataset(folder), []
    for on_device, name in PATHS.items():
        rows += [
            (f"{name}: bytes up a step of {BATCH} crops", f"{bytes_up(data, on_device):,}"),
            (f"{name}: records read a batch", f"{reads_a_batch(data, on_device):,}"),
            (f"{name}: crops a second per core", f"{crop_rate(data, on_device):,.0f}"),
        ]
    return rows


def cpu_time_with_workers() -> float:
    workers = psutil.Process().children(recursive=True)
    return time.process_time() + sum(sum(worker.cpu_times()[:2]) for worker in workers)


def report_workers(data: Path) -> None:
    print("\n| Threads | Processes | Crops a second | For each core |\n|--:|--:|--:|--:|")
    for threads, processes in WORKERS:
        with feed_of(data, "never", EPOCH + (2 * TRIES + 1) * STEPS, threads, processes) as feed:
            drain(feed.parts, EPOCH)
            by_clock, by_core = (
                rate(partial(drain, feed.parts, STEPS), STEPS * BATCH, clock)
                for clock in (time.perf_counter, cpu_time_with_workers)
            )
        print(f"| {threads} | {processes} | {by_clock:,.0f} | {by_core:,.0f} |", flush=True)


def report_raw(paths: list[Path]) -> None:
    def decode(path: Path) -> None:
        for _ in range(DECODES):
            read_photo(path, crop=256)

    print("\n| RAW file | Megapixels | Files a second, for each core |\n|---|---|---|")
    for path in paths:
        pixels = math.prod(read_photo(path).full_shape)
        print(f"| {path.name} | {pixels / 1e6:.1f} | {rate(partial(decode, path), DECODES):.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("raw", nargs="*", type=Path, help="RAW files to time beside a synthetic DNG")
    raw = parser.parse_args().raw
    with TemporaryDirectory() as name:
        synthetic = Path(name) / "uncompressed.dng"
        with synthetic.open("wb") as file:
            pixels = np.random.default_rng(0).integers(528, 4096, (3024, 4032), np.uint16)
            write_dng(file, pixels, cfa="RGGB", black=528, white=4095)
        print(f"| Crops of {CROP}×{CROP} | |\n|---|---|")
        for label, figure in feeding_rows(Path(name)):
            print(f"| {label} | {figure} |")
        report_workers(Path(name) / DATA)
        report_raw([synthetic, *raw])


if __name__ == "__main__":
    main()
