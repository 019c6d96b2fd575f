"""Statistics of real phone photos beside those of the simulator's training examples.

python -m benchmarks.accuracy.realism PHOTOS --scenes SCENES --out realism.png

PHOTOS has a folder for each phone. The chart holds no part of any photo.
"""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, ndimage

from benchmarks.accuracy.phones import phones_in
from necf_jax import load_config
from necf_jax.ops.images import to_grey
from necf_jax.simulator.batches import simulated_batch

BLOCK, LEVELS = 32, 8
RINGS = np.arange(1, 18)
_RING = np.rint(BLOCK * np.hypot(fft.fftfreq(BLOCK)[:, None], fft.rfftfreq(BLOCK)))
_TAPER = np.outer(*[np.hanning(BLOCK + 2)[1:-1]] * 2).astype(np.float32)

Curves = dict[str, np.ndarray]


def _spectra(greys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum and the mean of each block, by photo."""
    count, down, across = len(greys), greys.shape[1] // BLOCK, greys.shape[2] // BLOCK
    blocks = greys.reshape(count, down, BLOCK, across, BLOCK).swapaxes(2, 3).reshape(count, -1, BLOCK, BLOCK)
    means = blocks.mean((2, 3))
    tapered = (blocks - means[..., None, None]) * (_TAPER / np.sqrt(np.mean(_TAPER**2)))
    return fft.rfft2(tapered, norm="ortho"), means


def _by_ring(power: np.ndarray) -> np.ndarray:
    return np.stack([power[..., ring == _RING].mean(-1) for ring in RINGS], -1)


def statistics(sensors: Iterable[np.ndarray]) -> Curves:
    """From each sensor's photos (photos, height, width), in grey levels."""
    shared, amplitudes, levels = [], [], []
    for greys in sensors:
        detail = greys - ndimage.gaussian_filter(greys, 2, axes=(1, 2))
        detail /= np.sqrt(np.maximum(ndimage.uniform_filter(detail**2, 7, axes=(1, 2)), 0) + 0.3)
        spectra = _spectra(detail)[0]
        # What repeats in every block, such as an encoder's grid, is not the sensor's own.
        spectra -= spectra.mean(1, keepdims=True)
        own = np.square(np.abs(spectra)).sum(0).mean(0)
        cross = (np.square(np.abs(spectra.sum(0))).mean(0) - own) / (len(greys) - 1)
        shared.append(_by_ring(cross) / (_by_ring(own) + 1e-9))
        spectra, means = _spectra(greys)
        amplitudes.append(np.sqrt(_by_ring(np.square(np.abs(spectra)))).reshape(-1, len(RINGS)))
        levels.append(means.ravel())
    amplitude, level = np.concatenate(amplitudes), np.concatenate(levels)
    amplitude, level = (values[(level > 10) & (level < 245)] for values in (amplitude, level))
    coarse, middle = amplitude[:, 1:3].mean(1), amplitude[:, 5:10].mean(1)
    flat = coarse < np.quantile(coarse, 0.25)
    quartiles = (0.25, 0.5, 0.75)
    in_level = (level * LEVELS // 256 == step for step in range(LEVELS))
    return {
        "Correlation of two photos of one sensor (mean)": np.mean(shared, axis=0)[None],
        "Amplitude in the flattest quarter": np.quantile(amplitude[flat], quartiles, axis=0),
        "Amplitude everywhere": np.quantile(amplitude, quartiles, axis=0),
        "Noise against brightness": np.transpose(
            [
                np.quantile(middle[rows & (coarse <= np.quantile(coarse[rows], 0.25))], quartiles)
                for rows in in_level
            ]
        ),
    }


def real_sensors(folder: Path) -> Iterator[np.ndarray]:
    for _, photos in phones_in([folder]):
        yield to_grey(np.stack([photo.original for photo in photos]).astype(np.float32))


def simulated_sensors(count: int, scenes: str, **shares: float) -> Iterator[np.ndarray]:
    simulation = load_config("shipped_processed").simulation
    simulation.update(scenes=scenes, size=3 * BLOCK, photos_per_sensor=8, web_share=0.0, **shares)
    for step in range(count):
        yield to_grey(255 * simulated_batch(simulation, 0, step, 0, 8)["image"])


def chart(sets: dict[str, Curves]) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    for axes, title in zip(figure.subplots(2, 2).ravel(), next(iter(sets.values())), strict=True):
        for label, curves in sets.items():
            rows = curves[title]
            by_level = rows.shape[1] == LEVELS
            x = (np.arange(LEVELS) + 0.5) * 256 / LEVELS if by_level else RINGS / BLOCK
            axes.plot(x, rows[len(rows) // 2], label=label)
            axes.fill_between(x, rows[0], rows[-1], alpha=0.15)
            axes.set(title=title, xlabel="grey level" if by_level else "cycles a pixel")
            if len(rows) > 1:
                axes.set(yscale="log", ylabel="grey levels: median and quartiles")
    figure.axes[0].legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--scenes", default="")
    parser.add_argument("--sensors", type=int, default=250)
    parser.add_argument("--out", default="realism.png")
    args = parser.parse_args()
    sets = {
        "real phones": statistics(real_sensors(args.photos)),
        "simulated phones": statistics(simulated_sensors(args.sensors, args.scenes, phone_share=1.0)),
        "simulated plain cameras": statistics(simulated_sensors(args.sensors, args.scenes, phone_share=0.0)),
    }
    chart(sets).savefig(args.out, dpi=90)


if __name__ == "__main__":
    main()
