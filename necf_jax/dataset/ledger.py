"""Which cameras of a data set are done, kept so that a kill at any moment loses none of them.

One host writes the record, which never lists a shard that is not whole. Any host that finishes a camera
leaves a note beside the shard. The record takes the notes over at the end, or at the start of the next run.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace

from necf_jax.dataset.catalogue import CAMERA_SCHEMA, Catalogue, CropGrid, Shard, is_intact, shard_path
from necf_jax.dataset.shards import INFO, write_info
from necf_jax.runtime.hosts import not_shared
from necf_jax.storage import Format, Place, require_same
from necf_jax.storage.records import json_sha256

NOTE = Format(
    "dataset camera",
    checksum=("checksum", json_sha256),
    schema=CAMERA_SCHEMA,
    private=True,
    remedy="Delete it.",
)
NOTE_NAME = ".camera-{}.json"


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
