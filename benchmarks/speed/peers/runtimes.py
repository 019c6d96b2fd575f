"""Our own exports, in onnxruntime, OpenVINO and LiteRT.

    python -m benchmarks.speed.peers.runtimes GRAPH.onnx FILTER OUT PHOTO ...
    python -m benchmarks.speed.peers.runtimes GRAPH.tflite OUT PHOTO ...

That is what a user would write in the place of `necf extract`. It imports neither JAX nor PyTorch.
"""

import os
import sys
from pathlib import Path

import numpy as np
import rawpy

from benchmarks.speed.peers import Network
from necf_jax.cli.process import keep_freed_memory
from necf_jax.runtime.threads import core_count, prefetch


def onnxruntime_network(graph: bytes) -> Network:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = core_count()
    providers = [p for p in onnxruntime.get_available_providers() if p.startswith(("CUDA", "CPU"))]
    session = onnxruntime.InferenceSession(graph, options, providers)
    return lambda image: session.run(None, {"images": np.atleast_3d(image)[None]})[0][0]


def openvino_network(graph: bytes) -> Network:
    """Compiled for one photo at a time, which is its fastest way, and in float32 on any CPU."""
    # Importing OpenVINO's converter sends a usage report. With these entries it cannot be imported.
    sys.modules.update(dict.fromkeys(("openvino.tools.ovc", "openvino_telemetry")))
    import openvino

    core = openvino.Core()
    model = core.read_model(graph)
    model.reshape([1, *list(model.input().partial_shape)[1:]])
    options = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": core_count()}
    compiled = core.compile_model(model, "CPU", options)
    return lambda image: compiled(np.atleast_3d(image)[None])[0][0]


RUNTIMES = {"onnxruntime": onnxruntime_network, "OpenVINO": openvino_network}


def _read(path: str) -> np.ndarray:
    with rawpy.imread(path) as raw:
        black = np.float32(raw.black_level_per_channel[0])
        return (raw.raw_image_visible - black) / (raw.white_level - black)


def extract(graph: str, filter_name: str, out: str, *paths: str) -> None:
    """Threads decode ahead of the network, and post-process and write behind it."""
    from benchmarks.speed.peers import filters  # The other script needs no SciPy.

    network = onnxruntime_network(Path(graph).read_bytes())

    def finish(found: tuple[str, np.ndarray]) -> None:
        np.save(Path(out, Path(found[0]).stem), getattr(filters, filter_name)(found[1]))

    list(prefetch(finish, zip(paths, map(network, prefetch(_read, paths)), strict=True)))


def _stored(path: str) -> dict[str, np.ndarray]:
    with rawpy.imread(path) as raw:
        black, white = np.reshape(raw.black_level_per_channel, (1, 2, 2)), [raw.white_level]
        pixels = raw.raw_image_visible[None, ..., None].astype(np.int32)
    return {"pixels": pixels, "black": np.float32(black), "white": np.float32(white)}


def extract_by_litert(graph: str, out: str, *paths: str) -> None:
    """The whole export, for photos of its one size. Threads decode ahead of it, and write behind it."""
    from ai_edge_litert.interpreter import Interpreter

    run = Interpreter(graph, num_threads=core_count()).get_signature_runner()
    found = (run(**inputs)["fingerprint"][0] for inputs in prefetch(_stored, paths))
    list(prefetch(lambda one: np.save(Path(out, Path(one[0]).stem), one[1]), zip(paths, found, strict=True)))


if __name__ == "__main__":
    keep_freed_memory()
    (extract_by_litert if sys.argv[1].endswith(".tflite") else extract)(*sys.argv[1:])
