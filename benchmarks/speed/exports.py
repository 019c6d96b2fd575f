"""The exported graphs in LiteRT and onnxruntime, against the package. It needs the `litert` extra too.

python -m benchmarks.speed.exports
python -m benchmarks.speed.exports --shape 2048 2048 --model default-raw
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.timing import Row, correlated, measure
from necf_jax import Extractor, export, load_model, ops
from necf_jax.cli.process import keep_freed_memory
from necf_jax.exporting.runtimes import RUNTIMES
from necf_jax.matching.peak import aligned_pce
from necf_jax.matching.query import border_of
from necf_jax.models.network import Forward
from necf_jax.photos.photo import Photo

OUTPUTS = {"fingerprint": ["fingerprint"], "score": ["ncc", "pce"]}
# The format, whether the shape is fixed, and the weights.
FILES = {
    "LiteRT": ("litert", True, "float32"),
    "LiteRT, float16": ("litert", True, "float16"),
    "ONNX, fixed shape": ("onnx", True, "float32"),
    "ONNX, any size": ("onnx", False, "float32"),
    "ONNX, any size, float16": ("onnx", False, "float16"),
}


def loaded(
    file: str, model: str, graph: str, shape: tuple[int, ...], mask: bool = False
) -> tuple[Callable[..., Any], int]:
    """The export in its runtime, and its size in bytes."""
    format, fixed, weights = FILES[file]
    options = {"shape": shape if fixed else None, "mask_saturated": mask, "weights": weights}
    with tempfile.TemporaryDirectory() as folder:
        content = export(model, Path(folder, "file"), format=format, graph=graph, **options).read_bytes()
    return RUNTIMES[format][1](content, OUTPUTS[graph]), len(content)


def stored(photo: Photo) -> dict[str, np.ndarray]:
    levels = {"black": np.float32([photo.black]), "white": np.float32([photo.white])}
    return {"pixels": np.int32([np.atleast_3d(photo.pixels)]), **levels}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shape", type=int, nargs=2, default=[3024, 4032], metavar=("HEIGHT", "WIDTH"))
    parser.add_argument("--model", default="default-processed")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    keep_freed_memory()  # As for the speed table.
    extractor, rng = Extractor(args.model), np.random.default_rng(0)
    shape = (*args.shape, Forward.of(load_model(args.model).network).channels)
    photo = extractor.read(rng.integers(120, 136, shape, np.uint8).squeeze())
    a = extractor.fingerprint(photo)
    b = a + rng.standard_normal(a.shape, np.float32) * a.std() * 10
    work = {
        "fingerprint": (partial(extractor.fingerprint, photo), stored(photo), correlated),
        "score": (
            lambda: [[ops.ncc(b, a)], [aligned_pce(b, a, border_of(a.shape))]],
            {"fingerprint": b[None], "references": a[None]},
            partial(np.testing.assert_allclose, rtol=1e-2),
        ),
    }
    print("| Graph | File | kB | Seconds | Against the package |\n|---|---|--:|--:|--:|")
    for graph, (ours, inputs, check) in work.items():
        files = {file: loaded(file, args.model, graph, shape) for file in FILES}
        peers = {file: partial(run, inputs) for file, (run, _) in files.items()}
        (timing,) = measure([Row(graph, ours, peers, check)], args.rounds)
        print(f"| {graph} | The package | | {timing.ours:.2f} | |")
        for file, seconds in timing.peers.items():
            size = files[file][1] // 1000
            print(f"| {graph} | {file} | {size:,} | {seconds:.2f} | {seconds / timing.ours:.1f}× as long |")
        del files, peers


if __name__ == "__main__":
    main()
