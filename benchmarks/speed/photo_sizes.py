"""What photos of many sizes cost in time and memory, and the peak memory for very large ones. Linux only.

    python -m benchmarks.speed.photo_sizes many [--photos 100]
    python -m benchmarks.speed.photo_sizes large [--enrol 200] [--identify 108]

The photos are synthetic JPEGs: a smooth scene, times a camera's pattern, plus noise. Each measurement has a
process of its own, and starts with an empty compilation cache.
"""

import argparse
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from PIL import Image

from benchmarks.speed.matrix_scale import whole_process
from benchmarks.speed.table import apart
from necf_jax import Gallery
from necf_jax.cli.gallery import LARGEST_KEPT_BLOCK
from necf_jax.cli.process import keep_freed_memory

SENSOR, CAMERAS, ENROLLED = (3024, 4032), 3, 2
WEB_WIDTHS = 640, 2048
BAND = 512


def photo(shape: tuple[int, int], camera: int, number: int) -> Image.Image:
    pattern, rng = np.random.default_rng([0, camera]), np.random.default_rng([1, camera, number])
    scene = Image.fromarray(rng.integers(70, 190, (9, 12, 3), np.uint8))
    pixels = np.array(scene.resize(shape[::-1], Image.Resampling.BICUBIC))
    for rows in np.split(pixels, range(BAND, shape[0], BAND)):
        gain, noise = (x.standard_normal((*rows.shape[:2], 1), np.float32) for x in (pattern, rng))
        rows[...] = np.rint(rows * (1 + 0.005 * gain) + 3 * noise)
    return Image.fromarray(pixels)


def identify_all(gallery: Path, paths: list[Path]) -> tuple[float, int, np.ndarray]:
    """Seconds, matches, and the process's megabytes and memory maps after each photo."""
    keep_freed_memory(LARGEST_KEPT_BLOCK)
    start, opened, matches, held = time.perf_counter(), Gallery(gallery), 0, []
    for path in paths:
        matches += opened.identify(path).camera == "0"
        maps = Path("/proc/self/maps").read_text().count("\n")
        held.append((psutil.Process().memory_info().rss / 1e6, maps))
    return time.perf_counter() - start, matches, np.array(held)


def enrol_all(gallery: Path) -> None:
    photos = {str(c): [np.asarray(photo(SENSOR, c, n)) for n in range(ENROLLED)] for c in range(CAMERAS)}
    Gallery(gallery).enroll(photos)


def many(args: argparse.Namespace, folder: Path) -> None:
    """Every second photo is from an enrolled camera. The one size has the mean area of the many."""
    apart(enrol_all, folder / "gallery")
    originals = [photo(SENSOR, camera, ENROLLED) for camera in (0, CAMERAS)]
    widths = np.random.default_rng(0).permutation(np.linspace(*WEB_WIDTHS, args.photos))
    print("| Photos | Matched | Seconds | MB: half-way, at the end | Memory maps: half-way, at the end |")
    print("|---|--:|--:|--:|--:|")
    for name, chosen in (("one size", np.full(args.photos, np.mean(widths**2) ** 0.5)), ("many", widths)):
        paths = [folder / f"{name}-{number}.jpg" for number in range(args.photos)]
        for number, (path, width) in enumerate(zip(paths, chosen, strict=True)):
            size = round(width), round(width * SENSOR[0] / SENSOR[1])
            originals[number % 2].resize(size, Image.Resampling.LANCZOS).save(path, quality=95)
        os.environ["XDG_CACHE_HOME"] = str(folder / name)
        seconds, matches, held = apart(identify_all, folder / "gallery", paths)
        memory = (f"{half:,.0f}, {end:,.0f}" for half, end in held[[args.photos // 2, -1]].T)
        print(f"| {args.photos} of {name} | {matches} | {seconds:.0f} | {' | '.join(memory)} |", flush=True)


def large(args: argparse.Namespace, folder: Path) -> None:
    def saved(megapixels: int, number: int) -> Path:
        unit, path = round((megapixels * 1e6 / 12) ** 0.5), folder / f"{megapixels}-{number}.jpg"
        photo((3 * unit, 4 * unit), 0, number).save(path, quality=95)
        return path

    def measure(command: str, megapixels: int, number: int, *flags: str) -> None:
        os.environ["XDG_CACHE_HOME"] = str(folder / f"{command}-{megapixels}")
        arguments = command, saved(megapixels, number), "--gallery", folder / f"gallery-{megapixels}", *flags
        seconds, counters = whole_process(folder, *arguments, stdout=sys.stderr)
        peak = counters["VmHWM"] * 1024 / 1e9
        print(
            f"| `necf {command}`, one photo of {megapixels} MP | {peak:.2f} GB | {seconds:.0f} s |",
            flush=True,
        )

    print("| Work | Peak memory | Time |\n|---|--:|--:|")
    for megapixels in dict.fromkeys((args.enrol, args.identify)):
        measure("enroll", megapixels, 0, "--camera", "phone")
    measure("identify", args.identify, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = parser.add_subparsers(required=True)
    first, second = parts.add_parser("many"), parts.add_parser("large")
    first.add_argument("--photos", type=int, default=100)
    first.set_defaults(run=many)
    second.add_argument("--enrol", type=int, default=200, metavar="MEGAPIXELS")
    second.add_argument("--identify", type=int, default=108, metavar="MEGAPIXELS")
    second.set_defaults(run=large)
    args = parser.parse_args()
    with TemporaryDirectory() as folder:
        args.run(args, Path(folder))


if __name__ == "__main__":
    main()
