"""What `necf check` expects: each program's result by a plain method, on the host's CPU.

The filters are NumPy in float64. The networks use XLA's plain convolution, on one device and in float32.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict
from numpy.lib.stride_tricks import sliding_window_view

from necf_jax.errors import InputError
from necf_jax.models.dncnn import NOISE_LEVEL
from necf_jax.models.model import Model
from necf_jax.models.network import Forward
from necf_jax.ops.convolution import conv_stack_xla
from necf_jax.ops.correlation import PEAK_RADIUS
from necf_jax.ops.images import depth_to_space, space_to_depth
from necf_jax.ops.postprocessing import PEAK
from necf_jax.ops.wavelet import HIGH, LEVELS, LOW, SIGMA


def host_cpu() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise InputError(
            "the check compares with the CPU, which is off. Add cpu to JAX_PLATFORMS."
        ) from error


def residuals(model: Model, images: np.ndarray) -> np.ndarray:
    """Reference residuals, from the exported program. Its symbolic batch size forces the plain forms."""
    forward = jax.jit(partial(Forward.of(model.network, "float32"), jax.device_get(model.variables)))
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), *images.shape[1:]), np.float32)
    exported = jax.export.export(forward, platforms=["cpu"])(shape)
    return np.asarray(exported.call(jax.device_put(np.float32(images), host_cpu())))


def gradients(params: Any, batch: Mapping[str, np.ndarray], config: ConfigDict) -> Any:
    """Reference gradients of the paper's two losses, for a sub-pixel DnCNN and the whole batch at once."""

    def unit(images: jax.Array) -> jax.Array:
        centred = images - images.mean((1, 2), keepdims=True)
        return centred / jnp.linalg.norm(centred, axis=(1, 2), keepdims=True)

    def loss(params: Any, batch: Mapping[str, jax.Array]) -> jax.Array:
        x = jnp.pad(space_to_depth(batch["image"]), [(0, 0)] * 3 + [(0, 1)], constant_values=NOISE_LEVEL)
        layers = ([params[f"{kind}_{n}"] for n in range(config.model.depth)] for kind in ("kernel", "bias"))
        found = unit(depth_to_space(conv_stack_xla(x, *layers))[..., 0])
        distances = jnp.sqrt(jnp.square(found[:, None] - found).sum((2, 3)) + 1e-12)
        same = batch["identity"][:, None] == batch["identity"]
        gap = jnp.where(same, distances, 0).max(1) - jnp.where(same, jnp.inf, distances).min(1)
        spectrum = jnp.fft.fft2(found - unit(batch["target"]))
        power = spectrum.real**2 + spectrum.imag**2
        weights = jax.lax.stop_gradient(power / power.max((1, 2), keepdims=True)) ** (config.loss.alpha / 2)
        return jnp.maximum(gap + config.loss.margin, 0).mean() + (weights * power).mean()

    return jax.device_get(jax.jit(jax.grad(loss))(*jax.device_put((params, dict(batch)), host_cpu())))


def _gain(power: np.ndarray, variance: float) -> np.ndarray:
    def local_mean(side: int) -> np.ndarray:
        rows = sliding_window_view(np.pad(power, side // 2), side, 0).mean(-1)
        return sliding_window_view(rows, side, 1).mean(-1)

    return variance / np.maximum(np.min([local_mean(side) for side in (3, 5, 7, 9)], 0), variance)


def wavelet_residual(image: np.ndarray, levels: int = LEVELS) -> np.ndarray:
    """Each level's transform is a product with two matrices, and so is its inverse."""

    def matrices(length: int) -> tuple[np.ndarray, np.ndarray]:
        count = (length + 7) // 2
        filters = np.zeros((2, count, 2 * count + 6))
        for row in range(count):
            filters[:, row, 2 * row : 2 * row + 8] = LOW, HIGH
        extension = np.pad(np.eye(length), ((6, 2 * count - length), (0, 0)), "symmetric")
        return filters @ extension, filters[..., 6 : 6 + length]

    (down, undown), (across, unacross) = map(matrices, image.shape)
    result = np.zeros(image.shape)
    for i, j in np.ndindex(2, 2):
        band = down[i] @ image @ across[j].T
        if i or j:
            result += undown[i].T @ (band * _gain(band**2, SIGMA**2)) @ unacross[j]
        elif levels > 1:
            result += undown[0].T @ wavelet_residual(band, levels - 1) @ unacross[0]
    return result


def postprocess(residual: np.ndarray, estimates_k: bool) -> np.ndarray:
    def around(x: np.ndarray, spacing: int) -> np.ndarray:
        shifts = spacing * (np.array(list(np.ndindex(3, 3))) - 1)
        return np.mean([np.roll(x, shift, (0, 1)) for shift in shifts], 0)

    x = residual.astype(np.float64)
    for row, column in np.ndindex(2, 2):
        for axis in (0, 1):
            x[row::2, column::2] -= x[row::2, column::2].mean(axis, keepdims=True)
    spectrum = np.fft.fft2(x)
    power = np.abs(spectrum) ** 2
    if estimates_k:
        logs = np.log(around(power, 1))
        gain = np.minimum(1, PEAK * np.exp(around(around(logs, 3), 9) - logs))
    else:
        gain = _gain(power / x.size, x.var(ddof=1))
    return np.fft.ifft2(spectrum * gain).real


def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Σ a · b for every circular shift of `b`, down and across."""
    return np.fft.ifft2(np.fft.fft2(np.float64(a)) * np.fft.fft2(np.float64(b)).conj()).real


def pce(a: np.ndarray, b: np.ndarray) -> float:
    shifts = correlation(a - a.mean(), b - b.mean())
    around = np.roll(shifts, (PEAK_RADIUS, PEAK_RADIUS), (0, 1))
    around[: 2 * PEAK_RADIUS + 1, : 2 * PEAK_RADIUS + 1] = np.nan
    return float(shifts[0, 0] * abs(shifts[0, 0]) / np.nanmean(around**2))
