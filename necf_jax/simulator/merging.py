"""Several frames of one view, aligned and averaged, as a phone takes every photo."""

import math

import numpy as np
from scipy import ndimage

from necf_jax.simulator.draws import Plane, Rng
from necf_jax.simulator.sensor import Sensor, collect

EDGE = 0.15  # A change of brightness by this share within a few pixels halves the other frames' weight.


def merge(rng: Rng, sensor: Sensor, ideal: Plane, frames: int, shake: float) -> tuple[Plane, Plane]:
    """The merged electrons, and the K that their noise tells of (see `Frame.expected_prnu`).

    The hand moves each further frame by a Gaussian `shake` pixels. Aligning it puts the scene back, and so
    moves the sensor's pattern and noise instead. At edges, where alignment is least sure, the first frame
    counts for more.
    """
    first = collect(rng, sensor, ideal)
    if frames == 1:
        return first.electrons, first.expected_prnu()
    logs = np.log(ndimage.uniform_filter(ideal, 2) + sensor.model.read_noise)
    change = np.square(logs - ndimage.uniform_filter(logs, 5))
    each = 1 / (frames * (1 + ndimage.uniform_filter(change, 5) / EDGE**2))
    own = 1 - (frames - 1) * each
    errors, noise = own * (first.electrons - ideal), own * first.noise
    spread, unmoved = own**2, own  # The shares of one frame's variance, and of K at its own place.
    for down, across in rng.normal(0, shake, (frames - 1, 2)).tolist():
        other = collect(rng, sensor, ideal)
        moved = shifted(np.stack([other.electrons - ideal, other.noise]), down, across)
        errors, noise = errors + each * moved[0], noise + each * moved[1]
        spread = spread + each**2 * _kept(down) * _kept(across)
        unmoved = unmoved + each * max(1 - abs(down) / 2, 0) * max(1 - abs(across) / 2, 0)
    score = noise / (spread * first.variance + np.maximum(unmoved**2 - spread, 0) * first.response**2)
    # A photo does not show which way the hand moved, so the other frames tell of K in every direction.
    planes = score.reshape(len(score) // 2, 2, -1, 2)
    around = ndimage.gaussian_filter(planes, math.sqrt(shake**2 / 4 + min(shake / 4, 1 / 6)), axes=(0, 2))
    return ideal + errors, first.response * (own * score + (1 - own) * around.reshape(score.shape))


def shifted(mosaics: np.ndarray, down: float, across: float) -> np.ndarray:
    """Mosaics (..., height, width) moved by any amount, each colour interpolated from its own pixels."""
    for axis, distance in ((-2, down), (-1, across)):
        whole, part = divmod(distance / 2, 1)
        near, far = (np.roll(mosaics, 2 * (int(whole) + step), axis) for step in (0, 1))
        mosaics = (1 - part) * near + part * far
    return mosaics


def _kept(distance: float) -> float:
    """The share of white noise's variance that `shifted` leaves, along one axis."""
    part = distance / 2 % 1
    return part**2 + (1 - part) ** 2
