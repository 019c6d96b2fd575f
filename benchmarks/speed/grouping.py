"""The time that `necf cluster` takes after its matrices, on synthetic fingerprints with 111 for each camera.

python -m benchmarks.speed.grouping SCRATCH  # 1,665 and 16,650 of 128×128
python -m benchmarks.speed.grouping SCRATCH --size 2048 --samples 1665 --storage float16  # Takes 42 GB.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.accuracy.grouping import pairs
from benchmarks.speed.matrix_scale import PHOTOS_A_CAMERA, Synthetic
from necf_jax import cluster
from necf_jax.clustering.scores import SameSize
from necf_jax.extraction.stores import STORAGES

NCC = 0.1  # About that of a typical same-camera pair.


class Independent(Synthetic):
    """Shifted copies of one noise would count as a repeating pattern. Strengths differ twofold."""

    def fingerprint(self, number: int) -> np.ndarray:
        own, camera = (
            np.random.default_rng([0, number]),
            np.random.default_rng([1, number // PHOTOS_A_CAMERA]),
        )
        noise, pattern = (rng.standard_normal((self.size, self.size), np.float32) for rng in (own, camera))
        return np.rot90(noise + pattern * np.float32(own.uniform(2 / 3, 4 / 3) * NCC**0.5), number % 4)


def run(scratch: Path, data: Independent, storage: str) -> None:
    spans: dict[str, list[tuple[float, float]]] = {"matrices": [], "check": []}

    def timed(name: str) -> Any:
        method = getattr(SameSize, name)

        def call(*arguments: Any) -> Any:
            start, result = time.perf_counter(), method(*arguments)
            spans[name].append((start, time.perf_counter()))
            return result

        return mock.patch.object(SameSize, name, call)

    with tempfile.TemporaryDirectory(dir=scratch) as name, timed("matrices"), timed("check"):
        data.write(Path(name) / "fingerprints", storage)
        found = cluster(Path(name) / "fingerprints", Path(name) / "groups")
        after = time.perf_counter() - spans["matrices"][0][1]
    cameras = [int(path) // PHOTOS_A_CAMERA for path in sorted(map(str, range(data.samples)))]
    matrices, checks = (np.diff(own).sum() for own in spans.values())
    print(
        f"{data.size}×{data.size}: matrices {matrices:.1f} s; after them "
        f"{after:.1f} s, of which {checks:.1f} s in {len(spans['check']):,} checks; "
        f"{pairs(found, cameras)}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scratch", type=Path, help="an existing folder on the disk to measure")
    parser.add_argument("--samples", type=int, nargs="+", default=[1665, 16650])
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--storage", choices=STORAGES, default="float32")
    args = parser.parse_args()
    for samples in args.samples:
        run(args.scratch, Independent(samples, args.size), args.storage)


if __name__ == "__main__":
    main()
