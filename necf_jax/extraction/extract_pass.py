"""One pass over the photos that fills any number of fingerprint folders.

Each photo goes through the network once, however many fingerprints it is part of. Threads decode ahead of
the network, and post-process and write behind it.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.folder_writer import Estimate, FolderWriter, Group
from necf_jax.extraction.methods import grey
from necf_jax.ops.blocks import cell_luminance
from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.entries import Origin
from necf_jax.photos.faults import photo_or_fault
from necf_jax.photos.photo import Photo, is_blank
from necf_jax.progress import track
from necf_jax.runtime.threads import prefetch

logger = logging.getLogger(__name__)


@dataclass
class _Job:
    """A fingerprint in the making, and the folders that want it."""

    group: Group
    writers: list[FolderWriter]
    waiting: set[Origin]
    burst: bool
    evidence: Evidence = field(default_factory=Evidence)
    residual: np.ndarray | None = None
    form: tuple[str, tuple[int, ...]] | None = None
    luminances: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, extractor: Extractor, photo: Photo, residual: np.ndarray, luminance: np.ndarray) -> None:
        self.waiting.discard(photo.path)
        form = extractor.method(photo), residual.shape
        self.form = self.form or form
        if photo.digest in self.luminances or form != self.form:
            cause = "repeats one of" if form == self.form else "differs in size or kind from"
            logger.warning("%s: %s the photos it is to be joined with, and is left out.", photo.path, cause)
            return
        self.luminances[photo.digest] = luminance
        if len(self.group) == 1:
            self.residual = residual
        else:
            self.evidence += extractor.evidence(photo, residual)

    def take_estimate(self) -> Estimate | None:
        """The result, once; the job lets go of its arrays."""
        if not self.luminances or self.form is None:
            return None
        values = self.evidence.estimate() if self.residual is None else self.residual
        if self.burst and self.residual is None:
            # A burst has one scene, and Eq. 3 magnifies the noise of its dark pixels. So each pixel is
            # divided by its deviation (the Cramér-Rao bound), as a single residual in effect already is.
            values = values * np.sqrt(self.evidence.denominator)
        luminance = np.stack(list(self.luminances.values())).mean(0, np.float32).astype(np.float16)
        estimate = Estimate(values, luminance, self.form[0], tuple(self.luminances), not self.waiting)
        self.residual, self.evidence, self.luminances = None, Evidence(), {}
        return estimate


class _Pass:
    def __init__(self, extractor: Extractor, jobs: Iterable[_Job]) -> None:
        self.extractor = extractor
        self.faults: dict[Origin, str] = {}
        self.luminances: dict[Origin, np.ndarray] = {}
        self.blank: set[Origin] = set()
        self.jobs: dict[Origin, list[_Job]] = defaultdict(list)
        # A camera at a time, so that few sums over several photos are open at once.
        for job in sorted(jobs, key=lambda job: job.group[0].camera or ""):
            for path in dict.fromkeys(entry.path for entry in job.group):
                self.jobs[path].append(job)

    def run(self) -> None:
        for _ in prefetch(self._write, self._estimates()):
            pass

    def _read(self, path: Origin) -> Photo | str:
        photo = photo_or_fault(path, self.extractor.read)
        if isinstance(photo, Photo):
            self.luminances[path] = cell_luminance(grey(photo))
            if is_blank(photo):
                self.blank.add(path)
        return photo

    def _photos(self) -> Iterator[Photo]:
        results = track(prefetch(self._read, list(self.jobs)), "Extracting", len(self.jobs))
        for path, result in zip(list(self.jobs), results, strict=True):
            if isinstance(result, str):
                self.faults[path] = result
            else:
                yield result

    def _estimates(self) -> Iterator[tuple[_Job, Estimate | None]]:
        for photo, residual in self.extractor.residuals(self._photos()):
            luminance = self.luminances.pop(photo.path)
            if photo.path in self.blank:  # Padding marks its border, by which two of them would match.
                residual = np.zeros_like(residual)
            for job in self.jobs[photo.path]:
                job.add(self.extractor, photo, residual, luminance)
                if all(path in self.faults for path in job.waiting):
                    yield job, job.take_estimate()
        for path in self.faults:  # Those whose last photo proved bad.
            for job in self.jobs[path]:
                yield job, job.take_estimate()

    @staticmethod
    def _write(finished: tuple[_Job, Estimate | None]) -> None:
        job, estimate = finished
        if estimate is not None:
            for writer in job.writers:
                writer.write(job.group, estimate)


def fill_folders(extractor: Extractor, writers: Sequence[FolderWriter]) -> dict[Origin, str]:
    """Make what the folders lack, and return the fault of each photo that could not be read.

    The writers' own extractors may differ from `extractor` in post-processing alone.
    """
    wanted = [(writer, group) for writer in writers for group in writer.groups]
    reused = track(prefetch(lambda item: item[0].reuse(item[1]), wanted), "Checking", len(wanted))
    jobs: dict[tuple[tuple[Origin, ...], bool], _Job] = {}
    kept = 0
    for (writer, group), done in zip(wanted, reused, strict=True):
        kept += done
        if not done:
            paths, burst = tuple(entry.path for entry in group), writer.layout.bursts
            job = jobs.setdefault((paths, burst), _Job(group, [], set(paths), burst))
            if writer not in job.writers:
                job.writers.append(writer)
    if kept:
        logger.info("Kept %d of %d fingerprints from an earlier run.", kept, len(wanted))
    work = _Pass(extractor, jobs.values())
    work.run()
    return work.faults
