"""What the host does for the devices: bytes moved, programs dispatched, and the rates that it can keep up.

    python -m benchmarks.speed.counts [--only photos matrix training] [--scratch FOLDER]

It runs on the devices that JAX finds, and without an accelerator on eight CPU devices. The photos and
fingerprints are synthetic. A host's rate is for one core: items over CPU time, with the devices' work left
out and the files in the page cache.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks.speed.counting import counting
from benchmarks.speed.input_pipeline import feeding_rows, rate
from benchmarks.speed.matrix_scale import Synthetic
from necf_jax import Extractor, evaluate
from necf_jax.extraction import folder_writer
from necf_jax.extraction.programs import Levels, batch_of
from necf_jax.extraction.stored_arrays import StoredArray, size_of
from necf_jax.matching import matrix
from necf_jax.ops.gram import Gram
from necf_jax.photos.dng_writer import write_dng
from necf_jax.runtime.devices import data_mesh

Rows = Iterator[tuple[str, str]]

SENSOR, CROP, PAPER_PHOTOS = (3024, 4032), 2048, 1665
V5E_8_PANEL = 8 * (15 << 30) // 3


@contextmanager
def noted(owner: Any, name: str, note: Callable[..., Any]) -> Iterator[list[Any]]:
    """A list that gets the `note` of each call's arguments."""
    notes, function = [], getattr(owner, name)
    with mock.patch.object(owner, name, lambda *args: notes.append(note(*args)) or function(*args)):
        yield notes


def write_photos(folder: Path, numbers: range) -> None:
    for number in numbers:
        (folder / str(number % 2)).mkdir(parents=True, exist_ok=True)
        with (folder / str(number % 2) / f"{number}.dng").open("wb") as file:
            pixels = np.random.default_rng([0, number]).integers(1000, 1100, SENSOR, np.uint16)
            pattern = np.random.default_rng([1, number % 2]).integers(0, 20, SENSOR, np.uint16)
            write_dng(file, pixels + pattern, cfa="RGGB", black=528, white=4095)


def photo_rows(folder: Path) -> Rows:
    """Two full batches and then two and a half, so that the second run shows what a partial one compiles."""
    mesh, photos = data_mesh(), folder / "photos"
    full = 2 * max(mesh.size, 2)
    count = full + max(mesh.size // 2, 1)
    write_photos(photos, range(count))
    paths, extractor = sorted(photos.glob("*/*")), Extractor(crop=CROP)
    with counting() as counts, noted(folder_writer, "save_array", lambda _, __, array: array.nbytes) as saved:
        evaluate(photos, folder / "report", crop=CROP, postprocess=True)
    yield "Photos", f"{count} DNG files of 12 MP, central {CROP}×{CROP}, by `default`"
    yield "Bytes up a RAW pixel, weights included", f"{counts.up / count / CROP**2:.3f}"
    yield "Bytes down, and of the matrix", f"{counts.down:,}, {4 * count**2:,}"
    yield "Bytes of fingerprints written", f"{sum(saved):,}"
    yield "Dispatches, and batches", f"{counts.dispatches}, {math.ceil(count / mesh.size)}"
    list(extractor.fingerprints([extractor.read(path)] for path in paths[: mesh.size]))
    with counting() as counts:
        list(extractor.fingerprints([extractor.read(path)] for path in paths[full:]))
    yield "Compilations for a partial batch", str(counts.compilations)

    def decode_and_send() -> None:
        for photo in map(extractor.read, paths):
            jax.block_until_ready(batch_of([(photo.pixels[None], Levels.of(photo))], first))

    first = data_mesh(mesh.devices[:1].tolist())
    yield "Host: photos a second per core", f"{rate(decode_and_send, count):.0f}"


def matrix_rows(folder: Path, side: int) -> Rows:
    data, stored = Synthetic(PAPER_PHOTOS, side), folder / "fingerprints"
    data.write(stored, "float32")
    with (
        counting() as counts,
        noted(matrix, "add_program", lambda *_: None) as panels,
        noted(StoredArray, "_fetch_run", lambda _, __, out: out.nbytes) as reads,
    ):
        evaluate(stored, folder / "report")
    error = data.error(np.load(folder / "report" / "ncc.npy"), "float32")
    yield "Fingerprints", f"{PAPER_PHOTOS:,} of {side}×{side}, float32"
    yield "Dispatches, and panels", f"{counts.dispatches}, {len(panels)}"
    yield "Bytes up a value", f"{counts.up / PAPER_PHOTOS / side**2:.2f}"
    yield "Bytes down, and of the matrix", f"{counts.down:,}, {4 * PAPER_PHOTOS**2:,}"
    yield "Reads, and their median", f"{len(reads):,}, {statistics.median(reads) / 1e6:.2f} MB"
    yield "Largest error against float64", f"{error:.1e}"
    for name, room in (("here", matrix.panel_bytes(data_mesh())), ("on a v5e-8", V5E_8_PANEL)):
        windows = matrix.windows_of((CROP, CROP), room // PAPER_PHOTOS, 4, 1)
        each = 4 * math.prod(size_of(windows[0])) / 1e6
        plan = f"{len(windows)} panels, {len(windows) * PAPER_PHOTOS:,} reads of {each:.1f} MB"
        yield f"Planned for {CROP}×{CROP}, {name}", plan

    def end(*_: Any) -> None:
        raise InterruptedError

    started = time.process_time()
    with (
        mock.patch.object(matrix, "add_program", lambda *_: lambda sums, _: sums),
        mock.patch.object(Gram, "finish", end),
        suppress(InterruptedError),
    ):
        evaluate(stored, folder / "report")
    seconds = time.process_time() - started
    yield "Host: GB read and sent a second per core", f"{4 * PAPER_PHOTOS * side**2 / seconds / 1e9:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=("photos", "matrix", "training"))
    parser.add_argument("--scratch", type=Path, help="a folder with 3 GB free (default: the system's)")
    parser.add_argument("--side", type=int, default=512, help="of the fingerprints on disk")
    args = parser.parse_args()
    if jax.config.values["jax_num_cpu_devices"] < 1:
        jax.config.update("jax_num_cpu_devices", 8)
    print(f"On {jax.local_device_count()} × {jax.local_devices()[0].device_kind}.")
    for name, heading, rows in (
        ("photos", "From photos to the matrix", photo_rows),
        ("matrix", "The matrix from disk", lambda folder: matrix_rows(folder, args.side)),
        ("training", "Feeding the train step", feeding_rows),
    ):
        if name in (args.only or [name]):
            print(f"\n| {heading} | |\n|---|---|")
            with TemporaryDirectory(dir=args.scratch) as folder:
                for label, figure in rows(Path(folder)):
                    print(f"| {label} | {figure} |", flush=True)


if __name__ == "__main__":
    main()
