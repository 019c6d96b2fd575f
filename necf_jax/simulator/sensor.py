"""Sensors, what they record, and the random quantities that the simulator's parts share.

A pixel under light L (1 fills it) collects W·L·(1 + K + S) electrons. W is the well capacity, K the sensor's
own photo-response non-uniformity (PRNU), and S a pattern common to all sensors of its camera model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float32, UInt16
from scipy import ndimage

T = TypeVar("T")
Rng: TypeAlias = np.random.Generator
Shape: TypeAlias = tuple[int, int]
Plane: TypeAlias = Float32[np.ndarray, "height width"]
Colour: TypeAlias = Float32[np.ndarray, "3 height width"]

BAYER_PHASES = ("RGGB", "BGGR", "GRBG", "GBRG")


@dataclass(frozen=True, eq=False)
class CameraModel:
    """What all sensors of one camera model have in common."""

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
    dark_correlation: float = 0.6  # The correlation of the dark pattern with K.
    binning: int = 1  # Photosites a side in one pixel: 2 for a quad-Bayer sensor. The rest is of one pixel.

    @property
    def white(self) -> int:
        return 2**self.bits - 1


@dataclass(frozen=True, eq=False)
class Sensor:
    model: CameraModel
    prnu: Plane  # K
    dark: Plane  # The electrons in each pixel without light.


class Exposure(NamedTuple):
    """One exposure in electrons, with what the simulator knows of its noise."""

    electrons: Plane
    noise: Plane  # The part that K and the white noise added.
    response: Plane  # What one deviation of K adds.
    variance: Plane  # Of `noise`.

    def expected_prnu(self) -> Plane:
        """The posterior mean of K given each pixel's noise, in units of K's deviation.

        A photo depends on K through `noise` alone. So whatever is estimated from the photo has the same
        expected product with this as with K, and the product varies far less from example to example.
        That is exact for a white K. Correlation between neighbours stays as the noise shows it.
        """
        return self.response * self.noise / self.variance


def coupling_for(correlation: float) -> float:
    """The `prnu_coupling` c at which neighbours correlate by so much: 2c / (1 + 2c²)."""
    return correlation / (1 + (1 - 2 * correlation**2) ** 0.5)


def random_camera_model(rng: Rng, shape: Shape, *, mono: bool = False) -> CameraModel:
    """A camera model in the range of phones, drones and system cameras."""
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
        pattern=strength * rng.uniform(0.15, 0.5) * _shared_pattern(rng, shape),
    )


def _shared_pattern(rng: Rng, shape: Shape) -> Plane:
    """The pattern S, with unit deviation: a repeating cell of shared wiring, columns and rows."""
    height, width = shape
    cell = normal(rng, pick(rng, (2, 4, 4, 8)), pick(rng, (2, 2, 4, 8)))
    columns, rows = rng.random() * normal(rng, 1, width), rng.random() ** 2 * normal(rng, height, 1)
    return standardised(rng.random() * tiled(cell, shape) + columns + rows)


def random_sensor(rng: Rng, model: CameraModel) -> Sensor:
    """A sensor of this model, with its own K, dark pattern and hot pixels."""
    shape = model.pattern.shape
    taps, sites = (model.prnu_coupling, 1, model.prnu_coupling), model.binning
    own = normal(rng, sites * shape[0], sites * shape[1])
    own = ndimage.correlate1d(ndimage.correlate1d(own, taps, 0), taps, 1)
    own = standardised(np.sum([own[y::sites, x::sites] for y, x in np.ndindex(sites, sites)], axis=0))
    # A pixel's own gain scales its dark signal too, so the two patterns are alike in part.
    alike, other = model.dark_correlation, (1 - model.dark_correlation**2) ** 0.5
    dark = model.dark_noise * (other * normal(rng, *shape) + alike * own + 0.3 * normal(rng, 1, shape[1]))
    hot = random_pixels(rng, model.hot_share, dark.size)
    dark.flat[hot] += model.well * np.exp(rng.uniform(np.log(0.003), np.log(0.3), len(hot)))
    return Sensor(model, model.prnu_strength * own, dark)


def apply_filters(model: CameraModel, scene: Colour) -> Plane:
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
    """
    well = sensor.model.well / gain
    return digitise(sensor.model, collect(rng, sensor, well * light).electrons, well)


def collect(rng: Rng, sensor: Sensor, ideal: Plane) -> Exposure:
    """What the sensor records where a perfect one would have `ideal` electrons.

    Shot noise is Gaussian with Poisson's variance.
    """
    model = sensor.model
    electrons = ideal * (1 + sensor.prnu + model.pattern)
    variance = np.maximum(electrons, 0) + model.read_noise**2
    white = np.sqrt(variance) * normal(rng, *ideal.shape)
    electrons += white + sensor.dark
    electrons += model.row_noise * normal(rng, len(ideal), 1)
    response = ideal * model.prnu_strength + model.dark_correlation * model.dark_noise
    noise = white + response * (sensor.prnu / model.prnu_strength)
    return Exposure(electrons, noise, response, variance + response**2)


def digitise(model: CameraModel, electrons: Plane, well: float) -> UInt16[np.ndarray, "height width"]:
    """Raw values, with `well` electrons at the white level."""
    values = electrons * ((model.white - model.black) / well) + model.black
    return np.clip(np.rint(values), 0, model.white).astype(np.uint16)


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def pick(rng: Rng, options: Sequence[T]) -> T:
    return options[int(rng.integers(len(options)))]


def normal(rng: Rng, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape, dtype=np.float32)


def random_pixels(rng: Rng, share: float, count: int) -> np.ndarray:
    """The flat indices of about that share of `count` pixels."""
    return rng.integers(count, size=rng.poisson(share * count))


def tiled(cell: Plane, shape: Shape) -> Plane:
    height, width = shape
    return np.tile(cell, (-(-height // cell.shape[0]), -(-width // cell.shape[1])))[:height, :width]


def standardised(field: np.ndarray) -> np.ndarray:
    """`field` with mean 0 and deviation 1, or all zeros if it is constant."""
    centred = field - field.mean()
    return centred / max(float(centred.std()), 1e-12)
