"""Whether the input pipeline can feed an accelerator: its rates, and what a TPU v5e-8 could take at most.

    python -m benchmarks.input_pipeline [RAW_FILE ...]

A rate is for one core: items over the CPU time of all threads. Files are in the page cache, so storage must
also deliver the bandwidth shown.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import numpy as np

from necf_jax.dataset.prepare import prepare
from necf_jax.photos.decode import read_photo
from necf_jax.photos.dng_writer import write_dng
from necf_jax.runtime.devices import data_mesh
from necf_jax.simulator.simulate import simulate
from necf_jax.training.config import load_config
from necf_jax.training.inputs import host_batches
from necf_jax.training.programs import flops, trace_programs
from necf_jax.training.sources import open_source

V5E_8_FLOPS = 8 * 197e12  # In bfloat16.
TPU_PASSES = {"float32": 6, "tf32": 3, "bfloat16": 1}
BATCH, STEPS, DECODES = 256, 40, 5


def rate(work: Callable[[], object], items: int) -> float:
    """Items for each second of CPU time."""
    start = time.process_time()
    work()
    return items / (time.process_time() - start)


def crop_rate(folder: Path) -> float:
    """Through the sampler, TFDS and grain to NumPy batches. No batch holds a crop twice."""
    config = load_config("paper", {"batch_size": BATCH, "validation.share": 0.0})
    source = open_source(config, folder, 1)
    source.batch(0, 0, BATCH)
    return rate(lambda: sum(1 for _ in host_batches(source, config, range(STEPS), (0, BATCH))), STEPS * BATCH)


def report_crops(folder: Path) -> None:
    simulate(folder / "photos", cameras=4, photos=4, size=1024)
    prepare(folder / "photos", folder / "data", grid=4)
    per_core = crop_rate(folder / "data")
    print(f"Crops of 256×256 from the data set: {per_core:,.0f} a second for each core")

    config = load_config("paper")
    step = trace_programs(config, data_mesh(jax.devices()[:1]))["train step"]
    crop_flops = flops(step.jaxpr.jaxpr) / config.batch_size
    crop_bytes = sum(path.stat().st_size for path in (folder / "data").glob("*array_record*")) / BATCH
    print(
        "\n| `paper` on v5e-8 at its peak | Crops a second | Cores to feed it | Storage |\n|---|---|---|---|"
    )
    for precision, passes in TPU_PASSES.items():
        most = V5E_8_FLOPS / passes / crop_flops
        cores = math.ceil(most / per_core)
        print(f"| {precision} | {most:,.0f} | {cores} | {most * crop_bytes / 1e9:.1f} GB/s |")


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
        report_crops(Path(name))
        report_raw([synthetic, *raw])


if __name__ == "__main__":
    main()
