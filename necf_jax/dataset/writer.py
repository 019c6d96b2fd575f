"""Writing a TFDS data set a shard at a time, so that one camera can be redone without the others.

A kill at any moment loses no finished camera. One host writes the metadata, which never lists an unfinished
shard. Any host that finishes a camera leaves a note, `.camera-N.json`, beside the shard. The notes are merged
into the metadata at the end, or at the start of the next run.
"""

import errno
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordWriter
from tensorflow_datasets.core.example_serializer import ExampleSerializer

from necf_jax.dataset.format import (
    BLACK,
    CAMERA_SCHEMA,
    DATASET,
    INFO,
    RANGE,
    SPLIT,
    TFDS_NAME,
    CropGrid,
    DatasetMetadata,
    Shard,
    is_intact,
    shard_path,
    to_codes,
)
from necf_jax.extraction.programs import grey
from necf_jax.photos.photo import Photo
from necf_jax.runtime.hosts import not_shared
from necf_jax.storage import Format, Place, atomic_write, is_remote, require_same
from necf_jax.storage.files import PARTIAL_SUFFIX
from necf_jax.storage.records import json_sha256

VERSION = tfds.core.Version(f"{DATASET.version}.0.0")
SHARD_NAMES = "{DATASET}-{SPLIT}.{FILEFORMAT}-{SHARD_INDEX}"
# Sensor noise hardly compresses, and reading must keep up with accelerators.
WRITER_OPTIONS = "group_size:1,uncompressed"

NOTE = Format(
    "dataset camera",
    checksum=("checksum", json_sha256),
    schema=CAMERA_SCHEMA,
    private=True,
    remedy="Delete it.",
)
NOTE_NAME = ".camera-{}.json"


class _LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """Nothing. TFDS would ask Google's bucket about a data set that is not prepared yet."""


def new_info(identity: tfds.core.DatasetIdentity, crop: int | None, channels: int) -> tfds.core.DatasetInfo:
    """What TFDS knows before there are shards. `crop` is None until the photos have decided it."""
    info = _LocalInfo(
        builder=identity,
        description="Aligned crops of photos, each with its camera's pseudo ground truth. A shard a camera.",
        features=_features(crop, channels),
    )
    info.set_file_format("array_record")
    return info


def _features(crop: int | None, channels: int) -> tfds.features.FeaturesDict:
    def array(shape: tuple[int | None, ...], dtype: type, doc: str) -> tfds.features.Tensor:
        return tfds.features.Tensor(shape=shape, dtype=dtype, encoding="bytes", doc=doc)

    size = (crop, crop)
    return tfds.features.FeaturesDict({
        "image": array(
            (*size, channels), np.uint16,
            f"The crop, with black at {BLACK} and saturation at {BLACK + RANGE}.",
        ),
        "target": array(size, np.float16, "The camera's wavelet fingerprint at the same place."),
        "camera": tfds.features.Text(),
        "position": tfds.features.Scalar(np.int64, doc="The crop's place in the grid, row by row."),
    })  # fmt: skip


def write_shard(path: Place, layout: CropGrid, examples: Iterable[Mapping[str, Any]], scratch: Path) -> None:
    """Write the examples in order, atomically. For a local `path`, `scratch` must be on the same disk."""
    partial, encoder = scratch / f".shard{PARTIAL_SUFFIX}", _features(layout.crop, layout.channels)
    serialiser = ExampleSerializer(encoder.get_serialized_info())
    try:
        partial.unlink(missing_ok=True)
        partial.touch(0o600)  # ArrayRecord would make it readable by all.
        writer = ArrayRecordWriter(os.fsencode(partial), WRITER_OPTIONS)
        for example in examples:
            record = serialiser.get_tf_example(encoder.encode_example(example))
            # By default each process would put the features in an order of its own.
            _checked(path, writer.write, record.SerializeToString(deterministic=True))
        _checked(path, writer.close)
        if is_remote(path):
            path.upload(partial)
        else:
            with partial.open("rb") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_info(folder: Place, metadata: DatasetMetadata) -> None:
    """The files by which TFDS knows the shards."""
    identity = tfds.core.DatasetIdentity(TFDS_NAME, VERSION, str(folder), __name__)
    info = new_info(identity, metadata.layout.crop, metadata.layout.channels)
    cameras = sorted(metadata.cameras, key=lambda camera: camera.shard)
    names = tfds.core.ShardedFileTemplate(
        data_dir=str(folder), template=SHARD_NAMES, dataset_name=TFDS_NAME, filetype_suffix="array_record"
    )
    split = tfds.core.SplitInfo(
        SPLIT,
        shard_lengths=[len(camera.flat) * metadata.layout.positions for camera in cameras],
        num_bytes=sum(camera.size for camera in cameras),
        filename_template=names,
    )
    info.set_splits(tfds.core.SplitDict([split]))
    with TemporaryDirectory() as scratch:
        info.write_to_directory(scratch)
        for staged in sorted(Path(scratch).iterdir(), key=lambda path: path.name == INFO):
            with atomic_write(folder / staged.name) as file:
                file.write(staged.read_bytes())


def _checked(path: Place, write: Any, *arguments: Any) -> None:
    """ArrayRecord reports a full disk, like any failure, as a RuntimeError."""
    try:
        write(*arguments)
    except RuntimeError as error:
        raise OSError(errno.EIO, str(error).partition(";")[0], str(path)) from error


def examples_of(photo: Photo, target: np.ndarray, camera: str, layout: CropGrid) -> Iterator[dict[str, Any]]:
    """The photo's crops, row by row."""
    pixels = grey(photo) if layout.channels == 1 else photo.normalised()
    codes = to_codes(np.broadcast_to(np.atleast_3d(pixels), (*target.shape, layout.channels)))
    name = camera.encode(errors="backslashreplace").decode()  # A folder's name need not be valid Unicode.
    for position in range(layout.positions):
        top, left = (layout.crop * index for index in divmod(position, layout.grid))
        window = np.s_[top : top + layout.crop, left : left + layout.crop]
        yield {"image": codes[window], "target": target[window], "camera": name, "position": position}


def write_note(out: Place, camera: Shard) -> None:
    replace(NOTE, name=NOTE_NAME.format(camera.shard)).write(out, asdict(camera))


def read_finished(out: Place) -> DatasetMetadata | None:
    """The metadata, with the cameras in a stopped run's notes added, or None if no camera is done."""
    metadata = DatasetMetadata.read(out)
    for note in out.glob(NOTE_NAME.format("*")):
        with NOTE.reading(note) as fields:
            camera = Shard(**fields)
        if all(camera.name != known.name and camera.shard != known.shard for known in metadata.cameras):
            metadata.cameras.append(camera)
    return metadata if metadata.cameras else None


class MetadataWriter:
    """Keeps the stored list of finished cameras up to date. Only the host that locked the folder has one."""

    def __init__(self, out: Place, layout: CropGrid, old: DatasetMetadata | None) -> None:
        if old:
            require_same(out, asdict(old.layout), asdict(layout))
        self.out, self.metadata = out, old or DatasetMetadata(layout)

    def reopen(self, kept: list[Shard]) -> None:
        """Mark the data set as unfinished, with `kept` alone, before the other shards are overwritten."""
        self.metadata = DatasetMetadata(self.metadata.layout, kept)
        self._save()
        (self.out / INFO).unlink(missing_ok=True)

    def free_shards(self) -> Iterator[int]:
        taken = {camera.shard for camera in self.metadata.cameras}
        return (shard for shard in itertools.count() if shard not in taken)

    def add(self, cameras: Sequence[Shard]) -> None:
        if not all(is_intact(self.out, camera) for camera in cameras):
            raise not_shared(self.out)
        self.metadata.cameras += cameras
        self.metadata.cameras.sort(key=lambda camera: camera.name)
        self._save()

    def complete(self) -> None:
        self._close_gaps()
        write_info(self.out, self.metadata)
        self.metadata.complete = True
        self.metadata.write(self.out)

    def _save(self) -> None:
        self.metadata.write(self.out)
        for note in [*self.out.glob(NOTE_NAME.format("*"))]:
            note.unlink()

    def _close_gaps(self) -> None:
        """TFDS numbers shards from 0 without gaps, so the last ones move into those of removed cameras."""
        cameras = self.metadata.cameras
        for index, camera in enumerate(cameras):
            if camera.shard >= len(cameras):
                cameras[index] = replace(camera, shard=next(self.free_shards()))
                shard_path(self.out, camera.shard).replace(shard_path(self.out, cameras[index].shard))
                self.metadata.write(self.out)
        current = {shard_path(self.out, camera.shard) for camera in cameras}
        for stale in {*self.out.glob(shard_path(self.out, 0).name[:-5] + "[0-9]" * 5)} - current:
            stale.unlink()
