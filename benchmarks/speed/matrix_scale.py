"""Time, memory and bytes read of `necf evaluate`, as a whole process, on synthetic fingerprints. Linux only.

python -m benchmarks.speed.matrix_scale SCRATCH  # 1,665 of 2048×2048: needs 28 GB of free disk
python -m benchmarks.speed.matrix_scale SCRATCH --storage bits
python -m benchmarks.speed.matrix_scale SCRATCH --size 128 --samples 1665 16650

The files are dropped from the page cache first, so they come from the disk, and are deleted at the end.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from necf_jax.extraction.folder import FINGERPRINTS, INDEX
from necf_jax.extraction.stored_arrays import checksum
from necf_jax.extraction.stores import COLUMNS, STORAGES, Sample, encode
from necf_jax.runtime.threads import prefetch
from necf_jax.storage.tables import write_table

PHOTOS_A_CAMERA = 111
CHECKED = 16
BYTES_A_PIXEL = {"float32": 4, "float16": 2, "bits": 1 / 8}

# The child reports on itself: a peak that the parent asked for would include the parent's own.
CHILD = """
import sys
from pathlib import Path
from necf_jax.cli.main import main
status = main(sys.argv[2:])
Path(sys.argv[1]).write_text(Path("/proc/self/status").read_text() + Path("/proc/self/io").read_text())
sys.exit(status)
"""


class Synthetic:
    """Gaussian noise plus a pattern for each camera, which make genuine pairs correlate by 4 / size.

    Each noise is a window at its own offset into one random array: uncorrelated, and quick to make.
    """

    def __init__(self, samples: int, size: int) -> None:
        self.samples, self.size = samples, size
        self.noise, self.patterns = np.random.default_rng(0).standard_normal(
            (2, size**2 + samples), np.float32
        )
        self.patterns *= np.float32(np.sqrt(4 / size))

    def fingerprint(self, number: int) -> np.ndarray:
        camera, pixels = number // PHOTOS_A_CAMERA, self.size**2
        return (self.noise[number:][:pixels] + self.patterns[camera:][:pixels]).reshape(self.size, self.size)

    def write(self, folder: Path, storage: str) -> None:
        folder.mkdir()
        rows = []
        for number in range(self.samples):
            array, name = encode(self.fingerprint(number), storage), f"{number}.npy"
            np.save(folder / name, array)
            camera = str(number // PHOTOS_A_CAMERA)
            rows.append(asdict(Sample(str(number), camera, name, width=self.size, checksum=checksum(array))))
        write_table(folder / INDEX, COLUMNS, rows)
        layout = {"storage": storage, "bursts": False, "blocks": None, "complete": True, "skipped": []}
        FINGERPRINTS.write(folder, {"extractor": {"settings": {}}, **layout})

    def error(self, matrix: np.ndarray, storage: str) -> float:
        """The largest difference from float64, among some rows and columns."""
        chosen = np.unique([0, 1, *np.linspace(2, self.samples - 1, CHECKED).astype(int)])
        x = np.stack([self.fingerprint(number).ravel() for number in chosen]).astype(np.float64)
        signs = np.where(x >= 0, 1.0, -1.0) if storage == "bits" else None
        exact = np.corrcoef(x) if signs is None else signs @ signs.T / x.shape[1]
        return float(np.abs(matrix[np.ix_(chosen, chosen)] - exact).max())


def drop_from_cache(folder: Path) -> None:
    os.sync()
    for path in folder.iterdir():
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def reading(folder: Path) -> float:
    """Seconds to read each file once from the disk, with a thread for each core."""
    drop_from_cache(folder)
    start = time.perf_counter()
    sum(prefetch(lambda path: len(path.read_bytes()), folder.iterdir()))
    return time.perf_counter() - start


def blas(samples: int, size: int) -> float:
    """Seconds for NumPy's `x @ x.T` of all the pixels: the quickest of three panels, times their number."""
    x = np.ones((samples, min(size**2, 2**27 // samples)), np.float32)
    return min(timeit.repeat(lambda: x @ x.T, number=1, repeat=3)) * size**2 / x.shape[1]


def whole_process(
    scratch: Path, *arguments: object, stdout: Any = subprocess.DEVNULL
) -> tuple[float, dict[str, int]]:
    """The seconds that `necf` takes with these arguments, and the kernel's counters for its process."""
    counters = scratch / "counters"
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", CHILD, counters, *map(str, arguments)], check=True, stdout=stdout)
    seconds = time.perf_counter() - start
    lines = (line.replace(":", " ").split() for line in counters.read_text().splitlines())
    return seconds, {line[0]: int(line[1]) for line in lines if line[0] in ("VmHWM", "rchar", "read_bytes")}


def run(scratch: Path, samples: int, size: int, storage: str) -> None:
    stored, matrix = samples * size**2 * BYTES_A_PIXEL[storage], 4 * samples**2
    if (free := shutil.disk_usage(scratch).free) < 1.1 * (stored + matrix) + 1e9:
        sys.exit(f"{scratch}: {free / 1e9:.0f} GB are free, too few for {stored / 1e9:.0f} GB. Lower --size.")
    data = Synthetic(samples, size)
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        folder, report = Path(name) / "fingerprints", Path(name) / "report"
        data.write(folder, storage)
        floors = f"; reading alone {reading(folder):.1f} s"
        if storage != "bits":
            floors += f", BLAS alone {blas(samples, size):.1f} s"
        drop_from_cache(folder)
        seconds, counters = whole_process(Path(name), "evaluate", folder, "--out", report)
        error = data.error(np.load(report / "ncc.npy", mmap_mode="r"), storage)
        eer = json.loads((report / "metrics.json").read_text())["eer"]
    peak, read, fetched = counters["VmHWM"] * 1024, counters["rchar"], counters["read_bytes"]
    print(
        f"{samples:,} × {size}×{size} {storage}: {seconds:.1f} s; GB: peak memory {peak / 1e9:.2f}, matrix "
        f"{matrix / 1e9:.2f}, stored {stored / 1e9:.2f}, read {read / 1e9:.2f}, from disk {fetched / 1e9:.2f}"
        f"; off float64 by {error:.1e}; EER {100 * eer:.3f} %{floors}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scratch", type=Path, help="an existing folder on the disk to measure")
    parser.add_argument("--samples", type=int, nargs="+", default=[1665])
    parser.add_argument("--size", type=int, default=2048)
    parser.add_argument("--storage", choices=STORAGES, nargs="+", default=["float32"])
    args = parser.parse_args()
    for storage in args.storage:
        for samples in args.samples:
            run(args.scratch, samples, args.size, storage)


if __name__ == "__main__":
    main()
