"""Sensors, and what they record.

A pixel under light L (1 fills it) collects W·L·(1 + K + S) electrons. W is the well capacity, K the sensor's
own photo-response non-uniformity (PRNU), and S a pattern common to all sensors of its camera model.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import UInt16
from scipy import ndimage

from necf_jax.simulator.draws import Colour, Plane, Rng, Shape, log_uniform, normal, pick, standardised

BAYER_PHASES = ("RGGB", "BGGR", "GRBG", "GBRG")


@dataclass(frozen=True, eq=False)
class CameraModel:
    """What all sensors of one design have in common."""

    cfa: str | None  # The colours of the 2×2 cell at pixel (0, 0), or None for monochrome.
    bits: int
    black: int
    well: float  # Electrons at the white level, at the lowest gain.
    read_noise: float  # Electrons, as are the next two.
    row_noise: float
    dark_noise: float
    prnu_strength: float  # The deviation of K.
    prnu_coupling: float  # The share of a pixel's K that each neighbour has too.
    hot_share: float
    sensitivity: tuple[float, float, float]
    blur: float  # The lens at its best, in pixels.
    pattern: Plane  # S

    @property
    def white(self) -> int:
        return 2**self.bits - 1


@dataclass(frozen=True, eq=False)
class Sensor:
    model: CameraModel
    prnu: Plane  # K
    dark: Plane  # The electrons in each pixel without light.


def random_camera_model(rng: Rng, shape: Shape, *, mono: bool = False) -> CameraModel:
    """A design in the range of phones, drones and system cameras."""
    bits, strength = pick(rng, (10, 12, 12, 14, 16)), log_uniform(rng, 0.006, 0.014)
    read_noise = log_uniform(rng, 1.5, 6)
    return CameraModel(
        cfa=None if mono else pick(rng, BAYER_PHASES),
        bits=bits,
        black=2**bits // pick(rng, (16, 32, 64)),
        well=log_uniform(rng, 4_000, 20_000),
        read_noise=read_noise,
        row_noise=read_noise * rng.uniform(0.02, 0.25),
        dark_noise=read_noise * rng.uniform(0.1, 0.5),
        prnu_strength=strength,
        prnu_coupling=rng.uniform(0, 0.08),
        hot_share=log_uniform(rng, 1e-6, 1e-4),
        sensitivity=(rng.uniform(0.4, 0.8), 1.0, rng.uniform(0.4, 0.8)),
        blur=rng.uniform(0.5, 1.0),
        pattern=strength * rng.uniform(0.15, 0.5) * shared_pattern(rng, shape),
    )


def shared_pattern(rng: Rng, shape: Shape) -> Plane:
    """The marks of a design, with unit deviation: a repeating cell of shared wiring, columns and rows."""
    height, width = shape
    cell = normal(rng, pick(rng, (2, 4, 4, 8)), pick(rng, (2, 2, 4, 8)))
    tiled = np.tile(cell, (-(-height // cell.shape[0]), -(-width // cell.shape[1])))[:height, :width]
    columns, rows = rng.random() * normal(rng, 1, width), rng.random() ** 2 * normal(rng, height, 1)
    return standardised(rng.random() * tiled + columns + rows)


def random_sensor(rng: Rng, model: CameraModel) -> Sensor:
    """One sensor off the production line."""
    shape = model.pattern.shape
    own, taps = normal(rng, *shape), (model.prnu_coupling, 1, model.prnu_coupling)
    own = standardised(ndimage.correlate1d(ndimage.correlate1d(own, taps, 0), taps, 1))
    # A pixel's own gain scales its dark signal too, so the two patterns are alike in part.
    dark = model.dark_noise * (0.8 * normal(rng, *shape) + 0.6 * own + 0.3 * normal(rng, 1, shape[1]))
    hot = rng.integers(dark.size, size=rng.poisson(model.hot_share * dark.size))
    dark.flat[hot] += model.well * np.exp(rng.uniform(np.log(0.003), np.log(0.3), len(hot)))
    return Sensor(model, model.prnu_strength * own, dark)


def sample(model: CameraModel, scene: Colour) -> Plane:
    """The light that passes each pixel's colour filter."""
    if model.cfa is None:
        return scene.mean(axis=0)
    light = np.empty(scene.shape[1:], np.float32)
    for position, colour in enumerate(model.cfa):
        channel, cell = "RGB".index(colour), np.s_[position // 2 :: 2, position % 2 :: 2]
        light[cell] = model.sensitivity[channel] * scene[channel][cell]
    return light


def expose(rng: Rng, sensor: Sensor, light: Plane, gain: float = 1.0) -> UInt16[np.ndarray, "height width"]:
    """The raw values for `light`, where 1 reaches the white level.

    `gain` is the ISO speed over the lowest: the same values from fewer electrons, so with more noise.
    Shot noise is Gaussian with Poisson's variance.
    """
    model, well = sensor.model, sensor.model.well / gain
    electrons = well * light * (1 + sensor.prnu + model.pattern)
    deviation = np.sqrt(np.maximum(electrons, 0) + model.read_noise**2)
    electrons += deviation * normal(rng, *light.shape) + sensor.dark
    electrons += model.row_noise * normal(rng, len(light), 1)
    values = electrons * ((model.white - model.black) / well) + model.black
    return np.clip(np.rint(values), 0, model.white).astype(np.uint16)
