"""Write a folder of simulated photos, one sub-folder a camera, with a manifest."""

import io
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from necf_jax.errors import InputError, memory_advice, plain_arguments
from necf_jax.log import get_logger, track
from necf_jax.photos.dng_writer import write_dng
from necf_jax.photos.listing import SIMULATED_MANIFEST, SIMULATION
from necf_jax.runtime.threads import prefetch
from necf_jax.simulator.capture import views
from necf_jax.simulator.phone import Phone, phone_camera_model, photograph, random_phone
from necf_jax.simulator.pipeline import (
    Pipeline,
    decode_image,
    develop,
    encode_heic,
    encode_jpeg,
    import_heif,
    random_pipeline,
    random_web_site,
    web_copy,
)
from necf_jax.simulator.scenes import checked_images
from necf_jax.simulator.sensor import (
    Plane,
    Rng,
    Sensor,
    coupling_for,
    expose,
    random_camera_model,
    random_sensor,
)
from necf_jax.storage import Place, StrPath, as_place, atomic_write, require_same
from necf_jax.storage.tables import write_table

logger = get_logger(__name__)

COLUMNS = ("path", "camera", "burst", "flat", "camera_model")
MODEL_NAME = "model_{:03}"
SENSORS, SUFFIXES = ("mixed", "bayer", "mono"), {"dng": ".dng", "jpeg": ".jpg", "heic": ".heic"}
MIN_SIZE, MAX_SIZE = 32, 8192
MAX_CORRELATION = 0.7  # Just under 1/√2, the most that a coupling of neighbours can give.
HEVC_QUALITY = 60  # Of a plain camera.
MODEL_STREAM, SENSOR_STREAM, SCENE_STREAM, FLAT_STREAM, SITE_STREAM = range(5)


@dataclass(frozen=True)
class _Settings:
    cameras: int
    photos: int
    size: int
    seed: int
    camera_models: int
    burst: int
    flats: int
    sensor: str
    photo_format: str
    scenes: str | None
    phones: bool
    web_size: int | None
    correlation: float | None

    def __post_init__(self) -> None:
        least = {"cameras": 1, "photos": 1, "camera_models": 1, "burst": 1, "flats": 0, "seed": 0}
        for name, bound in least.items():
            if getattr(self, name) < bound:
                raise InputError(f"{name} is {getattr(self, name)}. Give {bound} or more.")
        if not MIN_SIZE <= self.size <= MAX_SIZE:
            raise InputError(f"size is {self.size}. Give {MIN_SIZE} to {MAX_SIZE} pixels.")
        if self.camera_models > self.cameras:
            raise InputError(f"{self.cameras} cameras cannot be of {self.camera_models} models. Give fewer.")
        for name, known in (("sensor", SENSORS), ("photo_format", SUFFIXES)):
            if getattr(self, name) not in known:
                raise InputError(f"{name} is {getattr(self, name)!r}. Give one of {', '.join(known)}.")
        if self.phones and self.size % 2:
            raise InputError(f"size is {self.size}. A phone merges whole Bayer cells, so give an even one.")
        if self.web_size is not None and self.photo_format == "dng":
            raise InputError("a web site takes no raw files. Give `format='jpeg'` or `format='heic'`.")
        if self.web_size is not None and not MIN_SIZE <= self.web_size <= self.size:
            raise InputError(f"web_size is {self.web_size}. Give {MIN_SIZE} to {self.size} pixels.")
        if self.correlation is not None and not abs(self.correlation) <= MAX_CORRELATION:
            raise InputError(
                f"correlation is {self.correlation}. Give -{MAX_CORRELATION} to {MAX_CORRELATION}."
            )
        if self.photo_format == "heic":
            import_heif()

    def model_of(self, camera: int) -> int:
        """The number of that camera's model."""
        return camera * self.camera_models // self.cameras


class _Camera(NamedTuple):
    model_name: str
    sensor: Sensor
    pipeline: Pipeline
    phone: Phone | None


class _Burst(NamedTuple):
    camera: int
    number: int
    frames: range
    flat: bool


@plain_arguments
@memory_advice("Lower `size`")
def simulate(
    out: StrPath,
    *,
    cameras: int,
    photos: int,
    size: int,
    seed: int = 0,
    camera_models: int | None = None,
    burst: int = 1,
    flats: int = 0,
    sensor: str = "mixed",
    format: str = "dng",
    scenes: StrPath | None = None,
    phones: bool = False,
    web_size: int | None = None,
    correlation: float | None = None,
) -> Place:
    """Write photos from simulated cameras, and return the path of their manifest.

    The same arguments give the same photos, and complete a folder that lacks some. No photo is replaced.

    Args:
        out: the folder to write, with one sub-folder a camera.
        cameras: how many sensors.
        photos: how many photos of scenes each takes.
        size: the side of a photo, from 32 to 8192 pixels.
        seed: another one gives other cameras and scenes.
        camera_models: how many models the cameras are spread over. By default there are two of each.
        burst: how many frames of each scene are taken.
        flats: how many flat fields are added to each camera's photos.
        sensor: `"bayer"`, `"mono"`, or `"mixed"` for camera models of each kind in turn.
        format: `"dng"` for raw photos, and `"jpeg"` or `"heic"` for processed ones.
        scenes: a folder of images to photograph. By default the scenes are procedural.
        phones: give the cameras small pixels, and have them merge, tone-map and denoise as recent phones do.
        web_size: shrink each photo to this side and save it as JPEG again, as a web site does.
        correlation: of the patterns of neighbouring pixels. By default it is drawn from 0 to 0.16.
    """
    models = max(1, (cameras + 1) // 2) if camera_models is None else camera_models
    source = None if scenes is None else str(scenes)
    settings = _Settings(
        cameras, photos, size, seed, models, burst, flats, sensor, format, source, phones, web_size,
        correlation,
    )  # fmt: skip
    images = [] if scenes is None else checked_images(scenes)
    folder = as_place(out)
    if SIMULATION.claim(folder):  # Other settings would leave its old photos mixed in.
        stored = {"phones": False, **SIMULATION.read(folder)}  # Release 0.1.0 had none.
        require_same(folder, stored, asdict(settings), "Delete it or choose another folder.")
    else:
        SIMULATION.write(folder, asdict(settings))
    rows = [row for burst in _bursts(settings) for row in _rows(burst, settings)]
    paths = [folder / row["path"] for row in rows]
    # A power cut can leave a file empty.
    kept = {path for path in paths if path.is_file() and path.stat().st_size}
    if missing := set(paths) - kept:
        for path, content in _photos(folder, kept, settings, images, "Checking the photos so far"):
            if path.read_bytes() != content:
                raise InputError(
                    f"{path}: is not the photo that this simulator makes, so the folder's {len(missing)} "
                    "missing ones cannot be added. It was edited, or made by another version or machine. "
                    "Nothing was changed. Use the folder as it is, or choose another."
                )
        for path, content in _photos(folder, missing, settings, images, "Simulating photos"):
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path, durable=False) as file:
                file.write(content)
    if not (manifest := folder / SIMULATED_MANIFEST).is_file():
        write_table(manifest, COLUMNS, rows)
    also = f", and kept the {len(kept)} that were there" if kept else ""
    logger.info("Wrote %d simulated photos of %d cameras to %s%s", len(missing), cameras, folder, also)
    return manifest


def _camera(settings: _Settings, number: int) -> _Camera:
    model_number = settings.model_of(number)
    mono = settings.sensor == "mono" or (settings.sensor == "mixed" and model_number % 2 == 1)
    rng = np.random.default_rng([settings.seed, MODEL_STREAM, model_number])
    pipeline = random_pipeline(rng)
    model = random_camera_model(rng, (settings.size, settings.size), mono=mono)
    phone = random_phone(rng) if settings.phones else None
    if phone:
        model, pipeline = phone_camera_model(rng, model), phone.pipeline
    if settings.correlation is not None:  # Binning would dilute it.
        model = replace(model, prnu_coupling=coupling_for(settings.correlation), binning=1)
    sensor = random_sensor(np.random.default_rng([settings.seed, SENSOR_STREAM, number]), model)
    return _Camera(MODEL_NAME.format(model_number), sensor, pipeline, phone)


def _bursts(settings: _Settings) -> Iterator[_Burst]:
    for camera in range(settings.cameras):
        for number in range(settings.flats):
            yield _Burst(camera, number, range(number, number + 1), flat=True)
        for number, first in enumerate(range(0, settings.photos, settings.burst)):
            yield _Burst(camera, number, range(settings.photos)[first : first + settings.burst], flat=False)


def _rows(burst: _Burst, settings: _Settings) -> list[dict[str, str]]:
    """The manifest's row for each frame."""
    camera, kind = f"camera_{burst.camera:03}", "flat" if burst.flat else "scene"
    # A burst has a folder of its own, so that it is known as one without the manifest too.
    place = f"{camera}/burst_{burst.number:04}" if len(burst.frames) > 1 else camera
    suffix = SUFFIXES["jpeg" if settings.web_size else settings.photo_format]
    model = MODEL_NAME.format(settings.model_of(burst.camera))
    labels = camera, f"{camera}_{kind}_{burst.number:04}", str(int(burst.flat)), model
    return [
        dict(zip(COLUMNS, (f"{place}/{kind}_{n:04}{suffix}", *labels), strict=True)) for n in burst.frames
    ]


def _photos(
    folder: Place, wanted: Collection[Place], settings: _Settings, images: Sequence[Place], label: str
) -> Iterable[tuple[Place, bytes]]:
    """Each `wanted` photo's path and content."""

    def tasks() -> Iterator[tuple[_Camera, _Burst, list[Place]]]:
        camera = lru_cache(1)(partial(_camera, settings))
        for burst in _bursts(settings):
            paths = [folder / row["path"] for row in _rows(burst, settings)]
            if any(path in wanted for path in paths):
                yield camera(burst.camera), burst, paths

    def shoot(task: tuple[_Camera, _Burst, list[Place]]) -> list[tuple[Place, bytes]]:
        camera, burst, paths = task
        stream = FLAT_STREAM if burst.flat else SCENE_STREAM
        rng = np.random.default_rng([settings.seed, stream, burst.camera, burst.number])
        frames = views(rng, camera.sensor, frames=len(paths), flat=burst.flat, images=images)
        files = (_photo_file(rng, camera, light, gain, settings) for light, gain in frames)
        return [(path, content) for path, content in zip(paths, files, strict=True) if path in wanted]

    return track(chain.from_iterable(prefetch(shoot, tasks())), label, len(wanted))


def _photo_file(rng: Rng, camera: _Camera, light: Plane, gain: float, settings: _Settings) -> bytes:
    sensor, model, pipeline, phone = camera.sensor, camera.sensor.model, camera.pipeline, camera.phone
    if settings.photo_format == "dng":
        file, raw = io.BytesIO(), expose(rng, sensor, light, gain)
        write_dng(file, raw, cfa=model.cfa, black=model.black, white=model.white, model=camera.model_name)
        return file.getvalue()
    if phone:
        image = photograph(rng, sensor, phone, light, gain)[0]
    else:
        image = develop(expose(rng, sensor, light, gain), model, pipeline)
    if settings.photo_format == "heic":
        content = encode_heic(image, phone.hevc_quality if phone else HEVC_QUALITY)
    else:
        content = encode_jpeg(image, pipeline.quality, pipeline.subsampling)
    if settings.web_size is None:
        return content
    site = random_web_site(np.random.default_rng([settings.seed, SITE_STREAM]))
    return web_copy(decode_image(content), site, settings.web_size, (0, 0, settings.size, settings.size))
