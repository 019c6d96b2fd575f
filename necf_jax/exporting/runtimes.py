"""Running an export in its own runtime, and checking it against JAX."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import jax
import numpy as np

from necf_jax.errors import VerificationError
from necf_jax.exporting.graphs import Graph
from necf_jax.runtime.threads import core_count

Run = Callable[[Mapping[str, np.ndarray]], Sequence[np.ndarray]]

TOLERANCE = 0.01  # Of a result's deviation. For a fingerprint it is an NCC of 0.99995.


def _jax(content: bytes, _outputs: Sequence[str]) -> Run:
    exported = jax.export.deserialize(bytearray(content))
    return lambda inputs: jax.tree.leaves(exported.call(*inputs.values()))


def _onnxruntime(content: bytes, outputs: Sequence[str]) -> Run:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return lambda inputs: session.run(list(outputs), inputs)


def _litert(content: bytes, outputs: Sequence[str]) -> Run:
    from ai_edge_litert.interpreter import Interpreter

    runner = Interpreter(model_content=content, num_threads=core_count()).get_signature_runner()
    return lambda inputs: list(map(runner(**inputs).get, outputs))


RUNTIMES = {"stablehlo": ("JAX", _jax), "onnx": ("onnxruntime", _onnxruntime), "litert": ("LiteRT", _litert)}


def agreement(format: str, content: bytes, graph: Graph) -> str | None:
    """How well the file's results for the graph's trial agree with JAX's, or None without the runtime.

    It raises `VerificationError` if they do not.
    """
    runtime, load = RUNTIMES[format]
    with _failures_of(runtime):
        try:
            run = load(content, graph.outputs)
        except ImportError:
            return None
    inputs, expected = graph.trial()
    with _failures_of(runtime):
        found = run(dict(zip(graph.inputs, inputs, strict=True)))
    errors = [_error(np.asarray(a), b) for a, b in zip(found, expected, strict=True)]
    verb = "differs" if len(errors) == 1 else "differ"
    summary = (
        f"in {runtime}, {' and '.join(graph.outputs)} {verb} from the package's by "
        f"{' and '.join(f'{error:.1e}' for error in errors)} (relative RMS)"
    )
    if not all(error <= TOLERANCE for error in errors):
        raise VerificationError(f"{summary}, and {TOLERANCE} is the limit")
    return summary


@contextmanager
def _failures_of(runtime: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Each runtime has its own, with no common base.
        raise VerificationError(f"{runtime} cannot run it ({str(error).strip()[:300]})") from error


def _error(found: np.ndarray, expected: np.ndarray) -> float:
    """The root mean square error, over the deviation of images or the size of scores."""
    if found.shape != expected.shape:
        return np.inf
    size = np.sqrt(np.mean(np.square(expected), dtype=np.float64))
    scale = max(expected.std(dtype=np.float64), 1e-3 * size) if expected.ndim > 1 else size
    return float(np.sqrt(np.mean(np.square(found - expected), dtype=np.float64)) / max(scale, 1e-30))
