"""The speed table's rows for extraction and training. Each function gives rows that are timed together."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import torch

from benchmarks import peers
from benchmarks.timing import Row, correlated
from necf_jax.extraction.extractor import Extractor
from necf_jax.models import strided
from necf_jax.models.model import Model
from necf_jax.models.model_file import load_model
from necf_jax.models.registry import build_network
from necf_jax.photos.decode import read_photo
from necf_jax.runtime.devices import data_mesh, use_cpu_cores
from necf_jax.simulator.simulate import simulate
from necf_jax.storage.tables import read_table
from necf_jax.training.config import load_config
from necf_jax.training.step import build_optimizer, initial_state, make_train_step

PHOTOS = 8
TRAIN_BATCH, TRAIN_CROP = 32, 128


def simulated_photos(folder: Path, count: int, size: int) -> list[Path]:
    simulate(folder / "photos", cameras=1, photos=count, size=size, flats=0, sensor="bayer")
    return sorted((folder / "photos").rglob("*.dng"))


def convolution_flops(model: Model, pixels: int) -> float:
    """By the direct method. A weight is used once a cell, and in a U-Net's middle once for four cells."""
    cell = strided.CELL if isinstance(model.network, strided.Strided) else 2
    sizes = {name: array.size for name, array in model.arrays.items() if array.ndim > 1}
    return 2 * sum(size / 4 if "middle" in name else size for name, size in sizes.items()) * pixels / cell**2


def fingerprint_rows(weights: Path, folder: Path, size: int) -> list[Row]:
    photo, model = read_photo(simulated_photos(folder, 1, size)[0]), load_model(weights)
    eager, channels_last = peers.torch_network(model), peers.torch_network(model, channels_last=True)
    onnx, image = peers.onnx_network(model, size), photo.normalised()
    full, bare, shipped = Extractor(model), Extractor(model, postprocess=False), Extractor("default")
    flops = convolution_flops(model, size**2)

    def with_numpy() -> np.ndarray:
        return peers.postprocess(eager(photo.normalised()))

    return [
        Row(
            f"Authors' network, {size}×{size} photo to fingerprint",
            lambda: full.fingerprint(photo),
            {"eager PyTorch + NumPy": with_numpy},
            {"eager PyTorch + NumPy": 2.5},
            correlated,
            flops,
        ),
        Row(
            "Authors' network alone",
            lambda: bare.fingerprint(photo),
            {
                "eager PyTorch": lambda: eager(image),
                "PyTorch channels-last": lambda: channels_last(image),
                "onnxruntime": lambda: onnx(image),
            },
            {"eager PyTorch": 1.5, "PyTorch channels-last": 1.5, "onnxruntime": 1.5},
            correlated,
            flops,
        ),
        Row(
            f"`default`, {size}×{size} photo to fingerprint",
            lambda: shipped.fingerprint(photo),
            {"authors' network, eager PyTorch + NumPy": with_numpy},
            {"authors' network, eager PyTorch + NumPy": 17},
            correlated,
            convolution_flops(load_model("default-raw"), size**2),
            expected=lambda: peers.postprocess_estimate(
                peers.onnx_network(load_model("default-raw"), size)(image)
            ),
        ),
    ]


def export_rows(weights: Path, folder: Path, size: int) -> list[Row]:
    """The shipped networks against their own ONNX exports, which are spared normalising the pixels."""

    def row(name: str, path: Path) -> Row:
        photo, model, bare = read_photo(path), load_model(name), Extractor(name, postprocess=False)
        runtimes = {
            "onnxruntime": peers.onnx_network(model, size),
            "OpenVINO": peers.openvino_network(model, size),
        }
        others = {f"its export in {key}": partial(run, photo.normalised()) for key, run in runtimes.items()}
        flops, targets = convolution_flops(model, size**2), dict.fromkeys(others, 1.5)
        return Row(f"`{name}` alone", lambda: bare.fingerprint(photo), others, targets, correlated, flops)

    simulate(folder / "jpeg", cameras=1, photos=1, size=size, format="jpeg")
    return [
        row("default-raw", simulated_photos(folder, 1, size)[0]),
        row("default-processed", next((folder / "jpeg").rglob("*.jpg"))),
    ]


def wavelet_rows(weights: Path, folder: Path, size: int) -> list[Row]:
    photo, extractor = read_photo(simulated_photos(folder, 1, size)[0]), Extractor("wavelet")
    peer = {"PyWavelets + SciPy": lambda: peers.wavelet_fingerprint(photo.normalised())}
    work = f"Wavelet fingerprint, {size}×{size}"
    return [Row(work, lambda: extractor.fingerprint(photo), peer, dict.fromkeys(peer, 4), correlated)]


def process_rows(weights: Path, folder: Path, size: int) -> list[Row]:
    """The peer is spared starting, decoding, post-processing and writing. We pay for them."""
    paths, eager = simulated_photos(folder, PHOTOS, size), peers.torch_network(load_model(weights))
    images = [read_photo(path).normalised() for path in paths]
    environment = {
        **os.environ,
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "XDG_CACHE_HOME": str(folder / "cache"),
    }
    jax.config.update("jax_platforms", "cpu")  # An accelerator belongs to the child.

    def extract(model: str) -> np.ndarray:
        out = folder / "fingerprints"
        shutil.rmtree(out, ignore_errors=True)
        command = [
            sys.executable,
            "-m",
            "necf_jax",
            "extract",
            folder / "photos",
            "--out",
            out,
            "--model",
            model,
        ]
        subprocess.run(list(map(str, command)), check=True, env=environment, stdout=subprocess.DEVNULL)
        (first,) = (row for row in read_table(out / "index.csv") if row["path"].endswith(paths[0].name))
        return np.load(out / first["fingerprint"], mmap_mode="r")

    def row(label: str, model: str, network: Model, peer: peers.Network, target: float) -> Row:
        clean = peers.postprocess_estimate if network.network.estimates_k else peers.postprocess
        return Row(
            f"`necf extract`, {label}, whole process, {PHOTOS} photos",
            lambda: extract(model),
            networks,
            dict.fromkeys(networks, target),
            correlated,
            convolution_flops(network, PHOTOS * size**2),
            expected=lambda: clean(peer(images[0])),
        )

    networks = {"authors' network alone, eager PyTorch": lambda: [eager(image) for image in images]}
    shipped = load_model("default-raw")
    return [
        row("authors' network", str(weights), load_model(weights), eager, 2),
        row("`default`", "default", shipped, peers.onnx_network(shipped, size), 16),
    ]


def training_rows(weights: Path, folder: Path, size: int) -> list[Row]:
    use_cpu_cores(TRAIN_BATCH)
    mesh, crop, rng = data_mesh(), min(TRAIN_CROP, size), np.random.default_rng(0)
    config = load_config("default", {"batch_size": TRAIN_BATCH, "optimizer.learning_rate": 1e-5})
    network, optimizer = build_network(config.model.to_dict()), build_optimizer(config.optimizer, 10**6)
    state, step = initial_state(network, optimizer, mesh), make_train_step(network, optimizer, config, mesh)
    model = Model(network, jax.tree.map(np.array, state.variables))
    batch = {
        "image": rng.random((TRAIN_BATCH, crop, crop, 1), np.float32),
        "target": rng.standard_normal((TRAIN_BATCH, crop, crop), np.float32),
        "identity": np.arange(TRAIN_BATCH, dtype=np.int32) // 4,
    }
    theirs = peers.TorchDnCNN(model).to(peers.DEVICE)
    adam = torch.optim.Adam(theirs.parameters(), 1e-5)

    def our_step() -> list[float]:
        nonlocal state
        state, metrics = step(state, batch)
        return [float(metrics["loss"]), float(metrics["gradient_norm"])]

    def their_step() -> list[float]:
        image, target, identity = (torch.from_numpy(array).to(peers.DEVICE) for array in batch.values())
        adam.zero_grad()
        loss = peers.torch_loss(theirs(image[..., 0]), target, identity)
        loss.backward()
        adam.step()
        return [loss.item(), torch.nn.utils.get_total_norm([p.grad for p in theirs.parameters()]).item()]

    return [
        Row(
            f"Train step, paper network, both losses, {TRAIN_BATCH} crops of {crop}×{crop}",
            our_step,
            {"eager PyTorch": their_step},
            {"eager PyTorch": 1.5},
            lambda ours, peer: np.testing.assert_allclose(ours, peer, rtol=2e-3),
            3 * convolution_flops(model, TRAIN_BATCH * crop**2),
        )
    ]
