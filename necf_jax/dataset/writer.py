"""Writing a TFDS data set a shard at a time, so that one camera can be redone without the others.

One host writes the record, which never lists a shard that is not whole. Any host that finishes a camera
leaves a note beside the shard. The record takes the notes over at the end, or at the start of the next run.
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
    RANGE,
    SPLIT,
    TFDS_NAME,
    Catalogue,
    CropGrid,
    Shard,
    is_intact,
    shard_path,
    to_codes,
)
from necf_jax.extraction.methods import grey
from necf_jax.photos.photo import Photo
from necf_jax.runtime.hosts import not_shared
from necf_jax.storage import Format, Place, atomic_write, require_same
from necf_jax.storage.files import PARTIAL_SUFFIX
from necf_jax.storage.gcs import BucketPath
from necf_jax.storage.records import json_sha256

INFO = "dataset_info.json"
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


def features(layout: CropGrid) -> tfds.features.FeaturesDict:
    def array(shape: tuple[int, ...], dtype: type, doc: str) -> tfds.features.Tensor:
        return tfds.features.Tensor(shape=shape, dtype=dtype, encoding="bytes", doc=doc)

    size = (layout.crop, layout.crop)
    return tfds.features.FeaturesDict({
        "image": array(
            (*size, layout.channels), np.uint16,
            f"The crop, with black at {BLACK} and saturation at {BLACK + RANGE}.",
        ),
        "target": array(size, np.float16, "The camera's wavelet fingerprint at the same place."),
        "camera": tfds.features.Text(),
        "position": tfds.features.Scalar(np.int64, doc="The crop's place in the grid, row by row."),
    })  # fmt: skip


def write_shard(path: Place, layout: CropGrid, examples: Iterable[Mapping[str, Any]], staging: Path) -> None:
    """Atomically, and in the order given. It is made in `staging`, which is on the disk of a local `path`."""
    partial, encoder = staging / f".shard{PARTIAL_SUFFIX}", features(layout)
    serialiser = ExampleSerializer(encoder.get_serialized_info())
    try:
        writer = ArrayRecordWriter(os.fsencode(partial), WRITER_OPTIONS)
        for example in examples:
            record = serialiser.get_tf_example(encoder.encode_example(example))
            # By default each process would put the features in an order of its own.
            _checked(path, writer.write, record.SerializeToString(deterministic=True))
        _checked(path, writer.close)
        if isinstance(path, BucketPath):
            path.upload(partial)
        else:
            with partial.open("rb") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_info(folder: Place, catalogue: Catalogue) -> None:
    """The files by which TFDS knows the shards. No builder is made, since one would ask Google's bucket."""
    identity = tfds.core.DatasetIdentity(
        TFDS_NAME, tfds.core.Version(f"{DATASET.version}.0.0"), str(folder), __name__
    )
    info = tfds.core.DatasetInfo(
        builder=identity,
        description="Aligned crops of photos, each with its camera's pseudo ground truth. A shard a camera.",
        features=features(catalogue.layout),
    )
    info.set_file_format("array_record")
    cameras = sorted(catalogue.cameras, key=lambda camera: camera.shard)
    names = tfds.core.ShardedFileTemplate(
        data_dir=str(folder), template=SHARD_NAMES, dataset_name=TFDS_NAME, filetype_suffix="array_record"
    )
    split = tfds.core.SplitInfo(
        SPLIT,
        shard_lengths=[len(camera.flat) * catalogue.layout.positions for camera in cameras],
        num_bytes=sum(camera.size for camera in cameras),
        filename_template=names,
    )
    info.set_splits(tfds.core.SplitDict([split]))
    with TemporaryDirectory() as staging:
        info.write_to_directory(staging)
        for staged in sorted(Path(staging).iterdir(), key=lambda path: path.name == INFO):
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


def read_with_notes(out: Place) -> Catalogue | None:
    """The record with the cameras that a stopped run has noted, or None if no camera is done."""
    catalogue = Catalogue.read(out)
    for note in out.glob(NOTE_NAME.format("*")):
        with NOTE.reading(note) as fields:
            camera = Shard(**fields)
        if all(camera.name != known.name and camera.shard != known.shard for known in catalogue.cameras):
            catalogue.cameras.append(camera)
    return catalogue if catalogue.cameras else None


class Ledger:
    """The record, in the hands of the host that holds the folder's lock."""

    def __init__(self, out: Place, layout: CropGrid, old: Catalogue | None) -> None:
        if old:
            require_same(out, asdict(old.layout), asdict(layout))
        self.out, self.catalogue = out, old or Catalogue(layout)

    def reopen(self, kept: list[Shard]) -> None:
        """Forget all other cameras, before their shards are overwritten."""
        self.catalogue = Catalogue(self.catalogue.layout, kept)
        self._save()
        (self.out / INFO).unlink(missing_ok=True)

    def free_shards(self) -> Iterator[int]:
        taken = {camera.shard for camera in self.catalogue.cameras}
        return (shard for shard in itertools.count() if shard not in taken)

    def add(self, cameras: Sequence[Shard]) -> None:
        if not all(is_intact(self.out, camera) for camera in cameras):
            raise not_shared(self.out)
        self.catalogue.cameras += cameras
        self.catalogue.cameras.sort(key=lambda camera: camera.name)
        self._save()

    def complete(self) -> None:
        self._close_gaps()
        write_info(self.out, self.catalogue)
        self.catalogue.complete = True
        self.catalogue.write(self.out)

    def _save(self) -> None:
        self.catalogue.write(self.out)
        for note in [*self.out.glob(NOTE_NAME.format("*"))]:
            note.unlink()

    def _close_gaps(self) -> None:
        """TFDS numbers shards from 0 without gaps, so the last ones move into those of removed cameras."""
        cameras = self.catalogue.cameras
        for index, camera in enumerate(cameras):
            if camera.shard >= len(cameras):
                cameras[index] = replace(camera, shard=next(self.free_shards()))
                shard_path(self.out, camera.shard).replace(shard_path(self.out, cameras[index].shard))
                self.catalogue.write(self.out)
        current = {shard_path(self.out, camera.shard) for camera in cameras}
        for stale in {*self.out.glob(shard_path(self.out, 0).name[:-5] + "[0-9]" * 5)} - current:
            stale.unlink()
