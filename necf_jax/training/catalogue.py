"""The record of a prepared data set: its settings, and which photo each TFDS example was cut from."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from necf_jax.errors import InputError
from necf_jax.storage import read_record, write_record

KIND, VERSION, RECORD = "dataset", 1, "necf-dataset.json"
TFDS_NAME, SPLIT = "necf_crops", "train"


@dataclass(frozen=True)
class Layout:
    """Each photo gives `grid` × `grid` adjacent crops of `crop` pixels a side, around its centre."""

    crop: int
    grid: int
    channels: int

    @property
    def positions(self) -> int:
        return self.grid**2

    @property
    def side(self) -> int:
        """Of the region that the crops cover."""
        return self.crop * self.grid


@dataclass(frozen=True)
class Camera:
    """One shard. Its examples run through the positions of the first photo, then of the second, and so on."""

    name: str
    shard: int
    size: int  # Of the shard, in bytes.
    sources: str  # A digest of the files' paths, sizes and times, which tells when to read them again.
    content: str  # A digest of the examples.
    flat: list[bool]  # For each photo.
    burst: list[int]  # For each photo. Photos of one burst have the same number.
    # The files that were left out, each with its message.
    repeats: dict[str, str]
    unreadable: dict[str, str]
    misfits: dict[str, str]


@dataclass
class Catalogue:
    layout: Layout
    cameras: list[Camera] = field(default_factory=list)
    complete: bool = False

    @property
    def digest(self) -> str:
        """Tells data sets apart by what training reads, wherever they are kept."""
        cameras = sorted((camera.name, camera.content, camera.flat, camera.burst) for camera in self.cameras)
        return _digest([asdict(self.layout), cameras])

    def write(self, folder: Path) -> None:
        write_record(folder / RECORD, KIND, VERSION, asdict(self) | {"checksum": _digest(asdict(self))})

    @classmethod
    def read(cls, folder: Path) -> Self:
        if not (folder / RECORD).is_file():
            raise InputError(
                f"{folder}: not a prepared data set, it has no {RECORD}. "
                "Make one with `necf prepare PHOTOS --out DATASET`."
            )
        record = read_record(folder / RECORD, KIND, VERSION)
        fields = {key: record.get(key) for key in ("layout", "cameras", "complete")}
        if record.get("checksum") != _digest(fields):
            raise InputError(f"{folder / RECORD}: damaged, its checksum is wrong. Prepare a new data set.")
        cameras = [Camera(**camera) for camera in record["cameras"]]
        return cls(Layout(**record["layout"]), cameras, record["complete"])


def shard_path(folder: Path, shard: int) -> Path:
    return folder / f"{TFDS_NAME}-{SPLIT}.array_record-{shard:05d}"


def is_intact(folder: Path, camera: Camera) -> bool:
    """Whether the shard is there and of its full length. Its own checksums are checked as it is read."""
    path = shard_path(folder, camera.shard)
    return path.is_file() and path.stat().st_size == camera.size


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
