"""Write a folder of simulated photos, one sub-folder a camera, with a manifest."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from necf_jax.arguments import plain_arguments
from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.photos.dng_writer import write_dng
from necf_jax.photos.listing import SIMULATED_MANIFEST, SIMULATION
from necf_jax.progress import track
from necf_jax.runtime.memory import memory_advice
from necf_jax.runtime.threads import prefetch
from necf_jax.simulator import codecs, web
from necf_jax.simulator.capture import views
from necf_jax.simulator.draws import Plane, Rng
from necf_jax.simulator.phone import Phone, phone_sensor_design, photograph, random_phone
from necf_jax.simulator.pipeline import Pipeline, develop, random_pipeline
from necf_jax.simulator.scenes import list_images, open_image
from necf_jax.simulator.sensor import Sensor, coupling_for, expose, random_camera_model, random_sensor
from necf_jax.storage import Place, StrPath, as_place, atomic_write, require_same
from necf_jax.storage.tables import write_table

logger = get_logger(__name__)

COLUMNS = ("path", "camera", "burst", "flat", "camera_model")
SENSORS, SUFFIXES = ("mixed", "bayer", "mono"), {"dng": ".dng", "jpeg": ".jpg", "heic": ".heic"}
MIN_SIZE, MAX_SIZE = 32, 8192
MAX_CORRELATION = 0.7  # Just under 1/√2, the most that a coupling of neighbours can give.
HEVC_QUALITY = 60  # Of a plain camera.
MODEL_STREAM, SENSOR_STREAM, SCENE_STREAM, FLAT_STREAM, SITE_STREAM = range(5)


@dataclass(frozen=True)
class Simulation:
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
            codecs.heif()


class SimulatedCamera(NamedTuple):
    number: int
    name: str
    model_name: str
    sensor: Sensor
    pipeline: Pipeline
    phone: Phone | None


class Burst(NamedTuple):
    camera: SimulatedCamera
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

    The same arguments give the same photos.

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
    settings = Simulation(
        cameras,
        photos,
        size,
        seed,
        models,
        burst,
        flats,
        sensor,
        format,
        source,
        phones,
        web_size,
        correlation,
    )
    images = [] if scenes is None else list_images(scenes)
    for path in images:
        open_image(path)
    folder = as_place(out)
    if SIMULATION.claim(folder):  # Other settings would leave its old photos mixed in.
        stored = {"phones": False, **SIMULATION.read(folder)}  # Release 0.1.0 had none.
        require_same(folder, stored, asdict(settings), "Delete it or choose another folder.")
    SIMULATION.write(folder, asdict(settings))
    written = prefetch(lambda shot: _write_burst(folder, shot, settings, images), _bursts(settings))
    every_row = (row for rows in written for row in rows)
    rows = list(track(every_row, "Simulating photos", cameras * (photos + flats)))
    write_table(folder / SIMULATED_MANIFEST, COLUMNS, rows)
    logger.info("Wrote %d simulated photos of %d cameras to %s", len(rows), cameras, folder)
    return folder / SIMULATED_MANIFEST


def _camera(settings: Simulation, number: int) -> SimulatedCamera:
    design = number * settings.camera_models // settings.cameras
    mono = settings.sensor == "mono" or (settings.sensor == "mixed" and design % 2 == 1)
    rng = np.random.default_rng([settings.seed, MODEL_STREAM, design])
    pipeline = random_pipeline(rng)
    model = random_camera_model(rng, (settings.size, settings.size), mono=mono)
    phone = random_phone(rng) if settings.phones else None
    if phone:
        model, pipeline = phone_sensor_design(rng, model), phone.pipeline
    if settings.correlation is not None:  # Binning would dilute it.
        model = replace(model, prnu_coupling=coupling_for(settings.correlation), binning=1)
    sensor = random_sensor(np.random.default_rng([settings.seed, SENSOR_STREAM, number]), model)
    return SimulatedCamera(number, f"camera_{number:03}", f"model_{design:03}", sensor, pipeline, phone)


def _bursts(settings: Simulation) -> Iterator[Burst]:
    for camera in (_camera(settings, number) for number in range(settings.cameras)):
        for number in range(settings.flats):
            yield Burst(camera, number, range(number, number + 1), flat=True)
        for number, first in enumerate(range(0, settings.photos, settings.burst)):
            yield Burst(camera, number, range(settings.photos)[first : first + settings.burst], flat=False)


def _write_burst(
    folder: Place, burst: Burst, settings: Simulation, images: Sequence[Place]
) -> list[dict[str, str]]:
    camera, kind = burst.camera, "flat" if burst.flat else "scene"
    stream = FLAT_STREAM if burst.flat else SCENE_STREAM
    rng = np.random.default_rng([settings.seed, stream, camera.number, burst.number])
    frames = views(rng, camera.sensor, frames=len(burst.frames), flat=burst.flat, images=images)
    # A burst has a folder of its own, so that it is known as one without the manifest too.
    place = f"{camera.name}/burst_{burst.number:04}" if len(burst.frames) > 1 else camera.name
    (folder / place).mkdir(parents=True, exist_ok=True)
    rows = []
    for number, (light, gain) in zip(burst.frames, frames, strict=True):
        path = f"{place}/{kind}_{number:04}{SUFFIXES['jpeg' if settings.web_size else settings.photo_format]}"
        with atomic_write(folder / path, durable=False) as file:
            file.write(_photo_file(rng, camera, light, gain, settings))
        burst_name = f"{camera.name}_{kind}_{burst.number:04}"
        fields = (path, camera.name, burst_name, str(int(burst.flat)), camera.model_name)
        rows.append(dict(zip(COLUMNS, fields, strict=True)))
    return rows


def _photo_file(rng: Rng, camera: SimulatedCamera, light: Plane, gain: float, settings: Simulation) -> bytes:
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
        content = codecs.encode_heic(image, phone.hevc_quality if phone else HEVC_QUALITY)
    else:
        content = codecs.encode_jpeg(image, pipeline.quality, pipeline.subsampling)
    if settings.web_size is None:
        return content
    site = web.random_site(np.random.default_rng([settings.seed, SITE_STREAM]))
    return web.upload(codecs.decode(content), site, settings.web_size, (0, 0, settings.size, settings.size))
