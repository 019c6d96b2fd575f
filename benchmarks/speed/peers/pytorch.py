"""The paper's network, its post-processing, its train step and the matrix in PyTorch."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import nn

from benchmarks.speed.peers import Network, normalised
from necf_jax.models.model import Model
from necf_jax.runtime.threads import core_count

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
torch.backends.cudnn.benchmark = True
torch.set_num_threads(core_count())

MODES = ("eager PyTorch", "PyTorch channels-last", "`torch.compile`, channels-last")
EAGER, CHANNELS_LAST, COMPILED = MODES


class TorchDnCNN(nn.Module):
    """The sub-pixel network without batch normalisation, with `model`'s weights."""

    def __init__(self, model: Model, precision: str) -> None:
        super().__init__()
        self.narrow = precision == "bfloat16"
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
        with torch.autocast(DEVICE.type, torch.bfloat16, self.narrow):
            x = self.layers(x)
        x = nn.functional.pixel_shuffle(x, 2)[:, 0].float()
        return 255 * (x if self.skip else images - x)


def _module(model: Model, mode: str, precision: str = "float32") -> Any:
    """`precision` is that of all convolutions, until the next call. Matrix products stay float32, as ours."""
    torch.backends.cudnn.allow_tf32 = precision == "tf32"
    module = TorchDnCNN(model, precision).to(DEVICE)
    if mode != EAGER:
        module.layout = torch.channels_last
        module.to(memory_format=torch.channels_last)
    return module


def _for_inference(function: Callable[..., torch.Tensor], mode: str) -> Callable[..., torch.Tensor]:
    if mode == COMPILED:  # Freezing lets it pack the weights, and fuse each ReLU into its convolution.
        function = torch.compile(function, dynamic=False, options={"freezing": True})
    return torch.no_grad()(function)


def network(model: Model, mode: str = EAGER) -> Network:
    module = _for_inference(_module(model, mode).eval(), mode)
    return lambda image: module(torch.from_numpy(image)[None].to(DEVICE))[0].cpu().numpy()


def _zero_mean(residual: torch.Tensor) -> torch.Tensor:
    phases = residual.unflatten(1, (-1, 2)).unflatten(0, (-1, 2))
    phases = phases - phases.mean(0, True)
    return (phases - phases.mean(2, True)).reshape(residual.shape)


def _wiener_gain(spectrum: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    power, variance, pool = spectrum.square().sum(-1)[None], x.var(), nn.functional.avg_pool2d
    means = [pool(pool(power, (n, 1), 1, (n // 2, 0)), (1, n), 1, (0, n // 2)) for n in (3, 5, 7, 9)]
    return variance / torch.cat(means).amin(0).maximum(variance)


def extraction(
    model: Model, photos: np.ndarray, white: int, mode: str, precision: str
) -> Callable[[], torch.Tensor]:
    """From 16-bit photos on the host to their fingerprints on the device. Gives the last."""
    module = _module(model, mode, precision).eval()
    residual, zero_mean, gain = (_for_inference(one, mode) for one in (module, _zero_mean, _wiener_gain))
    stored = torch.from_numpy(photos.view(np.int16))
    stored = stored.pin_memory() if DEVICE.type == "cuda" else stored

    def fingerprint(photo: torch.Tensor) -> torch.Tensor:
        x = zero_mean(residual(photo.to(DEVICE, non_blocking=True)[None] / white)[0])
        spectrum = torch.fft.fft2(x, norm="ortho")
        return torch.fft.ifft2(spectrum * gain(torch.view_as_real(spectrum), x), norm="ortho").real

    return lambda: [fingerprint(photo) for photo in stored][-1]


def ncc_matrix(x: torch.Tensor) -> torch.Tensor:
    return normalised(torch.mm(x, x.T), x.sum(1), x.shape[1])


def _loss(residuals: torch.Tensor, targets: torch.Tensor, identities: torch.Tensor) -> torch.Tensor:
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


def train_step(
    model: Model,
    batch: Mapping[str, np.ndarray],
    mode: str,
    crops_a_task: int | None = None,
    precision: str = "float32",
) -> Callable[[], list[float]]:
    """A step of Adam, which gives the loss and the gradient's norm.

    By default all cores work on each convolution. With `crops_a_task`, each core takes that many crops
    through the network alone, which is the set-up that `necf train` gives our side on a CPU.
    """
    module = _module(model, mode, precision)
    image, target, identity = (torch.from_numpy(array).to(DEVICE) for array in batch.values())
    weights = list(module.parameters())
    adam = torch.optim.Adam(weights, 1e-5, fused=mode != EAGER)
    forward = torch.compile(module, dynamic=False) if mode == COMPILED else module
    pool = ThreadPoolExecutor(core_count())

    def on_one_core(function: Callable[..., Any], *arguments: Any) -> list[Any]:
        def task(*given: Any) -> Any:
            torch.set_num_threads(1)
            return function(*given)

        results = list(pool.map(task, *arguments))
        torch.set_num_threads(core_count())
        return results

    def step() -> list[float]:
        adam.zero_grad()
        if crops_a_task is None:
            loss = _loss(forward(image[..., 0]), target, identity)
            loss.backward()
        else:
            parts = on_one_core(forward, image[..., 0].split(crops_a_task))
            loss = _loss(torch.cat(parts), target, identity)
            upstream = torch.autograd.grad(loss, parts)
            found = on_one_core(lambda part, dy: torch.autograd.grad(part, weights, dy), parts, upstream)
            for weight, (first, *others) in zip(weights, zip(*found, strict=True), strict=True):
                weight.grad = sum(others, first)
        adam.step()
        return [loss.item(), nn.utils.get_total_norm([weight.grad for weight in weights]).item()]

    return step
