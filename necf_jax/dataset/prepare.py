"""Making a data set from photos, a camera at a time. Running it again does only what is missing or stale."""

import hashlib
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from itertools import chain, cycle
from typing import Any

import jax
import numpy as np

from necf_jax.dataset.format import DATASET, CropGrid, Shard, is_intact, shard_path
from necf_jax.dataset.regions import RegionCache, cache_folder, file_stamp, select_photos
from necf_jax.dataset.writer import MetadataWriter, examples_of, read_finished, write_note, write_shard
from necf_jax.errors import InputError, memory_advice, plain_arguments
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.runner import EvidenceSums, fetched
from necf_jax.log import get_logger, track
from necf_jax.photos.decode import WORK_KEPT, raise_or_skip, read_photo
from necf_jax.photos.entries import Entry, Origin
from necf_jax.photos.listing import Photos, list_photos, name_of
from necf_jax.photos.photo import PHASES, Photo, take_phase
from necf_jax.photos.twins import find_duplicates
from necf_jax.runtime import hosts
from necf_jax.storage import Place, StrPath, as_place
from necf_jax.storage.gcs import BucketError
from necf_jax.storage.tables import write_table

logger = get_logger(__name__)

PAPER_CROP, LEAST_CROP = 256, 16
SKIPPED = "skipped.csv"
HALF_MAX = float(np.finfo(np.float16).max)
# The range of the four Bayer phases' means, over their mean. A monochrome sensor has far less than this.
MOSAIC_CONTRAST = 0.02


@plain_arguments
@memory_advice("Lower `crop` or `grid`")
def prepare(
    photos: Photos,
    out: StrPath,
    *,
    crop: int | None = None,
    grid: int = 1,
    colour: bool = False,
    skip_bad: bool = False,
    distributed: bool = False,
) -> None:
    """Write a TFDS data set of aligned crops to `out`, or bring the one there up to date.

    Args:
        photos: a folder with one sub-folder a camera, a CSV manifest, a dict of each camera's photos, or rows
            of image and label, such as a Hugging Face data set.
        out: the data set's folder, on a disk or in a bucket.
        crop: the side of each crop. By default 256, or less if the photos are too small for that.
        grid: cut `grid`×`grid` adjacent crops around each photo's centre.
        colour: keep three channels, and not luminance alone.
        skip_bad: leave out unusable photos and cameras, and list them in `skipped.csv`.
        distributed: share the cameras among the hosts of `jax.distributed`, which must all make this call.
    """
    if grid < 1:
        raise InputError(f"a grid of {grid} holds no crop. Give 1 or more.")
    if crop is not None and (crop < LEAST_CROP or crop % 2):
        raise InputError(f"a crop of {crop} cannot be used. Give an even number from {LEAST_CROP} up.")
    out = as_place(out)
    with hosts.distributed_mode(distributed), ExitStack() as lock:
        with hosts.together():
            cameras, repeats = _by_camera(list_photos(photos))
            faults = {name: _too_few(name, own) for name, own in cameras.items() if len(own) < 2}
            if not skip_bad:  # Before any work. Skipped ones are reported with the others, at the end.
                raise_or_skip(faults.values(), "Nothing was prepared.", skip_bad=False)
            cameras = {name: entries for name, entries in cameras.items() if name not in faults}
        listed = [(name, [(str(e.path), e.flat, e.burst) for e in own]) for name, own in cameras.items()]
        hosts.require_agreement((listed, str(out), crop, grid, colour, skip_bad), "photos or settings")
        hosts.warn_of_idle_gpus()

        def open_writer() -> MetadataWriter:
            old = read_finished(out) if lock.enter_context(DATASET.claimed(out)) else None
            side = crop or (old.layout.crop if old else _default_crop(cameras, grid))
            return MetadataWriter(out, CropGrid(side, grid, 3 if colour else 1), old)

        writer = hosts.on_first_host(open_writer)
        with hosts.together():
            plan = writer and (asdict(writer.metadata.layout), _plan(writer, cameras))
        layout, tasks = hosts.gather(plan)[0]

        with hosts.together():
            maker = _ShardMaker(out, CropGrid(**layout), skip_bad)
            owners = hosts.assign_hosts([len(cameras[name]) for name, _, _ in tasks])
            own = [task for task, host in zip(tasks, owners, strict=True) if host == hosts.host_index()]
            made = [maker.make(cameras[task[0]], *task) for task in track(own, "Cameras")]
        everyone = hosts.gather([[asdict(camera) for camera in made if camera], maker.dropped])

        with hosts.together():
            if writer:
                writer.add([Shard(**camera) for shards, _ in everyone for camera in shards])
                dropped = {name: why for _, some in everyone for name, why in some.items()}
                for name in sorted(dropped):
                    faults |= dropped[name]
                _finish(writer, name_of(photos), faults, repeats, skip_bad)
        shutil.rmtree(maker.cache, ignore_errors=True)


def _plan(writer: MetadataWriter, cameras: Mapping[str, Sequence[Entry]]) -> list[tuple[str, int, str]]:
    """Keep the cameras that are up to date. Return the name, shard number and `sources` of each other one.

    The numbers are fixed here, so the data set does not depend on which host makes a camera, or when.
    """
    sources = {name: _sources(entries) for name, entries in cameras.items()}

    def is_current(camera: Shard) -> bool:
        if camera.sources != sources.get(camera.name) or not is_intact(writer.out, camera):
            return False
        # A file can become readable without changing, as when the codec it needs is installed.
        return not any(_shape(as_place(path), writer.metadata.layout.side) for path in camera.unreadable)

    kept = [camera for camera in writer.metadata.cameras if is_current(camera)]
    if kept:
        logger.info(f"{len(kept)} of {len(cameras)} cameras are up to date.")
    missing = sorted(cameras.keys() - {camera.name for camera in kept})
    if missing or len(kept) < len(writer.metadata.cameras):
        writer.reopen(kept)
    return [(name, shard, sources[name]) for name, shard in zip(missing, writer.free_shards(), strict=False)]


class _ShardMaker:
    """Makes cameras' shards on one host."""

    def __init__(self, out: Place, layout: CropGrid, skip_bad: bool) -> None:
        if not hosts.is_primary() and not DATASET.is_in(out):
            raise hosts.not_shared(out)
        self.out, self.layout, self.skip_bad = out, layout, skip_bad
        self.cache, self.wavelet = cache_folder(out), Extractor("wavelet")
        self.dropped: dict[str, dict[str, str]] = {}  # The faults of each camera without two usable photos.

    def make(self, entries: Sequence[Entry], name: str, shard: int, sources: str) -> Shard | None:
        cache = RegionCache(self.cache / hashlib.sha256(ascii(name).encode()).hexdigest(), self.layout.side)
        chosen = select_photos(entries, cache, f"Reading {name}")
        faults = chosen.unreadable | chosen.misfits
        if len(chosen.usable) < 2:
            self.dropped[name] = faults | {name: _too_few(name, chosen.usable)}
            return None
        content, bursts = self._write(name, shard, chosen.usable, cache), dict[object, int]()
        camera = Shard(
            name, shard, shard_path(self.out, shard).stat().st_size, sources, content,
            flat=[entry.flat for entry in chosen.usable],
            burst=[bursts.setdefault(entry.burst or entry.path, len(bursts)) for entry in chosen.usable],
            repeats=chosen.repeats, unreadable=chosen.unreadable, misfits=chosen.misfits,
        )  # fmt: skip
        write_note(self.out, camera)
        if self.skip_bad or not faults:  # Else the user may mend a file, and the others need no decoding.
            cache.clear()
        return camera

    def _write(self, name: str, shard: int, entries: Sequence[Entry], cache: RegionCache) -> str:
        """Write the shard, and return the digest of its crops."""
        references = (cache.read(entry.path) for entry in _reference_photos(entries))
        target, content = _pseudo_ground_truth(self.wavelet, references), hashlib.sha256()

        def examples() -> Iterator[dict[str, Any]]:
            for entry in entries:
                for example in examples_of(cache.read(entry.path), target, name, self.layout):
                    content.update(example["image"].tobytes())
                    yield example

        write_shard(shard_path(self.out, shard), self.layout, examples(), cache.folder)
        return content.hexdigest()


def _finish(
    writer: MetadataWriter, source: str, faults: dict[str, str], repeats: dict[str, str], skip_bad: bool
) -> None:
    cameras, layout = writer.metadata.cameras, writer.metadata.layout
    for camera in cameras:
        faults, repeats = faults | camera.unreadable | camera.misfits, repeats | camera.repeats
    raise_or_skip(faults.values(), WORK_KEPT, skip_bad=skip_bad)
    for message in repeats.values():
        logger.warning(f"left out {message}")
    if not cameras:
        raise InputError(f"{source}: no camera has two usable photos. Add photos, or mend those above.")
    write_table(writer.out / SKIPPED, ("path", "reason"), list((faults | repeats).items()))
    writer.complete()
    count = sum(len(camera.flat) for camera in cameras)
    logger.info(
        f"{writer.out}: {count * layout.positions} crops of {layout.crop}×{layout.crop} from {count} photos "
        f"of {len(cameras)} cameras, {sum(any(camera.flat) for camera in cameras)} of them with flat fields."
    )


def _by_camera(entries: Sequence[Entry]) -> tuple[dict[str, list[Entry]], dict[str, str]]:
    """Each camera's photos without copies of a file, and a message for each of those."""
    copies = find_duplicates(entries)
    cameras: dict[str, list[Entry]] = {str(entry.camera): [] for entry in entries}
    for entry in entries:
        if entry.path not in copies:
            cameras[str(entry.camera)].append(entry)
    return cameras, {str(path): f"{path}: repeats {original}." for path, original in copies.items()}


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
    except BucketError:
        raise
    except InputError:
        return None


def _sources(entries: Sequence[Entry]) -> str:
    facts = [(file_stamp(entry.path), entry.flat, entry.burst) for entry in entries]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


def _too_few(camera: str, entries: Sequence[Entry]) -> str:
    has = f"only one photo that can be used, {entries[0].path}" if entries else "no photo that can be used"
    return f"camera {camera}: has {has}, and a positive pair takes two. Add photos, or leave the camera out."


def _reference_photos(entries: Sequence[Entry]) -> Sequence[Entry]:
    """The photos that the pseudo ground truth is made from: the flat fields, or all if there are none."""
    return [entry for entry in entries if entry.flat] or entries


def _pseudo_ground_truth(wavelet: Extractor, photos: Iterable[Photo]) -> np.ndarray:
    """A classical estimate of a camera's pattern, for a network to learn from.

    It is the paper's Eq. 3 over the photos' wavelet residuals, then zero-mean and Wiener filtering.
    A mosaic is filtered colour by colour. Whole, its pattern fills the finest wavelet bands, the filter takes
    those for the scene, and three quarters of K are lost.
    """
    photos = iter(photos)
    first = next(photos)
    if not _is_mosaic(first):
        estimate = wavelet.accumulate(chain([first], photos)).estimate()
    else:
        sums: dict[tuple[int, int], EvidenceSums] = {}
        colours = (take_phase(photo, *at) for photo in chain([first], photos) for at in PHASES)
        for at, (_, residual) in zip(cycle(PHASES), wavelet.runner.residuals(colours)):
            sums[at] = wavelet.runner.add(sums.get(at), residual)
        estimate = np.empty(first.pixels.shape, np.float32)
        for (row, column), own in sums.items():
            estimate[row::2, column::2] = jax.tree.map(fetched, own.evidence).estimate()
    return np.clip(wavelet.finish(estimate), -HALF_MAX, HALF_MAX).astype(np.float16)


def _is_mosaic(photo: Photo) -> bool:
    """A plain TIFF or array names no colour filter, so there the means of the Bayer phases decide."""
    if photo.kind != "raw" or photo.pixels.ndim != 2:
        return False
    if photo.cfa is not None:
        return True
    means = [take_phase(photo, *at).normalised().mean() for at in PHASES]
    return bool(np.ptp(means) > MOSAIC_CONTRAST * np.mean(means))
