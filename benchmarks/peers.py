"""What the speed table compares with: the same work, written the usual way in other libraries."""

import os
import sys
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pywt
import torch
from scipy import fft, ndimage
from torch import nn

from necf_jax.models.export.onnx_graph import to_onnx
from necf_jax.models.model import Model
from necf_jax.models.network import Forward

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
torch.backends.cudnn.allow_tf32 = False  # Both sides multiply in float32.

Network = Callable[[np.ndarray], np.ndarray]


class TorchDnCNN(nn.Module):
    """The sub-pixel network without batch normalisation, with `model`'s weights."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.skip, layers = model.network.skip, []
        for index in range(model.network.depth):
            kernel = model.arrays[f"params/kernel_{index}"]
            layer = nn.Conv2d(kernel.shape[2], kernel.shape[3], 3, padding=1)
            layer.weight.data = torch.tensor(kernel.transpose(3, 2, 0, 1)).contiguous()
            layer.bias.data = torch.tensor(model.arrays[f"params/bias_{index}"])
            layers += [layer, nn.ReLU(inplace=True)]
        self.layers, self.layout = nn.Sequential(*layers[:-1]), torch.contiguous_format

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        x = nn.functional.pixel_unshuffle(images[:, None], 2)
        x = torch.cat([x, torch.full_like(x[:, :1], 5 / 255)], 1).contiguous(memory_format=self.layout)
        x = nn.functional.pixel_shuffle(self.layers(x), 2)[:, 0]
        return 255 * (x if self.skip else images - x)


def torch_network(model: Model, channels_last: bool = False) -> Network:
    """From one normalised image to its residual."""
    network = TorchDnCNN(model).to(DEVICE).eval()
    if channels_last:
        network.layout = torch.channels_last
        network.to(memory_format=torch.channels_last)
    return torch.inference_mode()(
        lambda image: network(torch.from_numpy(image)[None].to(DEVICE))[0].cpu().numpy()
    )


def onnx_network(model: Model, size: int) -> Network:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    providers = [p for p in onnxruntime.get_available_providers() if p.startswith(("CUDA", "CPU"))]
    session = onnxruntime.InferenceSession(_onnx_export(model, size), options, providers)
    return lambda image: session.run(None, {"images": np.atleast_3d(image)[None]})[0][0]


def openvino_network(model: Model, size: int) -> Network:
    """Compiled for one size, which is its fastest way, and in float32 on any CPU."""
    # Importing OpenVINO's converter sends a usage report. With these entries it cannot be imported.
    sys.modules.update(dict.fromkeys(("openvino.tools.ovc", "openvino_telemetry")))
    import openvino

    core = openvino.Core()
    graph = core.read_model(_onnx_export(model, size))
    graph.reshape([1, size, size, model.network.channels])
    options = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": torch.get_num_threads()}
    compiled = core.compile_model(graph, "CPU", options)
    return lambda image: compiled(np.atleast_3d(image)[None])[0][0]


def _onnx_export(model: Model, size: int) -> bytes:
    """The network alone, for one size. A graph for any size must copy each image in order to pad it."""
    forward = Forward.of(model.network)
    shape = jax.export.symbolic_shape(f"batch, {size}, {size}, {forward.channels}")
    traced = jax.jit(partial(forward, model.variables)).trace(jax.ShapeDtypeStruct(shape, np.float32))
    return to_onnx(traced.jaxpr, forward.multiple, "residual", {})


def torch_loss(residuals: torch.Tensor, targets: torch.Tensor, identities: torch.Tensor) -> torch.Tensor:
    """Batch-hard triplet loss with margin 0.2, plus focal frequency loss with exponent 1."""
    ours, theirs = (
        nn.functional.normalize((x - x.mean((1, 2), True)).flatten(1)) for x in (residuals, targets)
    )
    distances, same = torch.cdist(ours, ours), identities[:, None] == identities
    positive, negative = distances.masked_fill(~same, 0).amax(1), distances.masked_fill(same, 9).amin(1)
    spectrum = torch.fft.fft2((ours - theirs).view_as(residuals))
    power = spectrum.real.square() + spectrum.imag.square()
    weights = (power / power.amax((1, 2), True)).sqrt().detach()
    return (positive - negative + 0.2).relu().mean() + (weights * power).mean()


def _noise_share(x: np.ndarray, variance: float) -> np.ndarray:
    power = x * x
    least = ndimage.uniform_filter(power, 3, mode="constant")
    for size in (5, 7, 9):
        np.minimum(least, ndimage.uniform_filter(power, size, mode="constant"), out=least)
    return variance / np.maximum(least, variance)


def _zero_mean(residual: np.ndarray) -> np.ndarray:
    x = residual.astype(np.float32)
    for row, column in np.ndindex(2, 2):
        phase = x[row::2, column::2]
        phase -= phase.mean(1, keepdims=True)
        phase -= phase.mean(0, keepdims=True)
    return x


def postprocess_estimate(residual: np.ndarray) -> np.ndarray:
    """Zero-mean and notch filtering, which the shipped networks get."""
    spectrum = fft.fft2(_zero_mean(residual), workers=-1)
    logs = around = np.log(ndimage.uniform_filter(np.abs(spectrum).astype(float) ** 2, 3, mode="wrap"))
    for axis in (0, 1):
        around = ndimage.correlate1d(around, (np.arange(25) % 3 == 0) / 9, axis, mode="wrap")
    return fft.ifft2(spectrum * np.minimum(1, 2 * np.exp(around - logs)), workers=-1).real


def postprocess(residual: np.ndarray) -> np.ndarray:
    """Zero-mean and Wiener filtering in float32, with the FFTs on all cores."""
    x = _zero_mean(residual)
    spectrum = fft.fft2(x, norm="ortho", workers=-1)
    spectrum *= _noise_share(np.abs(spectrum), float(x.var(ddof=1)))
    return fft.ifft2(spectrum, norm="ortho", workers=-1).real


def wavelet_fingerprint(image: np.ndarray) -> np.ndarray:
    coarse, *levels = pywt.wavedec2(255 * image, "db4", level=4)
    levels = [tuple(band * _noise_share(band, 25) for band in level) for level in levels]
    return postprocess(pywt.waverec2([np.zeros_like(coarse), *levels], "db4"))
