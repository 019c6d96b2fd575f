"""The paper's batch of 2048 in bounded memory: time and peak memory, each part in a process of its own.

    python -m benchmarks.speed.paper_batch [network|losses]

`network` is two real steps of `paper` on 64×64 crops of simulated photos, with input, validation and a
checkpoint; the second step is timed. `losses` is mining and both losses, with their gradients, on 2048
residuals of 256×256.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax import load_config, prepare, simulate, train
from necf_jax.runtime.devices import DATA_AXIS, global_mesh, use_cpu_cores
from necf_jax.training.step import make_gradients

BATCH = 2048


class Gain(nn.Module):
    """Stands where the network would, so that the losses' gradient reaches every pixel."""

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        return images[..., 0] * self.param("gain", nn.initializers.ones, images.shape[1:3])


def network() -> float:
    config = load_config("paper", {"crop_size": 64, "num_steps": 2, "log_every": 1, "validation.crops": 32})
    with TemporaryDirectory() as name:
        folder = Path(name)
        simulate(folder / "photos", cameras=10, photos=4, size=512)
        prepare(folder / "photos", folder / "data", crop=64, grid=8)  # 8 cameras × 64 positions × 4 photos.
        train(config, folder / "run", folder / "data")
        second = json.loads((folder / "run" / "metrics.jsonl").read_text().splitlines()[1])
    return BATCH / second["photos_per_second"]


def losses() -> float:
    mesh, rng = global_mesh(), np.random.default_rng(0)
    rows = NamedSharding(mesh, P(DATA_AXIS))
    batch = {
        "image": jax.device_put(rng.integers(2**16, size=(BATCH, 256, 256, 1), dtype=np.uint16), rows),
        "target": jax.device_put(rng.standard_normal((BATCH, 256, 256), np.float32).astype(np.float16), rows),
        "identity": jax.device_put(np.arange(BATCH, dtype=np.int32) // 4, rows),
    }
    arguments: tuple[object, ...] = ({"gain": np.ones((256, 256), np.float32)}, {}, batch)
    program = jax.jit(make_gradients(Gain(), load_config("paper"), mesh)).lower(*arguments).compile()
    start = time.perf_counter()
    gradients, _, metrics = jax.block_until_ready(program(*arguments))
    seconds = time.perf_counter() - start
    if not (np.isfinite(gradients["gain"]).all() and abs(metrics["negative_distance"] - 2**0.5) < 0.05):
        raise AssertionError(f"unrelated residuals must be about √2 apart: {metrics}")
    return seconds


PARTS = {"network": network, "losses": losses}


def measured(part: Callable[[], float]) -> tuple[float, int]:
    """Its seconds, and this process's peak resident bytes."""
    use_cpu_cores(BATCH)
    seconds = part()
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="only this one")
    chosen = parser.parse_args().part
    print("| Work | Time | Peak memory |\n|---|---|---|")
    for name in [chosen] if chosen else PARTS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak = pool.submit(measured, PARTS[name]).result()
        print(f"| {name} | {seconds:.1f} s | {peak / 1e9:.2f} GB |", flush=True)


if __name__ == "__main__":
    main()
