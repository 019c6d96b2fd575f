"""Training on the simulator: a stream of fresh sensors, and the loss against their true K."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from necf_jax.data.simulator.examples import WINDOW, processed_example, raw_example, wide_camera_model
from necf_jax.data.simulator.pipeline import random_pipeline
from necf_jax.data.simulator.scenes import list_images, open_image
from necf_jax.data.simulator.sensor import random_sensor
from necf_jax.errors import InputError

CHANNELS = {"raw": 1, "processed": 3}
MODEL_STREAM, SENSOR_STREAM, PHOTO_STREAM = range(3)
FAINTEST = 0.03  # Estimates weaker than this, against K's deviation of 1, get no further emphasis.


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
    if not 0 <= simulation.mono_share <= 1:
        raise InputError(f"simulation.mono_share is {simulation.mono_share}. Give a share from 0 to 1.")
    for path in list_images(simulation.scenes) if simulation.scenes else ():
        open_image(path)


def simulated_batch(simulation: Any, seed: int, step: int, start: int, stop: int) -> dict[str, np.ndarray]:
    """Examples `start` to `stop` of a step's batch, each a pure function of (seed, step, its index).

    `image` is (n, size, size, channels). `target` is the sensor's K with unit deviation. Neighbouring
    examples share a sensor (`identity`), and neighbouring sensors the pattern and processing of a
    `camera_model`.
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
    sensor = random_sensor(sensor_rng, wide_camera_model(design_rng, simulation.size, mono=mono))
    if simulation.kind == "raw":
        image = raw_example(rng, sensor, simulation.scenes)
    else:
        down, across = design_rng.integers(8, size=2).tolist()
        image = processed_example(rng, sensor, random_pipeline(design_rng), (down, across), simulation.scenes)
    return {
        "image": image,
        "target": sensor.prnu[WINDOW] / sensor.model.prnu_strength,
        "identity": np.int32(identity),
        "camera_model": np.int32(design),
    }


def simulated_loss(
    residual: Float[Array, "n height width"], batch: dict[str, Any], simulation: Any
) -> Float[Array, " n"]:
    """For each example: about 1 − its correlation with K, plus a penalty for matching a same-model impostor.

    The first term is the squared error to K, less the part that no estimate changes, over the estimate's own
    strength. That weight depends on the image alone, so the best estimate is still the posterior mean of K,
    whose amplitude says how far to trust it, but faint examples, where errors are made, count as much as
    clear ones. The impostor is the example before, if it is another sensor of the same camera model.
    """
    power = jnp.mean(residual**2, axis=(1, 2))
    strength = jnp.sqrt(power + FAINTEST**2)
    error = power - 2 * jnp.mean(residual * batch["target"], axis=(1, 2))

    def before(values: Array) -> Array:
        return jnp.roll(values, 1, axis=0)

    unit = residual / strength[:, None, None]
    match = jnp.mean(unit * before(unit), axis=(1, 2))
    design, identity = batch["camera_model"], batch["identity"]
    impostor = (design == before(design)) & (identity != before(identity))
    return 1 + error / jax.lax.stop_gradient(strength) + simulation.impostor_weight * impostor * match**2
