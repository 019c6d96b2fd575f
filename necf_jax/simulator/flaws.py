"""What real Bayer frames have beyond an ideal sensor's: defects, dark signal, odd light and coarse coding.

A unit's own flaws are evidence of it, so they are part of what a network is trained to find. Autofocus pixels
are alike in all units of a camera model, and are not.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from necf_jax.simulator.capture import blurred
from necf_jax.simulator.sensor import (
    CameraModel,
    Colour,
    Exposure,
    Plane,
    Rng,
    Sensor,
    collect,
    coupling_for,
    log_uniform,
    normal,
    pick,
    random_pixels,
    random_sensor,
    standardised,
    tiled,
)

DARK_WEIGHT = 0.1  # Beside K's 1. It is less, since only another dark photo shows the same pattern.
# The most that a defect counts, in deviations of the noise. Two units' defects can coincide by chance.
DEFECT_LIMIT = 16.0


@dataclass(frozen=True, eq=False)
class Flaws:
    """What all sensors of a camera model have, beside their `CameraModel`."""

    couplings: tuple[float, float]  # `prnu_coupling`, down and across.
    tail: float  # The deviation of the logarithm of K's size at a pixel. With 0, K is Gaussian.
    dim_share: float  # Of the pixels, dead ones included.
    dark_spread: float  # The deviation of the logarithm of a pixel's dark current.
    focus: Plane  # The share of the light that each pixel gets: 1, but for autofocus pixels.
    companding: float  # The power to which values are raised before they are rounded, or 1.
    is_expanded: bool  # Whether the reader undoes that.
    is_balanced: bool  # The camera multiplies red and blue for a white balance before it stores them.


@dataclass(frozen=True, eq=False)
class FlawedSensor:
    sensor: Sensor
    flaws: Flaws
    gain: Plane  # 1, but for dim and dead pixels.
    dark_current: Plane  # With mean 0 and deviation 1.
    hot: Plane  # The electrons of hot pixels in the shortest exposure.


def random_flaws(rng: Rng, model: CameraModel) -> tuple[CameraModel, Flaws]:
    """Flaws for `model`, which may become one of 8 bits."""
    if rng.random() < 0.2:
        model = replace(model, bits=8, black=model.black * 255 // model.white)
    couplings = model.prnu_coupling, pick(rng, (model.prnu_coupling, coupling_for(rng.uniform(-0.25, 0.3))))
    return model, Flaws(
        couplings=couplings,
        tail=max(rng.uniform(-0.5, 0.6), 0),
        dim_share=log_uniform(rng, 1e-6, 2e-4),
        dark_spread=rng.uniform(0.1, 0.7),
        focus=_focus_pixels(rng, len(model.pattern)) if rng.random() < 0.15 else np.ones_like(model.pattern),
        companding=rng.uniform(0.42, 0.7) if rng.random() < 0.15 else 1.0,
        is_expanded=rng.random() < 0.5,
        is_balanced=rng.random() < 0.2,
    )


def _focus_pixels(rng: Rng, side: int) -> Plane:
    """A few pixels of a repeating cell, half covered or without their colour filter."""
    cell = np.ones((pick(rng, (8, 12, 16, 16, 32, 64)), pick(rng, (8, 8, 16, 16, 32, 64))), np.float32)
    level = rng.uniform(0.35, 0.8) if rng.random() < 0.8 else rng.uniform(1.2, 2)
    cell.flat[rng.integers(cell.size, size=pick(rng, (1, 2, 2, 4)))] = level
    return tiled(cell, (side, side))


def flawed_sensor(rng: Rng, model: CameraModel, flaws: Flaws) -> FlawedSensor:
    shape = model.pattern.shape
    own = normal(rng, *shape) * np.exp(flaws.tail * normal(rng, *shape))
    for axis, coupling in enumerate(flaws.couplings):
        own = ndimage.correlate1d(own, (coupling, 1, coupling), axis)
    gain, hot = np.ones(shape, np.float32), np.zeros(shape, np.float32)
    dim, warm = (random_pixels(rng, share, own.size) for share in (flaws.dim_share, model.hot_share))
    gain.flat[dim] = rng.uniform(-0.3, 0.9, len(dim)).clip(0)
    hot.flat[warm] = np.exp(rng.uniform(np.log(10), np.log(3000), len(warm)))
    sensor = random_sensor(rng, replace(model, hot_share=0.0, dark_correlation=0.0))
    sensor = replace(sensor, prnu=model.prnu_strength * standardised(own))
    return FlawedSensor(
        sensor, flaws, gain, standardised(np.exp(flaws.dark_spread * normal(rng, *shape))), hot
    )


def collect_flawed(rng: Rng, unit: FlawedSensor, ideal: Plane, duration: float) -> Exposure:
    """`collect` for `duration` times the shortest exposure. The dark signal and defects count as K does."""
    model, ideal = unit.sensor.model, ideal * unit.flaws.focus
    mean = 0.05 * duration  # Electrons. The camera takes them off with the black level, but not their noise.
    deviation = mean * unit.flaws.dark_spread
    warmed = replace(unit.sensor, model=replace(model, read_noise=(model.read_noise**2 + mean) ** 0.5))
    frame = collect(rng, warmed, ideal * unit.gain)
    dark, hot = deviation * unit.dark_current, unit.hot * duration**0.3
    variance = np.maximum(frame.variance, ideal) + deviation**2
    response = ideal * model.prnu_strength + DARK_WEIGHT * deviation
    own = Exposure(frame.electrons + dark + hot, frame.noise + dark, response, variance)
    return with_defects(own, hot + ideal * (unit.gain - 1))


def with_defects(frame: Exposure, defects: Plane) -> Exposure:
    """The frame with those electrons counted as the unit's own, up to `DEFECT_LIMIT`."""
    limit = DEFECT_LIMIT * np.sqrt(frame.variance)
    return frame._replace(noise=np.clip(frame.noise + defects, -limit, limit))


def coloured(rng: Rng, scene: Colour, blur: float) -> Colour:
    """`scene` as the sensor gets it, at times under tinted light, in inks or through a lens with fringes."""
    if rng.random() < 0.25:  # An ink or a leaf shows its texture in some colours only.
        scene = scene ** rng.uniform(-0.2, 1.4, (3, 1, 1)).clip(0.05).astype(np.float32)
        scene /= scene.mean(axis=(1, 2), keepdims=True)
    if rng.random() < 0.4:
        tint = np.array([rng.normal(0, 0.5), 0, rng.normal(-0.5, 0.8)], np.float32)
        scene = scene * np.exp(tint)[:, None, None]
    scene = blurred(rng, scene, blur)
    if rng.random() < 0.4:
        for channel in (0, 2):
            for axis in (0, 1):
                before, after = (log_uniform(rng, 0.01, 0.3) for _ in range(2))
                taps = before, 1 - before - after, after
                scene[channel] = ndimage.correlate1d(scene[channel], taps, axis)
    if rng.random() < 0.25:  # A simple lens cannot focus all colours at once.
        channel = pick(rng, (0, 2))
        scene[channel] = ndimage.gaussian_filter(scene[channel], rng.uniform(0.5, 2.5))
    return scene


def night_sky(rng: Rng, side: int) -> Plane:
    """Stars on an even glow of 1. They are sharp, but unlike a hot pixel they pass through the lens."""
    sky = np.ones((side, side), np.float32)
    stars = random_pixels(rng, log_uniform(rng, 1e-4, 3e-3), sky.size)
    sky.flat[stars] += np.minimum(2 / rng.uniform(0, 1, len(stars)) ** 1.3, 2000)
    return sky


def companded(light: Plane, flaws: Flaws, bits: int) -> Plane:
    """`light`, from 0 to 1, after a power law and rounding to `bits`."""
    levels = 2**bits - 1
    coded = np.rint(levels * np.clip(light, 0, 1) ** flaws.companding) / levels
    return coded ** (1 / flaws.companding) if flaws.is_expanded else coded
