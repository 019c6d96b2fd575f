"""Taking photos: a scene, focus and exposure, then one or more frames."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from necf_jax.data.simulator.draws import Rng, log_uniform
from necf_jax.data.simulator.optics import blurred
from necf_jax.data.simulator.scenes import flat_scene, image_scene, procedural_scene
from necf_jax.data.simulator.sensor import Sensor, expose, sample

SHAKE = 4  # How many pixels the view can move between the frames of a burst.
MARGIN = 6  # Cut off after blurring, which wraps round.


def shoot(
    rng: Rng, sensor: Sensor, *, frames: int = 1, flat: bool = False, images: Sequence[Path] = ()
) -> Iterator[np.ndarray]:
    """The raw frames of one hand-held burst, of a procedural scene, a part of `images` or a flat field."""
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
        yield expose(rng, sensor, light * (level / highlights), gain)
