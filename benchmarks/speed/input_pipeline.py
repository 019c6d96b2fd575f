"""Whether the host can feed an accelerator: what a step uploads and reads, and crops a second for each core.

    python -m benchmarks.speed.input_pipeline [RAW_FILE ...]

A rate is items over the CPU time of all threads, with the devices' work left out, and the best of five tries.
Files are in the page cache, so storage must keep up too.
"""

import argparse
import math
import os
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

from benchmarks.speed.counting import counting
from necf_jax.dataset.prepare import prepare
from necf_jax.photos.decode import read_photo
from necf_jax.photos.dng_writer import write_dng
from necf_jax.runtime.devices import global_mesh
from necf_jax.simulator.simulate import simulate
from necf_jax.training.config import load_config
from necf_jax.training.inputs import InputPipeline, open_feed
from necf_jax.training.sources import open_source

CAMERAS, PHOTOS, GRID, CROP = 4, 16, 4, 256
BATCH, STEPS, TRIES, DECODES = 256, 20, 5, 5
EPOCH = CAMERAS * PHOTOS * GRID**2 // BATCH  # Steps. No batch holds a crop twice.
PATHS = {"always": "Data set on the devices", "never": "Data set read in batches"}


def rate(work: Callable[[], object], items: int) -> float:
    """Items for each second of CPU time."""
    rates = []
    for _ in range(TRIES):
        start = time.process_time()
        work()
        rates.append(items / (time.process_time() - start))
    return max(rates)


def make_dataset(folder: Path) -> Path:
    simulate(folder / "training-photos", cameras=CAMERAS, photos=PHOTOS, size=GRID * CROP)
    prepare(folder / "training-photos", folder / "training-data", crop=CROP, grid=GRID)
    return folder / "training-data"


def feed_of(data: Path, on_device: str, steps: int) -> closing[InputPipeline]:
    keys = {"batch_size": BATCH, "validation.share": 0.0, "input.on_device": on_device}
    config = load_config("paper", keys)
    return closing(open_feed(open_source(config, data, 1), config, range(steps), global_mesh()))


def drain(items: Iterator[object], count: int | None = None) -> None:
    deque(islice(items, count), maxlen=0)


def crop_rate(data: Path, on_device: str) -> float:
    """From the sampler to what is uploaded, once every record has been read before."""
    with feed_of(data, on_device, 2 * EPOCH + (TRIES + 1) * STEPS) as feed:
        drain(feed.parts, 2 * EPOCH)
        return rate(partial(drain, feed.parts, STEPS), STEPS * BATCH)


def first_reading_rate(data: Path) -> float:
    """In the first epoch, when ArrayRecord checks each record."""

    def epoch() -> None:
        with feed_of(data, "never", EPOCH) as feed:
            drain(feed.parts)

    return rate(epoch, EPOCH * BATCH)


def bytes_up(data: Path, on_device: str) -> int:
    with feed_of(data, on_device, 2) as feed:
        feed.put(next(feed.parts))
        with counting() as counts:
            jax.block_until_ready(feed.put(next(feed.parts)))
    return counts.up


def reads_a_batch(data: Path, on_device: str) -> int:
    """System calls, in the second epoch: those of two epochs less those of one."""

    def reads(steps: int) -> int:
        with feed_of(data, on_device, steps) as feed, mock.patch("os.preadv", wraps=os.preadv) as read:
            drain(feed.parts)
        return read.call_count

    return (reads(2 * EPOCH) - reads(EPOCH)) // EPOCH


def feeding_rows(folder: Path) -> list[tuple[str, str]]:
    """Labels and figures for both ways of feeding. The data set is made in `folder`."""
    data, rows = make_dataset(folder), []
    for on_device, name in PATHS.items():
        rows += [
            (f"{name}: bytes up a step of {BATCH} crops", f"{bytes_up(data, on_device):,}"),
            (f"{name}: reads a batch", f"{reads_a_batch(data, on_device):,}"),
            (f"{name}: crops a second per core", f"{crop_rate(data, on_device):,.0f}"),
        ]
    return [
        *rows,
        (f"{PATHS['never']}: the same at a record's first reading", f"{first_reading_rate(data):,.0f}"),
    ]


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
        report_raw([synthetic, *raw])


if __name__ == "__main__":
    main()
