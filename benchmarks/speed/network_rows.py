"""The speed table's rows for extraction and training. Each function gives rows that are timed together."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np

from benchmarks.speed.exports import loaded, stored
from benchmarks.speed.peers import Network, filters, pytorch
from benchmarks.speed.peers.runtimes import RUNTIMES
from benchmarks.speed.timing import Row, Work, correlated
from necf_jax.exporting.export import export
from necf_jax.exporting.onnx_rules import to_onnx
from necf_jax.extraction.extractor import Extractor
from necf_jax.models import strided
from necf_jax.models.model import Model
from necf_jax.models.model_file import load_model
from necf_jax.models.network import Forward, build_network
from necf_jax.photos.decode import read_photo
from necf_jax.photos.photo import Photo
from necf_jax.runtime.devices import data_mesh, use_cpu_cores
from necf_jax.simulator.simulate import simulate
from necf_jax.storage.tables import read_table
from necf_jax.training.config import load_config
from necf_jax.training.optimizer import build_optimizer
from necf_jax.training.step import initial_state, make_train_step

PHOTOS = 8
TRAIN_BATCH, TRAIN_CROP = 32, 128
CROPS_A_TASK = 2  # For PyTorch. None of 1, 4 and 16 is faster.
AUTHORS = "authors' network, eager PyTorch + SciPy"


def simulated_photos(folder: Path, count: int, size: int) -> list[Path]:
    simulate(folder / "photos", cameras=1, photos=count, size=size, flats=0, sensor="bayer")
    return sorted((folder / "photos").rglob("*.dng"))


def convolution_flops(model: Model, pixels: int) -> float:
    """By the direct method. A weight is used once a cell, and in a U-Net's middle once for four cells."""
    cell = strided.STRIDE if isinstance(model.network, strided.Strided) else 2
    sizes = {name: array.size for name, array in model.arrays.items() if array.ndim > 1}
    return 2 * sum(size / 4 if "middle" in name else size for name, size in sizes.items()) * pixels / cell**2


def onnx_graph(model: Model, size: int) -> bytes:
    """The network alone, for one size. A graph for any size must copy each image in order to pad it."""
    forward = Forward.of(model.network)
    shape = jax.export.symbolic_shape(f"batch, {size}, {size}, {forward.channels}")
    traced = jax.jit(partial(forward, model.variables)).trace(jax.ShapeDtypeStruct(shape, np.float32))
    return to_onnx(traced.jaxpr, ["images"], ["residual"], "{}")


def exports(model: Model, size: int) -> dict[str, Network]:
    graph = onnx_graph(model, size)
    return {f"its export in {name}": build(graph) for name, build in RUNTIMES.items()}


def whole_exports(photo: Photo) -> dict[str, Work]:
    """`default-raw` from the stored pixels to the fingerprint. LiteRT needs the `litert` extra."""
    files = {"onnxruntime": "ONNX, fixed shape"} | (
        {"LiteRT": "LiteRT"} if find_spec("litert_converter") else {}
    )
    return {
        f"its whole export in {name}": partial(
            loaded(file, "default-raw", "fingerprint", photo.pixels.shape)[0], stored(photo)
        )
        for name, file in files.items()
    }


def fingerprint_rows(weights: Path, folder: Path, size: int) -> list[Row]:
    photo, model = read_photo(simulated_photos(folder, 1, size)[0]), load_model(weights)
    networks = {mode: pytorch.network(model, mode) for mode in pytorch.MODES}
    alone = {
        name: partial(run, photo.normalised()) for name, run in (networks | exports(model, size)).items()
    }
    full, bare, shipped = Extractor(model), Extractor(model, postprocess=False), Extractor("default")
    raw, flops = load_model("default-raw"), convolution_flops(model, size**2)

    def finished(networks: dict[str, Network], finish: Callable[[np.ndarray], np.ndarray]) -> dict[str, Work]:
        return {
            f"{name} + SciPy": lambda network=network: finish(network(photo.normalised()))
            for name, network in networks.items()
        }

    whole, eager = finished(networks, filters.postprocess), f"{pytorch.EAGER} + SciPy"
    return [
        Row(
            f"`default`, {size}×{size} photo to fingerprint",
            lambda: shipped.fingerprint(photo),
            finished(exports(raw, size), filters.postprocess_estimate)
            | whole_exports(photo)
            | {AUTHORS: whole[eager]},
            correlated,
            convolution_flops(raw, size**2),
            unlike=[AUTHORS],
        ),
        Row(
            "Authors' network, the same",
            lambda: full.fingerprint(photo),
            whole,
            correlated,
            flops,
        ),
        Row(
            "Authors' network alone",
            lambda: bare.fingerprint(photo),
            alone,
            correlated,
            flops,
        ),
    ]


def export_rows(weights: Path, folder: Path, size: int) -> list[Row]:
    """The shipped networks against their own ONNX exports, which are spared normalising the pixels."""

    def row(name: str, path: Path) -> Row:
        photo, model, bare = read_photo(path), load_model(name), Extractor(name, postprocess=False)
        others = {key: partial(run, photo.normalised()) for key, run in exports(model, size).items()}
        flops = convolution_flops(model, size**2)
        return Row(f"`{name}` alone", lambda: bare.fingerprint(photo), others, correlated, flops)

    simulate(folder / "jpeg", cameras=1, photos=1, size=size, format="jpeg")
    return [
        row("default-raw", simulated_photos(folder, 1, size)[0]),
        row("default-processed", next((folder / "jpeg").rglob("*.jpg"))),
    ]


def wavelet_rows(weights: Path, folder: Path, size: int) -> list[Row]:
    photo, extractor = read_photo(simulated_photos(folder, 1, size)[0]), Extractor("wavelet")
    peer = {"PyWavelets + SciPy": lambda: filters.wavelet_fingerprint(photo.normalised())}
    work = f"Wavelet fingerprint, {size}×{size}"
    return [Row(work, lambda: extractor.fingerprint(photo), peer, correlated)]


def process_rows(weights: Path, folder: Path, size: int) -> list[Row]:
    """The script does all that we do. PyTorch is spared starting, decoding, post-processing and writing."""
    paths, eager = simulated_photos(folder, PHOTOS, size), pytorch.network(load_model(weights))
    images, out = [read_photo(path).normalised() for path in paths], folder / "fingerprints"
    cache = {"JAX_ENABLE_COMPILATION_CACHE": "true", "XDG_CACHE_HOME": str(folder / "cache")}
    jax.config.update("jax_platforms", "cpu")  # An accelerator belongs to the child.

    def run(*command: object) -> None:
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir()
        arguments = [sys.executable, "-m", *map(str, command)]
        subprocess.run(arguments, check=True, env=os.environ | cache, stdout=subprocess.DEVNULL)

    def extract(model: str) -> np.ndarray:
        run("necf_jax", "extract", folder / "photos", "--out", out, "--model", model)
        (first,) = (row for row in read_table(out / "index.csv") if row["path"].endswith(paths[0].name))
        return np.load(out / first["fingerprint"])

    def script(*arguments: object) -> np.ndarray:
        run("benchmarks.speed.peers.runtimes", *arguments, out, *paths)
        return np.load(out / f"{paths[0].stem}.npy")

    authors = {"authors' network alone, eager PyTorch": lambda: [eager(image) for image in images]}

    def row(label: str, name: str, finish: str) -> Row:
        model, graph = load_model(name), folder / f"{finish}.onnx"
        graph.write_bytes(onnx_graph(model, size))
        scripts = {"a script: rawpy, its export in onnxruntime, SciPy": partial(script, graph, finish)}
        if find_spec("litert_converter"):
            whole = export(model, folder / f"{finish}.tflite", graph="fingerprint", shape=(size, size))
            scripts["a script: rawpy, its whole export in LiteRT"] = partial(script, whole)
        return Row(
            f"`necf extract`, {label}, whole process, {PHOTOS} photos",
            partial(extract, name),
            authors | scripts,
            correlated,
            convolution_flops(model, PHOTOS * size**2),
            unlike=authors,
        )

    return [
        row("`default`", "default-raw", "postprocess_estimate"),
        row("authors' network", str(weights), "postprocess"),
    ]


def training_rows(weights: Path, folder: Path, size: int) -> list[Row]:
    use_cpu_cores(TRAIN_BATCH)
    mesh, crop, rng = data_mesh(), min(TRAIN_CROP, size), np.random.default_rng(0)
    config = load_config("default", {"batch_size": TRAIN_BATCH, "optimizer.learning_rate": 1e-5})
    network, optimizer = build_network(config.model.to_dict()), build_optimizer(config, 10**6)
    state, step = initial_state(network, optimizer, mesh), make_train_step(network, optimizer, config, mesh)
    model = Model(network, jax.tree.map(np.array, state.variables))
    batch = {
        "image": rng.random((TRAIN_BATCH, crop, crop, 1), np.float32),
        "target": rng.standard_normal((TRAIN_BATCH, crop, crop), np.float32),
        "identity": np.arange(TRAIN_BATCH, dtype=np.int32) // 4,
    }
    others = {mode: pytorch.train_step(model, batch, mode) for mode in pytorch.MODES}
    if pytorch.DEVICE.type == "cpu":
        for mode in (pytorch.CHANNELS_LAST, pytorch.COMPILED):
            others[f"{mode}, crops shared among cores"] = pytorch.train_step(model, batch, mode, CROPS_A_TASK)

    def our_step() -> list[float]:
        nonlocal state
        state, metrics = step(state, batch)
        return [float(metrics["loss"]), float(metrics["gradient_norm"])]

    return [
        Row(
            f"Train step, paper network, both losses, {TRAIN_BATCH} crops of {crop}×{crop}",
            our_step,
            others,
            lambda ours, peer: np.testing.assert_allclose(ours, peer, rtol=2e-3),
            3 * convolution_flops(model, TRAIN_BATCH * crop**2),
        )
    ]
