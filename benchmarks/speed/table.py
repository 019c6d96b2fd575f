"""The speed table: each piece of work against its peers, on whatever hardware JAX and PyTorch find.

    python -m benchmarks.speed [--weights model.pth] [--only GROUP ...] [--size N]

Without the authors' weights, random ones of the same shape serve, which take the same time.
"""

import argparse
import importlib
import multiprocessing
import os
import platform
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import jax
import numpy as np

from benchmarks.speed.timing import Row, Timing, measure, seconds
from necf_jax.cli.process import keep_freed_memory
from necf_jax.runtime.threads import core_count

T = TypeVar("T")

ROUNDS = {"fingerprint": 3, "export": 9, "training": 9, "wavelet": 9, "ncc": 5, "bits": 15, "process": 3}
HEADER = "| Work | Ours, s | Compiling, s | Share of peak | Peer | Peer, s | Speed-up |"


def matmul_peak() -> tuple[str, float]:
    """The hardware, and the best float32 FLOP/s that JAX or NumPy reaches on a large product."""
    device = jax.local_devices()[0]
    on_cpu = device.platform == "cpu"
    side = 3072 if on_cpu else 8192
    host = np.ones((side, side), np.float32)
    placed, product = jax.device_put(host), jax.jit(lambda a: jax.numpy.matmul(a, a, precision="highest"))
    contenders = [lambda: product(placed), *([lambda: np.dot(host, host.copy())] if on_cpu else [])]
    best = min(seconds(work)[0] for work in contenders for _ in range(4))
    if on_cpu:
        return f"{core_count()} CPU cores ({platform.machine()})", 2 * side**3 / best
    return f"{jax.local_device_count()} × {device.device_kind}", jax.local_device_count() * 2 * side**3 / best


def random_weights(path: Path) -> None:
    from necf_jax.models.dncnn import DnCNN
    from necf_jax.models.model import Model
    from necf_jax.models.model_file import save_model

    save_model(
        Model(DnCNN(), jax.jit(DnCNN().init)(jax.random.key(0), np.zeros((1, 8, 8, 1), np.float32))), path
    )


def run_group(group: str, weights: Path, size: int, peak: float, plain_allocator: bool) -> list[str]:
    if not plain_allocator and group != "training":  # `necf train` leaves the allocator alone.
        keep_freed_memory()  # For both sides. PyTorch's large activations gain far more from it than ours.
    with TemporaryDirectory() as folder:
        if group in ("ncc", "bits"):
            rows = [getattr(importlib.import_module("benchmarks.speed.matrix_rows"), f"{group}_row")()]
        else:
            build = getattr(importlib.import_module("benchmarks.speed.network_rows"), f"{group}_rows")
            rows = build(weights, Path(folder), size)
        timings = measure(rows, ROUNDS[group])
    return [line for row, timing in zip(rows, timings, strict=True) for line in lines(row, timing, peak)]


def lines(row: Row, timing: Timing, peak: float) -> list[str]:
    """A line for each peer, the fastest first."""
    share = f"{row.flops / timing.ours / peak:.0%}" if row.flops else "–"
    ours, result = f"| {row.work} | {timing.ours:.3g} | {timing.compile:.1f} | {share} |", []
    for name, taken in sorted(timing.peers.items(), key=lambda peer: peer[1]):
        ratio = taken / timing.ours
        start, speed_up = ("| | | | |", f"{ratio:.2f}×") if result else (ours, f"**{ratio:.2f}×**")
        result.append(f"{start} {name} | {taken:.3g} | {speed_up} |")
    return result


def apart(function: Callable[..., T], *arguments: Any) -> T:
    """In a fresh process, which has the devices and the memory to itself."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--weights", type=Path, help="the authors' model.pth")
    parser.add_argument("--only", nargs="+", choices=ROUNDS, default=list(ROUNDS))
    parser.add_argument("--size", type=int, default=2048, help="the side of a photo")
    parser.add_argument("--plain-allocator", action="store_true", help="leave glibc's malloc as it comes")
    args = parser.parse_args()
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # So that compiling is measured.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # A GPU is shared with the peers.
    hardware, peak = apart(matmul_peak)
    print(f"{hardware}, float32 matmul peak {peak / 1e9:.0f} GFLOP/s, JAX {jax.__version__}\n")
    print(HEADER, "|---|--:|--:|--:|---|--:|--:|", sep="\n", flush=True)
    with TemporaryDirectory() as folder:
        weights = args.weights or Path(folder, "random.safetensors")
        if not args.weights:
            apart(random_weights, weights)
        for group in args.only:
            rows = apart(run_group, group, weights, args.size, peak, args.plain_allocator)
            print(*rows, sep="\n", flush=True)


if __name__ == "__main__":
    main()
