"""Making a data set from photos, a camera at a time. Running it again does only what is missing or stale."""

import hashlib
import itertools
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from necf_jax.arguments import plain_arguments
from necf_jax.dataset.catalogue import DATASET, Catalogue, CropGrid, Shard, is_intact, shard_path
from necf_jax.dataset.regions import RegionCache, Selection, file_stamp, select
from necf_jax.dataset.shards import INFO, examples_of, write_info, write_shard
from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Extractor
from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Entry, Origin
from necf_jax.photos.faults import WORK_KEPT, settle_faults
from necf_jax.photos.listing import Photos, list_photos, name_of
from necf_jax.photos.photo import Photo
from necf_jax.photos.twins import find_twins
from necf_jax.progress import track
from necf_jax.storage import StrPath, require_same, sole_writer
from necf_jax.storage.tables import write_table

logger = logging.getLogger(__name__)

PAPER_CROP, LEAST_CROP = 256, 16
CACHE, SKIPPED = ".decoded", "skipped.csv"
HALF_MAX = float(np.finfo(np.float16).max)


@plain_arguments
def prepare(
    photos: Photos,
    out: StrPath,
    *,
    crop: int | None = None,
    grid: int = 1,
    colour: bool = False,
    skip_bad: bool = False,
) -> None:
    """Write a TFDS data set of aligned crops to `out`, or bring the one there up to date.

    Args:
        photos: a folder with one sub-folder a camera, a CSV manifest, or a dict of each camera's photos.
        out: the data set's folder.
        crop: the side of each crop. By default 256, or less if the photos are too small for that.
        grid: cut `grid`×`grid` adjacent crops around each photo's centre.
        colour: keep three channels, and not luminance alone.
        skip_bad: leave out unusable photos and cameras, and list them in `skipped.csv`.
    """
    if grid < 1:
        raise InputError(f"a grid of {grid} holds no crop. Give 1 or more.")
    if crop is not None and (crop < LEAST_CROP or crop % 2):
        raise InputError(f"a crop of {crop} cannot be used. Give an even number from {LEAST_CROP} up.")
    cameras, repeats = _by_camera(list_photos(photos))
    faults = {name: _too_few(name, entries) for name, entries in cameras.items() if len(entries) < 2}
    if not skip_bad:  # Before any work. Skipped ones are reported with the others, at the end.
        settle_faults(faults.values(), "Nothing was prepared.", skip_bad=False)
    cameras = {name: entries for name, entries in cameras.items() if name not in faults}
    out = Path(out)
    resumed = DATASET.claim(out)
    with sole_writer(out):
        old = Catalogue.read(out) if resumed else None
        if old and not old.cameras:
            old = None
        crop = crop or (old.layout.crop if old else _default_crop(cameras, grid))
        builder = _Builder(out, CropGrid(crop, grid, 3 if colour else 1), old, skip_bad)
        builder.update(cameras)
        builder.finish(name_of(photos), faults, repeats)


class _Builder:
    """The record is rewritten after each change, and never lists a shard that is not whole."""

    def __init__(self, out: Path, layout: CropGrid, old: Catalogue | None, skip_bad: bool) -> None:
        if old:
            require_same(out, asdict(old.layout), asdict(layout))
        self.out, self.layout, self.skip_bad = out, layout, skip_bad
        self.catalogue = old or Catalogue(layout)
        self.dropped: dict[str, str] = {}  # Cameras without two usable photos, and their bad files.
        self.wavelet = Extractor("wavelet")

    def update(self, cameras: Mapping[str, Sequence[Entry]]) -> None:
        kept = [
            c for c in self.catalogue.cameras if c.name in cameras and self._is_current(c, cameras[c.name])
        ]
        if kept:
            logger.info(f"{len(kept)} of {len(cameras)} cameras are up to date.")
        missing = sorted(cameras.keys() - {camera.name for camera in kept})
        if missing or len(kept) < len(self.catalogue.cameras):
            self.catalogue = Catalogue(self.layout, kept)
            self.catalogue.write(self.out)
            (self.out / INFO).unlink(missing_ok=True)
        for name in track(missing, "Cameras"):
            self._add(name, cameras[name])

    def finish(self, source: StrPath, faults: dict[str, str], repeats: dict[str, str]) -> None:
        cameras = self.catalogue.cameras
        faults = faults | self.dropped
        for camera in cameras:
            faults, repeats = faults | camera.unreadable | camera.misfits, repeats | camera.repeats
        settle_faults(faults.values(), WORK_KEPT, skip_bad=self.skip_bad)
        for message in repeats.values():
            logger.warning(f"left out {message}")
        if not cameras:
            raise InputError(f"{source}: no camera has two usable photos. Add photos, or mend those above.")
        self._close_gaps()
        write_info(self.out, self.catalogue)
        write_table(self.out / SKIPPED, ("path", "reason"), list((faults | repeats).items()))
        self.catalogue.complete = True
        self.catalogue.write(self.out)
        RegionCache(self.out / CACHE, 0).clear()
        count, crop = sum(len(camera.flat) for camera in cameras), self.layout.crop
        logger.info(
            f"{self.out}: {count * self.layout.positions} crops of {crop}×{crop} from {count} photos of "
            f"{len(cameras)} cameras, {sum(any(camera.flat) for camera in cameras)} of them with flat fields."
        )

    def _is_current(self, camera: Shard, entries: Sequence[Entry]) -> bool:
        if camera.sources != _sources(entries) or not is_intact(self.out, camera):
            return False
        # A file can become readable without changing, as when the codec it needs is installed.
        return not any(_shape(Path(path), self.layout.side) for path in camera.unreadable)

    def _add(self, name: str, entries: Sequence[Entry]) -> None:
        sources = _sources(entries)
        cache = RegionCache(
            self.out / CACHE / hashlib.sha256(ascii(name).encode()).hexdigest(), self.layout.side
        )
        chosen = select(entries, cache, f"Reading {name}")
        faults = chosen.unreadable | chosen.misfits
        if len(chosen.usable) < 2:
            self.dropped |= faults | {name: _too_few(name, chosen.usable)}
            return
        self.catalogue.cameras.append(self._write(name, sources, chosen, cache))
        self.catalogue.write(self.out)
        if self.skip_bad or not faults:  # Else the user may mend a file, and the others need no decoding.
            cache.clear()

    def _write(self, name: str, sources: str, chosen: Selection, cache: RegionCache) -> Shard:
        references = (cache.read(entry.path) for entry in reference_photos(chosen.usable))
        target = pseudo_ground_truth(self.wavelet, references)
        content = hashlib.sha256()

        def examples() -> Iterator[dict[str, Any]]:
            for entry in chosen.usable:
                for example in examples_of(cache.read(entry.path), target, name, self.layout):
                    content.update(example["image"].tobytes())
                    yield example

        shard = self._free_shard()
        path = shard_path(self.out, shard)
        write_shard(path, self.layout, examples())
        bursts: dict[object, int] = {}
        return Shard(
            name, shard, path.stat().st_size, sources, content.hexdigest(),
            flat=[entry.flat for entry in chosen.usable],
            burst=[bursts.setdefault(entry.burst or entry.path, len(bursts)) for entry in chosen.usable],
            repeats=chosen.repeats, unreadable=chosen.unreadable, misfits=chosen.misfits,
        )  # fmt: skip

    def _free_shard(self) -> int:
        taken = {camera.shard for camera in self.catalogue.cameras}
        return next(shard for shard in itertools.count() if shard not in taken)

    def _close_gaps(self) -> None:
        """TFDS numbers shards from 0 without gaps, so the last ones move into those of removed cameras."""
        cameras = self.catalogue.cameras
        for index, camera in enumerate(cameras):
            if camera.shard >= len(cameras):
                cameras[index] = replace(camera, shard=self._free_shard())
                shard_path(self.out, camera.shard).replace(shard_path(self.out, cameras[index].shard))
                self.catalogue.write(self.out)
        current = {shard_path(self.out, camera.shard) for camera in cameras}
        for stale in set(self.out.glob(shard_path(self.out, 0).name[:-5] + "[0-9]" * 5)) - current:
            stale.unlink()


def reference_photos(entries: Sequence[Entry]) -> Sequence[Entry]:
    """Those that the pseudo ground truth is made from: the flat fields, or all if there are none."""
    return [entry for entry in entries if entry.flat] or entries


def pseudo_ground_truth(wavelet: Extractor, photos: Iterable[Photo]) -> np.ndarray:
    """The paper's Eq. 3 over the photos' wavelet residuals, then zero-mean and Wiener filtering."""
    evidence = sum((wavelet.evidence(*pair) for pair in wavelet.residuals(photos)), Evidence())
    return np.clip(wavelet.finish(evidence.estimate()), -HALF_MAX, HALF_MAX).astype(np.float16)


def _by_camera(entries: Sequence[Entry]) -> tuple[dict[str, list[Entry]], dict[str, str]]:
    """Each camera's photos without those that repeat another, and a message for each of those."""
    twins = {twin.path: twin for twin in find_twins(entries)}
    cameras: dict[str, list[Entry]] = {str(entry.camera): [] for entry in entries}
    for entry in entries:
        if entry.path not in twins:
            cameras[str(entry.camera)].append(entry)
    return cameras, {str(path): f"{path}: repeats {twin.original}." for path, twin in twins.items()}


def _default_crop(cameras: Mapping[str, Sequence[Entry]], grid: int) -> int:
    """The paper's, unless some camera's photos are too small: one of each is looked at."""
    crop = PAPER_CROP
    for entries in cameras.values():
        largest = (min(shape) // grid // 2 * 2 for entry in entries if (shape := _shape(entry.path)))
        fits = next((side for side in largest if side >= LEAST_CROP), crop)
        crop = min(crop, fits)
    return crop


def _shape(path: Origin, crop: int | None = None) -> tuple[int, int] | None:
    try:
        return read_photo(path, crop=crop).full_shape
    except InputError:
        return None


def _sources(entries: Sequence[Entry]) -> str:
    facts = [(file_stamp(entry.path), entry.flat, entry.burst) for entry in entries]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


def _too_few(camera: str, entries: Sequence[Entry]) -> str:
    has = f"only one photo that can be used, {entries[0].path}" if entries else "no photo that can be used"
    return f"camera {camera}: has {has}, and a positive pair takes two. Add photos, or leave the camera out."
