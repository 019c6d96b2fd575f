"""From a folder or manifest of photos to a fingerprint folder.

Each photo goes through the network once, however many fingerprints it is part of. Threads decode ahead of
the devices, and write behind them. Several hosts share the fingerprints out.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from necf_jax.errors import SMALLER_PHOTOS, InputError, memory_advice, plain_arguments
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.folder import is_fingerprint_folder
from necf_jax.extraction.folder_writer import Estimate, FolderWriter, Label, Layout, PhotoGroup, file_name
from necf_jax.extraction.repeats import repeat_warnings
from necf_jax.extraction.runner import AnyResidual, EvidenceSums, estimate_of
from necf_jax.extraction.stores import FingerprintStore
from necf_jax.log import get_logger, track
from necf_jax.ops.blocks import BlockFilter
from necf_jax.photos.decode import WORK_KEPT, photo_or_fault, raise_or_skip
from necf_jax.photos.entries import Entry, Origin
from necf_jax.photos.listing import Photos, list_photos, name_of
from necf_jax.photos.photo import Photo
from necf_jax.runtime import hosts
from necf_jax.runtime.hosts import distributed_mode, together, warn_of_idle_gpus
from necf_jax.runtime.threads import prefetch, reader_count
from necf_jax.storage import Place, StrPath, as_place, is_remote

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = get_logger(__name__)


@plain_arguments
@memory_advice(SMALLER_PHOTOS)
def extract(
    photos: Photos,
    out: StrPath,
    extractor: "Extractor | StrPath | Model | None" = None,
    *,
    bursts: bool = False,
    blocks: BlockFilter | None = None,
    storage: str = "float32",
    skip_bad: bool = False,
    distributed: bool = False,
) -> Place:
    """Write a fingerprint of each photo to the folder `out`, and return that folder.

    A second call makes only what is missing or has changed.

    Args:
        photos: a folder, a manifest, one photo, a list of those, or a dict of each camera's photos.
        out: the fingerprint folder, on a disk or in a bucket.
        extractor: an `Extractor`, or just its model.
        bursts: write one fingerprint for each burst, in place of one for each photo.
        blocks: weight each block of a fingerprint by its brightness.
        storage: `"float32"`, `"float16"`, or `"bits"` for the signs alone.
        skip_bad: leave out photos that cannot be read. Without it they raise `InputError`, after all others
            are done.
        distributed: share the photos among the hosts of `jax.distributed`, which must all make this call.
    """
    with distributed_mode(distributed):
        with together():
            place, layout = as_place(out), Layout(storage, bursts, blocks)
            if is_fingerprint_folder(photos):
                raise InputError(f"{photos}: holds fingerprints, not photos. Pass it to `evaluate()`.")
            if not isinstance(extractor, Extractor):
                extractor = Extractor("default" if extractor is None else extractor)
            groups = group_photos(list_photos(photos, need_cameras=False), bursts, name_of(photos))
        warn_of_idle_gpus()
        with FolderWriter.opened(place, extractor, layout, groups) as writer:
            faults = fill_folders(writer.extractor, [writer])
            store = writer.close(faults)
        hosts.on_first_host(_describe, store)
    raise_or_skip(faults.values(), WORK_KEPT, skip_bad=skip_bad, any_good=bool(store.index.samples))
    return place


def group_photos(entries: Sequence[Entry], bursts: bool, source: StrPath) -> list[PhotoGroup]:
    """Each photo alone, or with `bursts` together with the others of its burst."""
    if not bursts:
        return [(entry,) for entry in entries]
    groups: dict[str | int, list[Entry]] = defaultdict(list)
    for position, entry in enumerate(entries):
        groups[entry.burst or position].append(entry)
    if len(groups) == len(entries):
        logger.warning(
            "%s: has no bursts to integrate. Give each a folder named burst…, or one sample_id.",
            source,
        )
    return [tuple(group) for group in groups.values()]


def _describe(store: FingerprintStore) -> None:
    samples = store.index.samples
    for warning in repeat_warnings(samples):
        logger.warning("%s", warning)
    with distributed_mode(False):  # Only the first host is here, so the store must not wait for others.
        sizes = {shape: s.path for shape, s in zip(store.shapes(samples[::-1]), samples[::-1], strict=True)}
    if len(sizes) > 1:
        examples = "; ".join(f"{w}×{h}: {path}" for (h, w), path in list(sizes.items())[:4])
        logger.warning(
            "The fingerprints have %d sizes (%s). Comparing them all needs `crop=%d` or less.",
            len(sizes), examples, min(map(min, sizes)),
        )  # fmt: skip
    if samples:
        methods = " and ".join(sorted({sample.method for sample in samples}))
        logger.info("%d fingerprints by %s.", len(samples), methods)


@dataclass
class _Job:
    """One fingerprint to make from a group of photos, and the writers that are to store it."""

    group: PhotoGroup
    writers: list[FolderWriter]
    waiting: set[Origin]
    burst: bool
    held: AnyResidual | EvidenceSums | None = None
    form: tuple[str, tuple[int, ...]] | None = None
    digests: list[str] = field(default_factory=list)
    is_tall: bool = False
    traits: str = ""

    def add(self, extractor: Extractor, photo: Photo, residual: AnyResidual) -> None:
        self.waiting.discard(photo.path)
        form = extractor.method(photo), photo.pixels.shape[:2]
        self.form = self.form or form
        if photo.digest in self.digests or form != self.form:
            cause = "repeats one of" if form == self.form else "differs in size or kind from"
            logger.warning("%s: %s the photos it is to be joined with, and is left out.", photo.path, cause)
            return
        self.digests.append(photo.digest)
        self.is_tall = photo.full_shape[0] > photo.full_shape[1]
        self.traits = self.traits or (photo.traits.text() if photo.traits else "")
        assert not isinstance(self.held, AnyResidual)
        self.held = residual if len(self.group) == 1 else extractor.runner.add(self.held, residual)

    def take_estimate(self) -> Estimate | None:
        """The result, or None if no photo was usable or it was taken before. The job frees its arrays."""
        held, self.held = self.held, None
        if held is None or self.form is None:
            return None
        label = Label(
            self.group, *self.form, tuple(self.digests), not self.waiting, self.is_tall, self.traits
        )
        if isinstance(held, AnyResidual):
            return Estimate(label, held.values, held.cells)
        return Estimate(label, *estimate_of(held, burst=self.burst))


class _Pass:
    """One host's pass over the photos of its jobs."""

    def __init__(self, extractor: Extractor, jobs: Iterable[_Job], read: Callable[[Origin], Photo]) -> None:
        self.extractor, self.read = extractor, read
        self.faults: dict[Origin, str] = {}
        self.jobs: dict[Origin, list[_Job]] = defaultdict(list)
        # A camera at a time, so that few sums over several photos are open at once. A format at a time,
        # so that RAW and JPEG files do not cut each other's batches short.
        for job in sorted(jobs, key=lambda job: (job.group[0].camera or "", job.group[0].path.suffix)):
            for path in dict.fromkeys(entry.path for entry in job.group):
                self.jobs[path].append(job)

    def run(self) -> None:
        for _ in prefetch(lambda task: task[0].write(task[1]), self._batches()):
            pass

    def _photos(self) -> Iterator[Photo]:
        paths = list(self.jobs)
        workers = reader_count(any(map(is_remote, paths)))
        results = prefetch(lambda path: photo_or_fault(path, self.read), paths, workers=workers)
        for path, result in zip(paths, track(results, "Extracting", len(paths)), strict=True):
            if isinstance(result, str):
                self.faults[path] = result
            else:
                yield result

    def _ended(self) -> Iterator[_Job]:
        for photo, residual in self.extractor.runner.residuals(self._photos(), cells=True):
            for job in self.jobs[photo.path]:
                job.add(self.extractor, photo, residual)
                if all(path in self.faults for path in job.waiting):
                    yield job
        for path in self.faults:  # Those whose last photo proved bad.
            yield from self.jobs[path]

    def _batches(self) -> Iterator[tuple[FolderWriter, list[Estimate]]]:
        """Each folder's estimates, one for each device at a time while their size stays the same."""
        waiting: dict[FolderWriter, list[Estimate]] = defaultdict(list)
        for job in self._ended():
            if (estimate := job.take_estimate()) is None:
                continue
            for writer in job.writers:
                if writer in waiting and waiting[writer][0].label.shape != estimate.label.shape:
                    yield writer, waiting.pop(writer)
                waiting[writer].append(estimate)
                if len(waiting[writer]) == self.extractor.runner.mesh.size:
                    yield writer, waiting.pop(writer)
        yield from waiting.items()


def fill_folders(
    extractor: Extractor, writers: Sequence[FolderWriter], read: Callable[[Origin], Photo] | None = None
) -> dict[Origin, str]:
    """Make what the folders lack, and return the fault of each photo that could not be read on any host.

    The writers' own extractors may differ from `extractor` in post-processing alone. `read` replaces its own.
    """
    jobs = _missing(writers)
    own = _own_share(jobs)
    for writer in writers:
        writer.expect(sum(writer in job.writers for job in own))
    work = _Pass(extractor, own, read or extractor.read)
    with hosts.together():
        work.run()
    found = hosts.gather({str(path): fault for path, fault in work.faults.items()})
    faults = {name: fault for each in found for name, fault in each.items()}
    paths = (entry.path for job in jobs for entry in job.group)
    return {path: faults[str(path)] for path in paths if str(path) in faults}


def _missing(writers: Sequence[FolderWriter]) -> list[_Job]:
    """The fingerprints to make. The writers are told to reuse the others."""
    wanted = [(writer, group) for writer in writers for group in writer.groups]
    if hosts.host_count() > 1:
        recipes = [(w.extractor.record()["digest"], w.extractor.settings, w.layout) for w in writers]
        hosts.require_agreement((recipes, [file_name(group) for _, group in wanted]), "photos or settings")
    share = range(hosts.host_index(), len(wanted), hosts.host_count())
    with hosts.together():
        checked = prefetch(lambda n: wanted[n][0].is_current(wanted[n][1]), share)
        own = [n for n, current in zip(share, track(checked, "Checking", len(share)), strict=True) if current]
    kept = {n for each in hosts.gather(own) for n in each}
    jobs: dict[tuple[tuple[Origin, ...], bool], _Job] = {}
    for n, (writer, group) in enumerate(wanted):
        if n in kept:
            writer.reuse(group)
            continue
        paths, burst = tuple(entry.path for entry in group), writer.layout.bursts
        job = jobs.setdefault((paths, burst), _Job(group, [], set(paths), burst))
        if writer not in job.writers:
            job.writers.append(writer)
    if kept:
        logger.info("Kept %d of %d fingerprints from an earlier run.", len(kept), len(wanted))
    return list(jobs.values())


def _own_share(jobs: Sequence[_Job]) -> list[_Job]:
    """This host's jobs. A job goes with the largest that has its first photo, so that it is read once."""
    largest: dict[Origin, int] = {}
    for n in sorted(range(len(jobs)), key=lambda n: -len(jobs[n].group)):
        for entry in jobs[n].group:
            largest.setdefault(entry.path, n)
    photos = Counter(largest.values())
    host_of = hosts.assign_hosts([photos[n] for n in range(len(jobs))])
    return [job for job in jobs if host_of[largest[job.group[0].path]] == hosts.host_index()]
