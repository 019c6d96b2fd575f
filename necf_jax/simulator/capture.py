"""Taking photos: a scene, the lens's blur and the exposure, then one or more frames."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from necf_jax.simulator.draws import Plane, Rng, log_uniform
from necf_jax.simulator.scenes import flat_scene, image_scene, procedural_scene
from necf_jax.simulator.sensor import Sensor, expose, sample
from necf_jax.storage import Place

SHAKE = 4  # How many pixels the view can move between the frames of a burst.
MARGIN = 6  # Cut off after blurring, which wraps round.


def shoot(
    rng: Rng, sensor: Sensor, *, frames: int = 1, flat: bool = False, images: Sequence[Place] = ()
) -> Iterator[np.ndarray]:
    """The raw frames of one hand-held burst, of a procedural scene, a part of `images` or a flat field."""
    for light, gain in views(rng, sensor, frames=frames, flat=flat, images=images):
        yield expose(rng, sensor, light, gain)


def views(
    rng: Rng, sensor: Sensor, *, frames: int, flat: bool, images: Sequence[Place]
) -> Iterator[tuple[Plane, float]]:
    """The light on the sensor for each frame of `shoot`, with the gain that the camera chose."""
    height, width = sensor.prnu.shape
    shape = (height + SHAKE + 2 * MARGIN, width + SHAKE + 2 * MARGIN)
    if flat:
        scene, level, gain = flat_scene(rng, shape), rng.uniform(0.5, 0.75), 1.0
    else:
        scene = image_scene(rng, shape, images) if images else procedural_scene(rng, shape)
        scene = scene if sensor.model.cfa else scene.mean(axis=0, keepdims=True)
        scene = blurred(rng, scene, sensor.model.blur * log_uniform(rng, 1, 2))
        level, gain = log_uniform(rng, 0.25, 1.1), log_uniform(rng, 1, 4)
    highlights = float(np.quantile(sample(sensor.model, scene)[::3, ::3], 0.98))
    for top, left in MARGIN + rng.integers(SHAKE + 1, size=(frames, 2)):
        light = sample(sensor.model, scene[:, top : top + height, left : left + width])
        yield light * (level / highlights), gain


def blurred(rng: Rng, scene: np.ndarray, sigma: float) -> np.ndarray:
    """`scene` (..., height, width) through a point spread of about `sigma` pixels, wrapping at the edges.

    The spread is a slightly oval Gaussian. Half the time a share of the light is in a tighter core, as with
    real lenses, whose contrast falls more slowly towards the Nyquist frequency than a Gaussian's.
    """
    height, width = scene.shape[-2:]
    fy = fft.fftfreq(height).astype(np.float32)[:, None]
    fx = fft.rfftfreq(width).astype(np.float32)
    angle = rng.uniform(0, np.pi)
    along = float(np.cos(angle)) * fx + float(np.sin(angle)) * fy
    motion = rng.uniform(0, 3) if rng.random() < 0.1 else rng.uniform(0, 0.5) * sigma
    exponent = -2 * np.pi**2 * (sigma**2 * (fx**2 + fy**2) + (motion * along) ** 2)
    core = rng.uniform(0, 0.5) if rng.random() < 0.5 else 0.0
    transfer = (1 - core) * np.exp(exponent) + core * np.exp(0.3 * exponent)
    return np.maximum(fft.irfft2(fft.rfft2(scene) * transfer, s=(height, width)), 0)
