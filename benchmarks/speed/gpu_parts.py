"""The three parts of `gpu`. Ours and PyTorch's get the same weights and inputs, from seeds."""

import json
import statistics
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from necf_jax.accelerators.check import check_devices, matrix_on_devices
from necf_jax.errors import VerificationError
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.programs import Finishing
from necf_jax.matching.matrix import Similarity
from necf_jax.models.dncnn import DnCNN
from necf_jax.models.model import Model
from necf_jax.photos.photo import Photo
from necf_jax.runtime.devices import by_row, data_mesh
from necf_jax.training.config import load_config
from necf_jax.training.optimizer import build_optimizer
from necf_jax.training.step import initial_state, make_train_step

Record = dict[str, Any]
Run = Callable[[], Any]

WHITE, CAMERAS, ROUNDS = 4095, 15, 7
PRECISIONS = ("bfloat16", "tf32")
# How far the two sides' results may differ. Each rounds in other places, and 15 layers add that up.
TOLERANCES = {"bfloat16": 0.15, "tf32": 0.02, "float32": 2e-3}


@dataclass(frozen=True)
class Inputs:
    crops: int
    crop: int
    photos: int
    photo: int
    fingerprints: int
    fingerprint: int

    @property
    def works(self) -> dict[str, tuple[str, str]]:
        """Each work's title, with its kind and precision."""
        titles = {
            "train_step": f"Train step, {self.crops} crops of {self.crop}×{self.crop}",
            "extraction": f"Extraction, {self.photos} photos of {self.photo}×{self.photo}",
        }
        matrix = f"Matrix, {self.fingerprints:,} of {self.fingerprint}×{self.fingerprint}, float32"
        networks = {f"{title}, {one}": (kind, one) for one in PRECISIONS for kind, title in titles.items()}
        return networks | {matrix: ("matrix", "float32")}

    @cached_property
    def model(self) -> Model:
        """The paper's network, with He's random weights."""
        network, rng = DnCNN(skip=True), np.random.default_rng(0)
        shapes = jax.eval_shape(network.init, jax.random.key(0), np.zeros((1, 8, 8, 1), "f4"))

        def weights(like: Any) -> np.ndarray:
            return rng.normal(
                0, (2 * like.shape[-1] / like.size) ** 0.5 * (like.ndim > 1), like.shape
            ).astype("f4")

        return Model(network, jax.tree.map(weights, shapes))

    def batch(self) -> dict[str, np.ndarray]:
        rng, shape = np.random.default_rng(1), (self.crops, self.crop, self.crop)
        return {
            "image": rng.random((*shape, 1), np.float32),
            "target": rng.standard_normal(shape, np.float32),
            "identity": np.arange(self.crops, dtype=np.int32) // 4,
        }

    def pixels(self) -> np.ndarray:
        return np.random.default_rng(2).integers(
            WHITE, size=(self.photos, self.photo, self.photo), dtype="u2"
        )

    def patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """A few fingerprints, and the order in which the device repeats them. The host need not hold all."""
        rng, shape = np.random.default_rng(3), (self.fingerprint, self.fingerprint)
        few = rng.standard_normal((CAMERAS, *shape), np.float32) + rng.standard_normal(shape, np.float32)
        return few, np.arange(self.fingerprints) % CAMERAS


# At full size our tf32 step takes 15 GiB, by the compiler's count.
SMALL, FULL = Inputs(8, 32, 2, 128, 60, 64), Inputs(128, 256, 16, 2048, 1665, 1024)


def our_train_step(inputs: Inputs, precision: str) -> Run:
    keys = {"batch_size": inputs.crops, "micro_batch_size": inputs.crops, "precision": precision}
    config, mesh = load_config("paper", keys | {"optimizer.weight_decay": 0.0}), data_mesh()
    network, optimizer = inputs.model.network, build_optimizer(config, 1)
    state = initial_state(network, optimizer, mesh, variables=inputs.model.variables)
    step, batch = (
        make_train_step(network, optimizer, config, mesh),
        jax.device_put(inputs.batch(), by_row(mesh)),
    )

    def run() -> list[float]:
        nonlocal state
        state, metrics = step(state, batch)
        return [float(metrics["loss"]), float(metrics["gradient_norm"])]

    return run


def our_extraction(inputs: Inputs, precision: str) -> Run:
    runner, black = Extractor(inputs.model, precision=precision).runner, np.zeros((2, 2), "f4")
    photos = [
        Photo(Path(), pixels, black, WHITE, "raw", None, pixels.shape, "") for pixels in inputs.pixels()
    ]

    def run() -> jax.Array:
        residuals = (one.values for _, one in runner.residuals(photos))
        return [runner.finish([(one, None)], Finishing(True, False)).values for one in residuals][-1]

    return run


def our_matrix(inputs: Inputs, precision: str) -> Run:
    mesh, (few, order) = data_mesh(), inputs.patterns()
    stored = jax.jit(lambda few: few[order], out_shardings=by_row(mesh))(few)
    return partial(matrix_on_devices, stored, len(order), few.shape[1:], Similarity())


def timed(build: Callable[[], Run], wait: Callable[[Any], Any], on_host: Callable[[Any], Any]) -> Record:
    """The median time after two calls that warm up, and some values of the first call's result."""
    run, times, result = build(), [], None
    for _ in range(2 + ROUNDS):
        start = time.perf_counter()
        wait(found := run())
        times.append(time.perf_counter() - start)
        result = np.ravel(on_host(found)) if result is None else result
    assert result is not None
    return {
        "seconds": float(f"{statistics.median(times[2:]):.3g}"),
        "first_call_seconds": round(times[0], 1),
        "result": result[:: len(result) // 997 + 1].tolist(),
    }


def attempted(label: Record, measure: Callable[[], Record]) -> Record:
    """One failure, such as a compiler's, does not cost the other measurements."""
    print(*(label[key] for key in ("mode", "work")), sep=": ", flush=True)
    try:
        return label | measure()
    except Exception as error:
        traceback.print_exc()
        return {"failure": f"{label['work']}, {label['mode']}: {type(error).__name__}: {error!s:.300}"}


def check(inputs: Inputs) -> Iterator[Record]:
    try:
        for line in check_devices():
            print(line, flush=True)
            yield {"line": line}
    except VerificationError as error:
        yield {"failure": str(error)}


def ours(inputs: Inputs) -> Iterator[Record]:
    jax.config.update("jax_num_cpu_devices", 1)
    yield {"device": jax.devices()[0].device_kind}
    if inputs is FULL and jax.default_backend() != "gpu":
        yield {"failure": "JAX does not find the GPU. Install the cuda12 or cuda13 extra"}
        return
    builders = {"train_step": our_train_step, "extraction": our_extraction, "matrix": our_matrix}
    for work, (kind, precision) in inputs.works.items():
        build = partial(builders[kind], inputs, precision)
        label = {"work": work, "mode": "necf_jax", "tolerance": TOLERANCES[precision]}
        yield attempted(label, partial(timed, build, jax.block_until_ready, jax.device_get))


def pytorch(inputs: Inputs) -> Iterator[Record]:
    import torch

    from benchmarks.speed.peers import pytorch as peer

    on_gpu = peer.DEVICE.type == "cuda"
    yield {"device": torch.cuda.get_device_name() if on_gpu else "cpu"}
    if inputs is FULL and not on_gpu:
        yield {"failure": "PyTorch does not find the GPU. Install a build of it for CUDA"}
        return

    def build(kind: str, precision: str, mode: str) -> Run:
        if kind == "train_step":
            return peer.train_step(inputs.model, inputs.batch(), mode, precision=precision)
        if kind == "extraction":
            return peer.extraction(inputs.model, inputs.pixels(), WHITE, mode, precision)
        few, order = (torch.from_numpy(one).to(peer.DEVICE) for one in inputs.patterns())
        rows = few.flatten(1)[order]
        return lambda: peer.ncc_matrix(rows).cpu()

    def wait(_: Any) -> None:
        (torch.cuda if on_gpu else torch.cpu).synchronize()

    for mode in peer.MODES:  # The one that takes long to compile comes last.
        for work, (kind, precision) in inputs.works.items():
            if kind != "matrix" or mode == peer.EAGER:
                measure = partial(
                    timed,
                    partial(build, kind, precision, mode),
                    wait,
                    lambda x: torch.as_tensor(x).cpu().numpy(),
                )
                yield attempted({"work": work, "mode": mode}, measure)


def report(part: str, small: bool, out: Path) -> None:
    """Add each record to `out` as soon as it is made."""
    for record in {"check": check, "ours": ours, "pytorch": pytorch}[part](SMALL if small else FULL):
        with out.open("a") as file:
            print(json.dumps(record), file=file)
