"""The paper's network and its train step in PyTorch."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import nn

from benchmarks.peers import Network
from necf_jax.models.model import Model
from necf_jax.runtime.threads import core_count

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
torch.backends.cudnn.allow_tf32 = False  # Both sides multiply in float32.
torch.set_num_threads(core_count())

MODES = ("eager PyTorch", "PyTorch channels-last", "`torch.compile`, channels-last")
EAGER, CHANNELS_LAST, COMPILED = MODES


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


def _module(model: Model, mode: str) -> Any:
    module = TorchDnCNN(model).to(DEVICE)
    if mode != EAGER:
        module.layout = torch.channels_last
        module.to(memory_format=torch.channels_last)
    return module


def network(model: Model, mode: str = EAGER) -> Network:
    module = _module(model, mode).eval()
    if mode == COMPILED:  # Freezing lets it pack the weights, and fuse each ReLU into its convolution.
        module = torch.compile(module, dynamic=False, options={"freezing": True})
    return torch.no_grad()(lambda image: module(torch.from_numpy(image)[None].to(DEVICE))[0].cpu().numpy())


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
    model: Model, batch: Mapping[str, np.ndarray], mode: str, crops_a_task: int | None = None
) -> Callable[[], list[float]]:
    """A step of Adam, which gives the loss and the gradient's norm.

    By default all cores work on each convolution. With `crops_a_task`, each core takes that many crops
    through the network alone, which is the set-up that `necf train` gives our side on a CPU.
    """
    module = _module(model, mode)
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
        image, target, identity = (torch.from_numpy(array).to(DEVICE) for array in batch.values())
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
