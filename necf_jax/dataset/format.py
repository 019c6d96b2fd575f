"""A prepared data set's format: its settings, which photo each example was cut from, and its pixel codes."""

import stat
from dataclasses import asdict, dataclass, field
from typing import Self, TypeVar

import numpy as np
from jax import Array

from necf_jax.errors import InputError
from necf_jax.storage import Format, Place
from necf_jax.storage.records import COUNT, json_sha256

CAMERA_SCHEMA: dict[str, object] = {
    "name": str,
    "shard": COUNT,
    "size": COUNT,
    "sources": str,
    "content": str,
    "flat": [bool],
    "burst": [COUNT],
    **{name: {"*": str} for name in ("repeats", "unreadable", "misfits")},
}
DATASET = Format(
    "dataset",
    "necf-dataset.json",
    checksum=("checksum", json_sha256),
    schema={
        "layout": {"crop": range(1, 2**16), "grid": range(1, 2**16), "channels": {1, 3}},
        "cameras": [CAMERA_SCHEMA],
        "complete": bool,
    },
    private=True,
    remedy="Prepare a new data set.",
)
TFDS_NAME, SPLIT, INFO = "necf_crops", "train", "dataset_info.json"

Pixels = TypeVar("Pixels", np.ndarray, Array)

BLACK = 4096  # Read noise takes pixels below black, and clipping them there would bias dark photos.
RANGE = 57344  # From black to saturation: three and a half codes for each level of a 14-bit sensor.


@dataclass(frozen=True)
class CropGrid:
    """Each photo gives `grid` × `grid` adjacent crops of `crop` pixels a side, around its centre."""

    crop: int
    grid: int
    channels: int

    @property
    def positions(self) -> int:
        return self.grid**2

    @property
    def side(self) -> int:
        """The side of the region that the crops cover."""
        return self.crop * self.grid


@dataclass(frozen=True)
class Shard:
    """One camera's file of examples: all positions of the first photo, then of the second, and so on."""

    name: str  # The camera's.
    shard: int  # The number in the file's name.
    size: int  # Of the shard, in bytes.
    sources: str  # A digest of the files' paths, sizes and times, which tells when to read them again.
    content: str  # A digest of the examples.
    flat: list[bool]  # Whether each photo is a flat field.
    burst: list[int]  # For each photo. Photos of one burst have the same number.
    # The files that were left out, each with its message.
    repeats: dict[str, str]
    unreadable: dict[str, str]
    misfits: dict[str, str]  # Of another size or kind than most of the camera's photos.


@dataclass
class DatasetMetadata:
    """The content of necf-dataset.json. `complete` is false until `prepare` has finished."""

    layout: CropGrid
    cameras: list[Shard] = field(default_factory=list)
    complete: bool = False

    @property
    def digest(self) -> str:
        """Tells data sets apart by what training reads, wherever they are kept."""
        cameras = sorted((camera.name, camera.content, camera.flat, camera.burst) for camera in self.cameras)
        return json_sha256([asdict(self.layout), cameras])

    def write(self, folder: Place) -> None:
        DATASET.write(folder, asdict(self))

    @classmethod
    def read(cls, folder: Place) -> Self:
        if not DATASET.is_in(folder):
            raise InputError(
                f"{folder}: not a prepared data set, it has no {DATASET.name}. Make one with `prepare()`."
            )
        with DATASET.reading(folder) as record:
            cameras = [Shard(**camera) for camera in record["cameras"]]
            if any(len(camera.flat) != len(camera.burst) for camera in cameras):
                raise ValueError("a camera's lists of photos differ in length")
            return cls(CropGrid(**record["layout"]), cameras, record["complete"])


def shard_path(folder: Place, shard: int) -> Place:
    return folder / f"{TFDS_NAME}-{SPLIT}.array_record-{shard:05d}"


def is_intact(folder: Place, camera: Shard) -> bool:
    """Whether the shard is there and of its full length. Its own checksums are checked as it is read."""
    try:
        status = shard_path(folder, camera.shard).stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return stat.S_ISREG(status.st_mode) and status.st_size == camera.size


def to_codes(normalised: np.ndarray) -> np.ndarray:
    """Pixels as 16-bit codes, which halves what is stored and what is sent to the devices."""
    return np.clip(np.rint(normalised * RANGE + BLACK), 0, 65535).astype(np.uint16)


def from_codes(pixels: Pixels) -> Pixels:
    """Codes as normalised float32. Pixels that are floats already pass through."""
    return (pixels.astype(np.float32) - BLACK) / RANGE if pixels.dtype == np.uint16 else pixels
