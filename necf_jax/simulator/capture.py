"""Taking photos: a scene, the lens's blur and the exposure, then one or more frames."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft, ndimage

from necf_jax.simulator.scenes import flat_scene, image_scene, procedural_scene
from necf_jax.simulator.sensor import Plane, Rng, Sensor, apply_filters, collect, expose, log_uniform
from necf_jax.storage import Place

SHAKE = 4  # How many pixels the view can move between the frames of a burst.
BLUR_MARGIN = 6  # Cut off after blurring, which wraps round.
EDGE_CONTRAST = 0.15  # A relative change of brightness in a few pixels that halves the other frames' weight.


def shoot(rng: Rng, sensor: Sensor, *, frames: int = 1, flat: bool = False) -> Iterator[np.ndarray]:
    """The raw frames of one hand-held burst, of a procedural scene or a flat field."""
    for light, gain in views(rng, sensor, frames=frames, flat=flat, images=()):
        yield expose(rng, sensor, light, gain)


def views(
    rng: Rng, sensor: Sensor, *, frames: int, flat: bool, images: Sequence[Place]
) -> Iterator[tuple[Plane, float]]:
    """The light on the sensor and the camera's gain, for each frame. Any `images` supply the scene."""
    height, width = sensor.prnu.shape
    shape = (height + SHAKE + 2 * BLUR_MARGIN, width + SHAKE + 2 * BLUR_MARGIN)
    if flat:
        scene, level, gain = flat_scene(rng, shape), rng.uniform(0.5, 0.75), 1.0
    else:
        scene = image_scene(rng, shape, images) if images else procedural_scene(rng, shape)
        scene = scene if sensor.model.cfa else scene.mean(axis=0, keepdims=True)
        scene = blurred(rng, scene, sensor.model.blur * log_uniform(rng, 1, 2))
        level, gain = log_uniform(rng, 0.25, 1.1), log_uniform(rng, 1, 4)
    highlights = float(np.quantile(apply_filters(sensor.model, scene)[::3, ::3], 0.98))
    for top, left in BLUR_MARGIN + rng.integers(SHAKE + 1, size=(frames, 2)):
        light = apply_filters(sensor.model, scene[:, top : top + height, left : left + width])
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


def merge_frames(rng: Rng, sensor: Sensor, ideal: Plane, frames: int, shake: float) -> tuple[Plane, Plane]:
    """Align and average frames, as a phone does. Returns the electrons, and their `expected_prnu`.

    The hand moves each further frame by a Gaussian `shake` pixels. Aligning it puts the scene back, and so
    moves the sensor's pattern and noise instead. At edges, where alignment is least sure, the first frame
    counts for more.
    """
    first = collect(rng, sensor, ideal)
    if frames == 1:
        return first.electrons, first.expected_prnu()
    logs = np.log(ndimage.uniform_filter(ideal, 2) + sensor.model.read_noise)
    change = np.square(logs - ndimage.uniform_filter(logs, 5))
    each = 1 / (frames * (1 + ndimage.uniform_filter(change, 5) / EDGE_CONTRAST**2))
    own = 1 - (frames - 1) * each
    errors, noise = own * (first.electrons - ideal), own * first.noise
    spread, unmoved = own**2, own  # The shares of one frame's variance, and of K at its own place.
    for down, across in rng.normal(0, shake, (frames - 1, 2)).tolist():
        other = collect(rng, sensor, ideal)
        moved = shift_mosaics(np.stack([other.electrons - ideal, other.noise]), down, across)
        errors, noise = errors + each * moved[0], noise + each * moved[1]
        spread = spread + each**2 * _variance_kept(down) * _variance_kept(across)
        unmoved = unmoved + each * max(1 - abs(down) / 2, 0) * max(1 - abs(across) / 2, 0)
    score = noise / (spread * first.variance + np.maximum(unmoved**2 - spread, 0) * first.response**2)
    # A photo does not show which way the hand moved, so the other frames' estimate of K is blurred evenly.
    planes = score.reshape(len(score) // 2, 2, -1, 2)
    around = ndimage.gaussian_filter(planes, math.sqrt(shake**2 / 4 + min(shake / 4, 1 / 6)), axes=(0, 2))
    return ideal + errors, first.response * (own * score + (1 - own) * around.reshape(score.shape))


def shift_mosaics(mosaics: np.ndarray, down: float, across: float) -> np.ndarray:
    """Mosaics (..., height, width) moved by any amount, each colour interpolated from its own pixels."""
    for axis, distance in ((-2, down), (-1, across)):
        whole, part = divmod(distance / 2, 1)
        near, far = (np.roll(mosaics, 2 * (int(whole) + step), axis) for step in (0, 1))
        mosaics = (1 - part) * near + part * far
    return mosaics


def _variance_kept(distance: float) -> float:
    """The share of white noise's variance that `shift_mosaics` leaves, along one axis."""
    part = distance / 2 % 1
    return part**2 + (1 - part) ** 2
