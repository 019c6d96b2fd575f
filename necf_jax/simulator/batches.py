"""Batches to train on: a stream of fresh sensors, each with its true K."""

from typing import Any

import numpy as np

from necf_jax.errors import InputError
from necf_jax.simulator import codecs
from necf_jax.simulator.examples import (
    MARGIN,
    Example,
    processed_example,
    random_processing,
    raw_example,
    wide_camera_model,
)
from necf_jax.simulator.scenes import DISPLAY_GAMMA, list_images, open_image
from necf_jax.simulator.sensor import random_sensor

CHANNELS = {"raw": 1, "processed": 3}
TYPICAL_STRENGTH = 0.15  # The deviation of `expected` at full light, for a phone.
MODEL_STREAM, SENSOR_STREAM, PHOTO_STREAM = range(3)


def check_simulation(simulation: Any, channels: int) -> None:
    """Refuse `config.simulation` if it cannot feed a network that takes `channels` channels."""
    if simulation.kind not in CHANNELS:
        raise InputError(f"simulation.kind is {simulation.kind!r}. Give raw or processed.")
    if CHANNELS[simulation.kind] != channels:
        raise InputError(
            f"simulation.kind {simulation.kind} gives {CHANNELS[simulation.kind]} channels and the model "
            f"takes {channels}. Change one of them."
        )
    if simulation.size < 16 or simulation.size % 4:
        raise InputError(f"simulation.size is {simulation.size}. Give a multiple of 4 from 16 up.")
    if min(simulation.photos_per_sensor, simulation.sensors_per_model) < 1:
        raise InputError("simulation.photos_per_sensor and sensors_per_model must be 1 or more. Raise them.")
    for name in ("mono_share", "phone_share", "hevc_share", "web_share", "levelling"):
        if not 0 <= simulation[name] <= 1:
            raise InputError(f"simulation.{name} is {simulation[name]}. Give a share from 0 to 1.")
    if not 1 <= simulation.uses <= 8:
        raise InputError(
            f"simulation.uses is {simulation.uses}. An image has 8 orientations, so give 1 to 8."
        )
    if simulation.kind == "processed" and simulation.phone_share and simulation.hevc_share:
        codecs.heif()
    for path in list_images(simulation.scenes) if simulation.scenes else ():
        open_image(path)


def simulated_batch(simulation: Any, seed: int, step: int, start: int, stop: int) -> dict[str, np.ndarray]:
    """Examples `start` to `stop` of a step's batch, each a pure function of (seed, step, its index).

    `image` is (n, size, size, channels). `target` is the sensor's K with unit deviation, and `expected`
    what its noise tells of that. Neighbouring examples share a sensor (`identity`), and neighbouring sensors
    the pattern and processing of a `camera_model`.
    """
    examples = [_example(simulation, seed, step, index) for index in range(start, stop)]
    return {name: np.stack([example[name] for example in examples]) for name in examples[0]}


def _example(simulation: Any, seed: int, step: int, index: int) -> dict[str, Any]:
    identity = index // simulation.photos_per_sensor
    design = identity // simulation.sensors_per_model
    design_rng, sensor_rng, rng = (
        np.random.default_rng([seed, step, stream, number])
        for stream, number in ((MODEL_STREAM, design), (SENSOR_STREAM, identity), (PHOTO_STREAM, index))
    )
    mono = design_rng.random() < simulation.mono_share
    if simulation.kind == "raw":
        model = wide_camera_model(design_rng, simulation.size + 2 * MARGIN, mono=mono)
        example = raw_example(rng, random_sensor(sensor_rng, model), simulation.scenes)
    else:
        processing = random_processing(design_rng, simulation)
        side, phone = processing.sensor_side(simulation.size), processing.phone is not None
        sensor = random_sensor(sensor_rng, wide_camera_model(design_rng, side, mono=mono, phone=phone))
        example = processed_example(rng, sensor, processing, simulation.size, simulation.scenes)
    if simulation.levelling:
        gamma = DISPLAY_GAMMA if simulation.kind == "processed" else 1
        example = _levelled(example, gamma, simulation.levelling)
    return example._asdict() | {"identity": np.int32(identity), "camera_model": np.int32(design)}


def _levelled(example: Example, gamma: float, share: float) -> Example:
    """Move `expected` that share of the way to a typical phone's strength at this brightness.

    Cameras differ tenfold in strength, which a small part of a photo hardly shows. Otherwise the strongest
    decide what is learnt, and a network's guesses at the camera make its output uneven within one photo.
    """
    light = float(np.mean(np.clip(example.image, 0, 1) ** gamma))
    # A lone sensor follows the root of the light. Exposure and tone mapping undo about half of that.
    factor = TYPICAL_STRENGTH * light**0.25 / max(float(example.expected.std()), 1e-6)
    return example._replace(expected=factor**share * example.expected)
