"""Batches to train on: a stream of fresh sensors, each with its true K.

Blur, noise and errors of the black level are drawn from far wider ranges than any one kind of camera covers,
so that real photos fall within what a network has been trained on.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from necf_jax.errors import InputError
from necf_jax.simulator.capture import blurred
from necf_jax.simulator.flaws import (
    FlawedSensor,
    collect_flawed,
    coloured,
    companded,
    flawed_sensor,
    night_sky,
    random_flaws,
    with_defects,
)
from necf_jax.simulator.phone import Phone, phone_camera_model, photograph, random_phone
from necf_jax.simulator.pipeline import (
    SMALLEST_SCALE,
    Pipeline,
    WebSite,
    decode_image,
    develop,
    encode_heic,
    encode_jpeg,
    import_heif,
    random_pipeline,
    random_web_site,
    resized,
    resized_pattern,
    web_copy,
)
from necf_jax.simulator.scenes import (
    DISPLAY_GAMMA,
    checked_images,
    flat_scene,
    image_scene,
    list_images,
    procedural_scene,
    texture,
)
from necf_jax.simulator.sensor import (
    CameraModel,
    Colour,
    Plane,
    Rng,
    Sensor,
    apply_filters,
    collect,
    coupling_for,
    digitise,
    log_uniform,
    normal,
    pick,
    random_camera_model,
    random_sensor,
    standardised,
)

CHANNELS = {"raw": 1, "processed": 3}
TYPICAL_STRENGTH = 0.15  # The deviation of `expected` at full light, for a phone.
MODEL_STREAM, SENSOR_STREAM, PHOTO_STREAM = range(3)

MARGIN = 8  # Each side of an example: room for filters that wrap round, and for moving the JPEG grid.
WINDOW = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]  # The part of a sensor that its examples show.
LIBRARY_SIZE = 2048  # Scenes that are drawn once, then cut, turned and recoloured anew for each example.
LIBRARY_SLACK = 40
LIBRARY_BYTES = 400 << 20
ENLARGEMENT = 5712 / 4032  # Of the 24 MP photos that phones make from 12 MP frames.


class _Example(NamedTuple):
    image: np.ndarray  # (size, size, channels), from 0 to 1.
    target: Plane  # K with unit deviation, on the image's grid.
    expected: Plane  # Its estimate from the noise of this photo: see `Exposure.expected_prnu`.


def simulated_batch(simulation: Any, seed: int, step: int, start: int, stop: int) -> dict[str, np.ndarray]:
    """Examples `start` to `stop` of a step's batch, each a pure function of (seed, step, its index).

    `image` is (n, size, size, channels). `target` is the sensor's K with unit deviation, and `expected`
    its posterior mean given the photo's noise. Neighbouring examples share a sensor (`identity`), and
    neighbouring sensors the pattern and processing of a `camera_model`.
    """
    examples = [_example(simulation, seed, step, index) for index in range(start, stop)]
    return {name: np.stack([example[name] for example in examples]) for name in examples[0]}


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
        import_heif()
    if simulation.scenes:
        checked_images(simulation.scenes)


def _example(simulation: Any, seed: int, step: int, index: int) -> dict[str, Any]:
    identity = index // simulation.photos_per_sensor
    camera_model = identity // simulation.sensors_per_model
    model_rng, sensor_rng, rng = (
        np.random.default_rng([seed, step, stream, number])
        for stream, number in ((MODEL_STREAM, camera_model), (SENSOR_STREAM, identity), (PHOTO_STREAM, index))
    )
    mono = model_rng.random() < simulation.mono_share
    if simulation.kind == "raw":
        model = wide_camera_model(model_rng, simulation.size + 2 * MARGIN, mono=mono)
        if simulation.flaws and not mono:
            unit = flawed_sensor(sensor_rng, *random_flaws(model_rng, model))
            example = _flawed_example(rng, unit, simulation.scenes)
        else:
            example = _raw_example(rng, random_sensor(sensor_rng, model), simulation.scenes, simulation.flaws)
    else:
        processing = _random_processing(model_rng, simulation)
        side, phone = processing.sensor_side(simulation.size), processing.phone is not None
        sensor = random_sensor(sensor_rng, wide_camera_model(model_rng, side, mono=mono, phone=phone))
        example = _processed_example(rng, sensor, processing, simulation.size, simulation.scenes)
    if simulation.levelling:
        gamma = DISPLAY_GAMMA if simulation.kind == "processed" else 1
        example = _levelled(example, gamma, simulation.levelling)
    return example._asdict() | {"identity": np.int32(identity), "camera_model": np.int32(camera_model)}


def _levelled(example: _Example, gamma: float, share: float) -> _Example:
    """Move `expected` that share of the way to a typical phone's strength at this brightness.

    Cameras differ tenfold in strength, which a small part of a photo hardly shows. Otherwise the strongest
    decide what is learnt, and a network's guesses at the camera make its output uneven within one photo.
    """
    light = float(np.mean(np.clip(example.image, 0, 1) ** gamma))
    # A lone sensor follows the root of the light. Exposure and tone mapping undo about half of that.
    factor = TYPICAL_STRENGTH * light**0.25 / max(float(example.expected.std()), 1e-6)
    return example._replace(expected=factor**share * example.expected)


@dataclass(frozen=True)
class _Processing:
    """All that happens to one camera model's photos."""

    pipeline: Pipeline
    phone: Phone | None
    hevc: bool
    enlargement: float
    site: WebSite | None
    grid: tuple[int, int]  # How far into a JPEG block the example starts, as any crop may.

    def side(self, size: int) -> int:
        """The side of the encoded photo that an example of that size is cut from."""
        return 8 * math.ceil((size + MARGIN) / (self.site.scale if self.site else 1) / 8) + MARGIN

    def sensor_side(self, size: int) -> int:
        return 2 * math.ceil(self.side(size) / self.enlargement / 2)


def _random_processing(rng: Rng, simulation: Any) -> _Processing:
    phone = random_phone(rng) if rng.random() < simulation.phone_share else None
    down, across = rng.integers(8, size=2).tolist()
    return _Processing(
        pipeline=phone.pipeline if phone else random_pipeline(rng),
        phone=phone,
        hevc=phone is not None and rng.random() < simulation.hevc_share,
        enlargement=ENLARGEMENT if phone and rng.random() < 0.2 else 1.0,
        site=random_web_site(rng) if rng.random() < simulation.web_share else None,
        grid=(down, across),
    )


def wide_camera_model(rng: Rng, side: int, *, mono: bool, phone: bool = False) -> CameraModel:
    """A camera model from the wide training ranges, with sensors of `side` pixels a side."""
    typical = random_camera_model(rng, (side, side), mono=mono)
    strength = log_uniform(rng, 0.004, 0.025)
    model = replace(
        typical,
        black=int(typical.white * rng.uniform(0.01, 0.09)),
        well=log_uniform(rng, 3_000, 40_000),
        dark_noise=typical.read_noise * log_uniform(rng, 0.15, 1.5),
        dark_correlation=max(rng.uniform(-0.3, 0.4), 0),
        row_noise=typical.read_noise * log_uniform(rng, 0.02, 0.7),
        prnu_strength=strength,
        prnu_coupling=coupling_for(rng.uniform(-0.25, 0.25)),
        hot_share=log_uniform(rng, 1e-6, 1e-3),
        sensitivity=(log_uniform(rng, 0.3, 1.1), 1.0, log_uniform(rng, 0.3, 1.1)),
        blur=log_uniform(rng, 0.35, 1.1),
        pattern=typical.pattern * (strength / typical.prnu_strength * log_uniform(rng, 0.15, 1.8)),
    )
    return phone_camera_model(rng, model) if phone else model


def _raw_example(rng: Rng, sensor: Sensor, scenes: str, count_hot: bool) -> _Example:
    model = sensor.model
    level = _raw_level(rng, is_dark=rng.random() < 0.15, darkest=0.003)
    light = _light(rng, model, scenes, level, len(model.pattern))
    well = _raw_well(rng, model)
    frame = collect(rng, sensor, well * light)
    if count_hot:  # Nothing else in the dark pattern is so large.
        frame = with_defects(frame, sensor.dark * (sensor.dark > 6 * model.dark_noise))
    image = _as_read(rng, model, digitise(model, frame.electrons, well))
    return _Example(image, sensor.prnu[WINDOW] / model.prnu_strength, frame.expected_prnu()[WINDOW])


def _flawed_example(rng: Rng, unit: FlawedSensor, scenes: str) -> _Example:
    model, side = unit.sensor.model, len(unit.gain)
    is_dark, is_sky = rng.random() < 0.2, rng.random() < 0.25
    if is_dark and is_sky:
        scene = flat_scene(rng, (side, side)) * night_sky(rng, side)
    elif rng.random() < 0.08:
        scene = flat_scene(rng, (side, side))
    else:
        scene = _varied_scene(rng, side, side, scenes, mono=False)
        scene = scene * _fine_texture(rng, side) if rng.random() < 0.15 else scene
    light = apply_filters(model, coloured(rng, scene, _lens_blur(rng, model)))
    level = _raw_level(rng, is_dark, darkest=0.001 if model.bits > 8 else 0.02)
    light *= level / float(light.mean() + (0 if is_dark and is_sky else 2 * light.std()))
    well = _raw_well(rng, model)
    duration = log_uniform(rng, 1, 1000 if is_dark else 30)
    frame = collect_flawed(rng, unit, well * light, duration)
    electrons = frame.electrons
    if unit.flaws.is_balanced:
        electrons = electrons / apply_filters(model, np.ones((3, side, side), np.float32))
    if unit.flaws.companding < 1:
        image = companded(electrons[WINDOW] / well, unit.flaws, min(model.bits, 12))[..., None]
    else:
        image = _as_read(rng, model, digitise(model, electrons, well))
    return _Example(image, unit.sensor.prnu[WINDOW] / model.prnu_strength, frame.expected_prnu()[WINDOW])


def _raw_level(rng: Rng, is_dark: bool, darkest: float) -> float:
    """The light of the highlights, where 1 reaches the white level."""
    return log_uniform(rng, darkest, 0.06) if is_dark else log_uniform(rng, 0.06, 1.5)


def _raw_well(rng: Rng, model: CameraModel) -> float:
    """The electrons at the white level, at a random ISO speed."""
    return model.well / (log_uniform(rng, 1, 12) if rng.random() < 0.55 else 1.0)


def _lens_blur(rng: Rng, model: CameraModel) -> float:
    return model.blur * (log_uniform(rng, 1, 5) if rng.random() < 0.3 else 1)


def _as_read(rng: Rng, model: CameraModel, raw: np.ndarray) -> np.ndarray:
    # Plain TIFF files state neither the black level nor how many of their 16 bits are used.
    black = pick(rng, (model.black, model.black, 0, model.black * rng.uniform(0.9, 1.03)))
    unused = pick(rng, (4, 16, 64)) if rng.random() < 0.08 else 1
    white = model.white * unused * (rng.uniform(1, 1.1) if rng.random() < 0.2 else 1)
    return ((raw[WINDOW].astype(np.float32) - black) / (white - black))[..., None]


def _processed_example(rng: Rng, sensor: Sensor, processing: _Processing, size: int, scenes: str) -> _Example:
    """A part of a decoded JPEG or HEIC file."""
    model, pipeline, side = sensor.model, processing.pipeline, processing.side(size)
    level = log_uniform(rng, 0.08, 1.3) if rng.random() < 0.8 else log_uniform(rng, 0.01, 0.08)
    light = _light(rng, model, scenes, level, size + 2 * MARGIN, rough=rng.random() < 0.35)
    gain = log_uniform(rng, 1, 12)
    if processing.phone:
        image, expected = photograph(rng, sensor, processing.phone, light, gain)
    else:
        frame = collect(rng, sensor, model.well / gain * light)
        image = develop(digitise(model, frame.electrons, model.well / gain), model, pipeline)
        expected = frame.expected_prnu()
    patterns = [sensor.prnu / model.prnu_strength, expected]
    if processing.enlargement > 1:
        box = (0, 0, side / processing.enlargement, side / processing.enlargement)
        image = resized(image, side, box, Image.Resampling.LANCZOS)
        patterns = [resized_pattern(pattern, side, box) for pattern in patterns]
    if processing.phone and processing.hevc:
        image = decode_image(encode_heic(image, processing.phone.hevc_quality))
    else:
        image = decode_image(encode_jpeg(image, pipeline.quality, pipeline.subsampling))
    if processing.site:
        small = size + 2 * MARGIN
        end = min(small / processing.site.scale, side)
        image = decode_image(web_copy(image, processing.site, small, (0, 0, end, end)))
        patterns = [resized_pattern(pattern, small, (0, 0, end, end)) for pattern in patterns]
    if rng.random() < 0.04:
        image = np.asarray(Image.fromarray(image).convert("L").convert("RGB"))
    window = tuple(slice(MARGIN // 2 + start, MARGIN // 2 + start + size) for start in processing.grid)
    return _Example(image[window].astype(np.float32) / 255, *(pattern[window] for pattern in patterns))


def _light(
    rng: Rng, model: CameraModel, scenes: str, level: float, usual_side: int, rough: bool = False
) -> Plane:
    side = len(model.pattern)
    if rng.random() < 0.05:
        scene = flat_scene(rng, (side, side))
    else:
        scene = _varied_scene(rng, side, usual_side, scenes, mono=model.cfa is None)
        scene = scene * _fine_texture(rng, side) if rough else scene
        scene = blurred(rng, scene, _lens_blur(rng, model))
    light = apply_filters(model, scene)
    return light * (level / float(light.mean() + 2 * light.std()))


def _fine_texture(rng: Rng, side: int) -> Plane:
    """Cloth, asphalt or grass, over part of the view. After processing it is hard to tell from noise."""
    grain = standardised(ndimage.gaussian_filter(normal(rng, side, side), rng.uniform(0.3, 1.3, 2)))
    cover = np.clip(2 * texture(rng, (16, 16)) + rng.uniform(0, 3), 0, 1)
    return np.exp(
        log_uniform(rng, 0.02, 0.4) * grain * resized(cover, side, (0, 0, 6, 6), Image.Resampling.BILINEAR)
    )


def _varied_scene(rng: Rng, side: int, usual_side: int, scenes: str, *, mono: bool) -> Colour:
    """Photos that will be shrunk are larger than usual, and have a library of their own."""
    whole = usual_side + LIBRARY_SLACK
    whole = whole if side <= whole else math.ceil(usual_side / SMALLEST_SCALE) + MARGIN
    count = int(np.clip(LIBRARY_BYTES // (6 * whole**2), 16, LIBRARY_SIZE))
    top, left = rng.integers(whole - side + 1, size=2)
    logs = _library_scene(int(rng.integers(count)), whole, scenes)[:, top : top + side, left : left + side]
    logs = logs[:, :: pick(rng, (1, -1)), :: pick(rng, (1, -1))].astype(np.float32)
    logs = logs.swapaxes(1, 2) if rng.random() < 0.5 else logs
    # Much of a real photo is wall, table or sky, with faint detail.
    contrast = log_uniform(rng, 0.5, 1.4) if rng.random() < 0.55 else log_uniform(rng, 0.05, 0.5)
    if mono:
        return np.exp(contrast * logs[rng.integers(3)])[None]
    grey = logs.mean(axis=0)
    colours = min(contrast, 1) * rng.uniform(0.2, 1) * (logs[rng.permutation(3)] - grey)
    colours = colours + 0.15 * normal(rng, 3, 1, 1)
    return np.exp(contrast * grey + colours)


@lru_cache(maxsize=2 * LIBRARY_SIZE)
def _library_scene(number: int, side: int, scenes: str) -> np.ndarray:
    """The logarithm of a scene. With a folder of images, every second scene is cut from those."""
    rng, shape = np.random.default_rng(number), (side, side)
    from_image = bool(scenes) and number % 2 == 1
    scene = image_scene(rng, shape, list_images(scenes)) if from_image else procedural_scene(rng, shape)
    return np.log(scene).astype(np.float16)
