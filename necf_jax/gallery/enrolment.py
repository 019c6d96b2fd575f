"""Adding photos to a camera."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.methods import grey
from necf_jax.gallery.query import faults, used_part
from necf_jax.gallery.store import Camera, Reference, Store
from necf_jax.ops.blocks import BlockFilter, cell_luminance
from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.entries import Origin
from necf_jax.photos.faults import photo_or_fault, settle_faults
from necf_jax.photos.formats.frame import pixel_digest
from necf_jax.photos.photo import Photo, is_blank, turned
from necf_jax.progress import track
from necf_jax.runtime.threads import prefetch

logger = logging.getLogger(__name__)

# Chance reaches this about once in a million tries, and a sideways photo has two.
PCE_TO_SETTLE_TURN = 25.0


@dataclass(repr=False)
class Enrolment:
    """What became of each photo that was offered for a camera."""

    camera: str
    total: int
    """The photos that the camera now has."""
    added: list[Origin] = field(default_factory=list)
    repeated: list[Origin] = field(default_factory=list)
    """Enrolled already, or copies of others in the same call."""
    skipped: dict[Origin, str] = field(default_factory=dict)
    """Photos that could not be used, with the reason."""

    def __repr__(self) -> str:
        counts = f"{len(self.added)} added, {len(self.repeated)} repeated, {len(self.skipped)} skipped"
        return f"Enrolment({self.camera!r}, {counts}, {self.total} in all)"


class Enroller:
    """Brings one camera up to date, in a single commit. Use it inside `store.writing`."""

    def __init__(
        self, name: str, store: Store, extractor: Extractor, blocks: BlockFilter | None, skip_bad: bool
    ) -> None:
        self._store, self._extractor, self._blocks, self._skip_bad = store, extractor, blocks, skip_bad
        self._result = Enrolment(name, 0)
        self._camera: Camera | None = None
        self._evidence = Evidence()
        self._luminance: np.ndarray | None = None
        self._owners: dict[str, str] = {}
        self._sideways: list[Origin] = []

    def run(self, paths: Sequence[Origin], camera: Camera | None, owners: dict[str, str]) -> Enrolment:
        """`owners` has the camera of each digest in the gallery, and is kept up to date."""
        result, self._camera, self._owners = self._result, camera, owners
        if camera:
            self._evidence, self._luminance = self._store.sums(camera)
        photos = track(prefetch(photo_or_fault, paths), f"Enrolling {result.camera}", len(paths))
        self._add(self._admitted(zip(paths, photos, strict=True)))
        # Last, when there is a fingerprint to turn them by.
        for path in self._sideways if self._skip_bad or not result.skipped else ():
            self._add(self._admitted([(path, self._upright(path))]))
        outcome = f"Nothing was added to {result.camera!r}."
        settle_faults(result.skipped.values(), outcome, skip_bad=self._skip_bad, any_good=bool(self._camera))
        if result.added:
            self._commit()
        result.total = len(self._camera.photos) if self._camera else 0
        return result

    def _admitted(self, photos: Iterable[tuple[Origin, Photo | str]]) -> Iterator[Photo]:
        """The used part of each new, fit photo. After a failure the rest are only checked."""
        result = self._result
        for path, photo in photos:
            camera = self._camera
            if isinstance(photo, str):
                result.skipped[path] = photo
            elif camera and photo.digest in camera.photos:
                result.repeated.append(path)
            elif camera and photo.full_shape[::-1] == camera.sensor != photo.full_shape:
                self._sideways.append(path)
            elif (part := self._fit_part(photo)) and (self._skip_bad or not result.skipped):
                yield part

    def _fit_part(self, photo: Photo) -> Photo | None:
        try:
            part = used_part(photo, self._extractor.settings)
        except InputError as error:
            self._result.skipped[photo.path] = str(error)
            return None
        if reason := self._objection(part):
            self._result.skipped[photo.path] = f"{photo.path}: {reason}"
            return None
        self._count(part)
        return part

    def _objection(self, part: Photo) -> str | None:
        camera = self._camera
        if part.digest in self._owners:
            return f"is already enrolled for {self._owners[part.digest]!r}, and a photo has one camera."
        if is_blank(part):
            return "is one flat colour, so it holds no fingerprint. Leave it out."
        if camera is None:
            return None
        others = self._result.added[0] if self._result.added else f"the photos of {camera.name!r}"
        if part.full_shape != camera.sensor:
            return (
                f"is {part.full_shape[1]}×{part.full_shape[0]}, unlike {others} "
                f"({camera.sensor[1]}×{camera.sensor[0]}). Enrol each size under its own name."
            )
        if part.kind != camera.kind:
            return f"is {part.kind}, unlike {others} ({camera.kind}). Enrol each kind under its own name."
        return None

    def _count(self, part: Photo) -> None:
        if self._blocks:
            self._blocks.grid(part.pixels.shape[:2])
        for fault in faults(part):
            if not (self._result.added and fault.startswith("too small")):
                logger.warning("%s is %s", part.path, fault)
        camera = self._camera or Camera(self._result.camera, part.full_shape, part.kind, ())
        self._camera = replace(camera, photos=(*camera.photos, part.digest))
        self._result.added.append(part.path)

    def _add(self, parts: Iterable[Photo]) -> None:
        self._evidence = self._extractor.accumulate(map(self._measured, parts), self._evidence)

    def _measured(self, part: Photo) -> Photo:
        if self._blocks:
            cells = cell_luminance(grey(part)).astype(np.float32)
            self._luminance = cells if self._luminance is None else self._luminance + cells
        return part

    def _upright(self, path: Origin) -> Photo | str:
        """Some phones store portrait photos turned. Only the fingerprint tells which way."""
        photo, extractor = photo_or_fault(path), self._extractor
        if not isinstance(photo, Photo):
            return photo
        if np.ndim(self._evidence.numerator):  # Some photo has been added.
            enrolled = extractor.finish(self._evidence.estimate())
            parts = {turns: used_part(photo, extractor.settings, turns) for turns in (1, 3)}
            pce, turns = max(
                (float(ops.pce(extractor.fingerprint(part), enrolled)), n) for n, part in parts.items()
            )
            if pce > PCE_TO_SETTLE_TURN:
                upright = turned(photo, turns)
                return replace(upright, digest=pixel_digest(upright.pixels))
        return (
            f"{path}: is turned on its side, and matches the other photos of {self._result.camera!r} too "
            "weakly to tell which way. Enrol more upright photos first, or leave it out."
        )

    def _commit(self) -> None:
        camera, evidence, luminance = self._camera, self._evidence, self._luminance
        assert camera is not None
        fingerprint = self._extractor.finish(evidence.estimate())
        if not fingerprint.any():
            raise InputError(
                f"{self._result.added[0]}: gives no fingerprint. Use well-lit, unsaturated photos."
            )
        mean = None if luminance is None else (luminance / len(camera.photos)).astype(np.float16)
        self._store.save(Reference(camera, fingerprint, mean), (evidence, luminance))
        self._owners.update(dict.fromkeys(camera.photos, camera.name))
