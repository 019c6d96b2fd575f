"""Small training examples, drawn from far wider ranges than any one kind of camera covers.

A network that has met every blur, noise level and wrong black level here has less to be surprised by in
real photos.
"""

import io
from dataclasses import replace
from functools import lru_cache

import numpy as np
from PIL import Image

from necf_jax.simulator.capture import blurred
from necf_jax.simulator.draws import Colour, Plane, Rng, log_uniform, normal, pick
from necf_jax.simulator.pipeline import Pipeline, develop, encode_jpeg
from necf_jax.simulator.scenes import flat_scene, image_scene, list_images, procedural_scene
from necf_jax.simulator.sensor import CameraModel, Sensor, expose, random_camera_model, sample

MARGIN = 8  # Each side of an example: room for the blur's wrap-round and for moving the JPEG grid.
WINDOW = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]  # The part of a sensor that its examples show.
LIBRARY_SIZE = 2048  # Scenes that are drawn once, then cut, turned and recoloured anew for each example.
LIBRARY_SLACK = 40
LIBRARY_BYTES = 400 << 20


def wide_camera_model(rng: Rng, size: int, *, mono: bool) -> CameraModel:
    """A design whose sensors give examples of `size` pixels a side."""
    side = size + 2 * MARGIN
    typical = random_camera_model(rng, (side, side), mono=mono)
    strength = log_uniform(rng, 0.004, 0.025)
    return replace(
        typical,
        black=int(typical.white * rng.uniform(0.01, 0.09)),
        well=log_uniform(rng, 3_000, 40_000),
        dark_noise=typical.read_noise * log_uniform(rng, 0.15, 1.5),
        row_noise=typical.read_noise * log_uniform(rng, 0.02, 0.7),
        prnu_strength=strength,
        prnu_coupling=rng.uniform(-0.02, 0.12),
        hot_share=log_uniform(rng, 1e-6, 1e-3),
        sensitivity=(log_uniform(rng, 0.3, 1.1), 1.0, log_uniform(rng, 0.3, 1.1)),
        blur=log_uniform(rng, 0.35, 1.1),
        pattern=typical.pattern * (strength / typical.prnu_strength * log_uniform(rng, 0.15, 1.8)),
    )


def raw_example(rng: Rng, sensor: Sensor, scenes: str) -> np.ndarray:
    """A normalised raw image (size, size, 1)."""
    model = sensor.model
    light = _light(rng, model, scenes, level=log_uniform(rng, 0.06, 1.5))
    raw = expose(rng, sensor, light, log_uniform(rng, 1, 12) if rng.random() < 0.55 else 1.0)
    # Plain TIFF files state neither the black level nor how many of their 16 bits are used.
    black = pick(rng, (model.black, model.black, 0, model.black * rng.uniform(0.9, 1.03)))
    unused = pick(rng, (4, 16, 64)) if rng.random() < 0.08 else 1
    white = model.white * unused * (rng.uniform(1, 1.1) if rng.random() < 0.2 else 1)
    return ((raw[WINDOW].astype(np.float32) - black) / (white - black))[..., None]


def processed_example(
    rng: Rng, sensor: Sensor, pipeline: Pipeline, grid: tuple[int, int], scenes: str
) -> np.ndarray:
    """A decoded JPEG (size, size, 3) from 0 to 1.

    The image starts `grid` pixels (0 to 7, down and across) into a JPEG block, as any crop may.
    """
    light = _light(rng, sensor.model, scenes, level=log_uniform(rng, 0.1, 1.6))
    raw = expose(rng, sensor, light, log_uniform(rng, 1, 12))
    image = develop(raw, sensor.model, pipeline)[MARGIN - grid[0] :, MARGIN - grid[1] :]
    with Image.open(io.BytesIO(encode_jpeg(image, pipeline))) as jpeg:
        decoded = np.asarray(jpeg.convert("L").convert("RGB") if rng.random() < 0.04 else jpeg)
    size = len(raw) - 2 * MARGIN
    pixels = decoded[grid[0] : grid[0] + size, grid[1] : grid[1] + size]
    return pixels.astype(np.float32) / 255


def _light(rng: Rng, model: CameraModel, scenes: str, level: float) -> Plane:
    side = len(model.pattern)
    if rng.random() < 0.05:
        scene = flat_scene(rng, (side, side))
    else:
        scene = _varied_scene(rng, side, scenes, mono=model.cfa is None)
        scene = blurred(rng, scene, model.blur * (log_uniform(rng, 1, 3) if rng.random() < 0.4 else 1))
    light = sample(model, scene)
    return light * (level / float(light.mean() + 2 * light.std()))


def _varied_scene(rng: Rng, side: int, scenes: str, *, mono: bool) -> Colour:
    whole = side + LIBRARY_SLACK
    count = int(np.clip(LIBRARY_BYTES // (12 * whole**2), 16, LIBRARY_SIZE))
    top, left = rng.integers(LIBRARY_SLACK + 1, size=2)
    logs = _library_scene(int(rng.integers(count)), whole, scenes)[:, top : top + side, left : left + side]
    logs = logs[:, :: pick(rng, (1, -1)), :: pick(rng, (1, -1))]
    logs = logs.swapaxes(1, 2) if rng.random() < 0.5 else logs
    contrast = log_uniform(rng, 0.5, 1.4)
    if mono:
        return np.exp(contrast * logs[rng.integers(3)])[None]
    grey = logs.mean(axis=0)
    colours = rng.uniform(0.2, 1) * (logs[rng.permutation(3)] - grey) + 0.15 * normal(rng, 3, 1, 1)
    return np.exp(contrast * grey + colours)


@lru_cache(maxsize=LIBRARY_SIZE)
def _library_scene(number: int, side: int, scenes: str) -> Colour:
    """The logarithm of a scene. With a folder of images, every second scene is cut from those."""
    rng, shape = np.random.default_rng(number), (side, side)
    from_image = bool(scenes) and number % 2 == 1
    return np.log(
        image_scene(rng, shape, list_images(scenes)) if from_image else procedural_scene(rng, shape)
    )
