"""Adding photos to a camera, and taking them away again."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from statistics import median_low
from typing import Protocol

import numpy as np

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Extractor
from necf_jax.gallery.admission import CameraMembership, admit, already_owned, check_membership
from necf_jax.gallery.owners import Owners
from necf_jax.gallery.store import Camera, CameraReference, Likeness
from necf_jax.gallery.sums import CameraSums, Part, StoredSums
from necf_jax.gallery.thresholds import Strength, same_model, strength_of
from necf_jax.log import get_logger, track
from necf_jax.matching.geometry import (
    BAND,
    OnSensor,
    Orientation,
    band_shape,
    can_warp,
    cosines,
    fitting_turns,
    unwarped,
)
from necf_jax.matching.imitation import CAUSES
from necf_jax.matching.query import Query, digest_of, quality_problems, used_part
from necf_jax.matching.repeats import repetition_in
from necf_jax.ops.blocks import BlockFilter
from necf_jax.ops.warps import Warp
from necf_jax.photos.decode import photo_or_fault, raise_or_skip, read_photo
from necf_jax.photos.entries import Entry, Origin
from necf_jax.photos.photo import LARGE_PIXELS, Photo
from necf_jax.photos.tags import Tags, read_tags
from necf_jax.photos.traits import Traits
from necf_jax.runtime.devices import host_memory

logger = get_logger(__name__)

# Photos are checked in batches, against each other and against the fingerprint of the earlier batches.
BATCH_PIXELS, LEAST_IN_BATCH, MOST_IN_BATCH = 100_000_000, 5, 16
BYTES_A_PIXEL = 24  # Of a photo in a batch. Large ones come in smaller batches if memory is short.


@dataclass(repr=False)
class Enrolment:
    """What became of each photo that was given for a camera."""

    camera: str
    total: int
    """The photos that the camera now has."""
    added: list[Origin] = field(default_factory=list)
    repeated: list[Origin] = field(default_factory=list)
    """Enrolled already, or copies or twins of others."""
    skipped: dict[Origin, str] = field(default_factory=dict)
    """Photos that could not be used or that do not belong, with the reason."""
    turned: dict[Origin, int] = field(default_factory=dict)
    """Those of `added` that were stored turned, with the degrees clockwise."""
    strength: Strength | None = None
    """None until the camera has two photos."""
    warped: dict[Origin, Warp] = field(default_factory=dict)
    """The photos that the phone had warped, and that were aligned with the others."""

    def __repr__(self) -> str:
        counts = f"{len(self.added)} added, {len(self.repeated)} repeated, {len(self.skipped)} skipped"
        return f"Enrolment({self.camera!r}, {counts}, {self.total} in all)"


class EnrolmentStore(Protocol):
    """What enrolment needs of a `GalleryStore`."""

    def sums(self, camera: Camera) -> StoredSums: ...

    def traits(self, camera: Camera) -> dict[str, Traits]: ...

    def likenesses(self, camera: Camera) -> dict[str, Likeness]: ...

    def save(self, reference: CameraReference, sums: StoredSums | None) -> None: ...


class Enroller:
    """Adds or removes one camera's photos, in a single commit. Use it inside `store.writing`.

    `owners` is kept up to date.
    """

    def __init__(
        self,
        name: str,
        store: EnrolmentStore,
        extractor: Extractor,
        blocks: BlockFilter | None,
        owners: Owners | None = None,
    ) -> None:
        self._store, self._extractor, self._blocks, self._owners = store, extractor, blocks, owners
        self._result = Enrolment(name, 0)
        self._faults: dict[Origin, str] = {}
        self._tags: dict[Origin, Tags] = {}
        self._traits: dict[str, Traits] = {}
        self._likenesses: dict[str, Likeness] = {}
        self._paths: dict[str, Origin] = {}
        self._model = ""

    def add(
        self, entries: Sequence[Entry], earlier: Camera | None, *, skip_bad: bool, outcome: str = ""
    ) -> Enrolment:
        """Unless `skip_bad`, an unusable photo raises an error that ends with the sentence `outcome`.

        A photo that does not match the others is only left out.
        """
        result, self._traits = self._result, self._store.traits(earlier) if earlier else {}
        self._likenesses = self._store.likenesses(earlier) if earlier else {}
        settings = self._extractor.settings
        admission = admit(result.camera, entries, earlier, self._traits, self._owners, settings)
        camera, self._faults = admission.camera, admission.faults
        result.repeated += admission.repeated
        outcome = outcome or f"Nothing was added to {result.camera!r}."
        if camera is None or not skip_bad:
            raise_or_skip(self._faults.values(), outcome, skip_bad=skip_bad, any_good=camera is not None)
        assert camera is not None
        sums = self._sums(camera)
        # Aligning a camera again replaces its sums first, so a kill may have left them ahead of its file.
        is_outdated = sums.warps().keys() != set(camera.warped)
        self._tags = {path: read_tags(path) for path in (*admission.repeated, *admission.usable)}
        models = Counter(tags.model for tags in self._tags.values() if tags.model)
        self._model = camera.model or max(models, key=models.__getitem__, default="")
        label = next((entry.camera_model for entry in entries if entry.camera_model), None)
        if label or not any(same_model(self._model, model) for model in models):
            # The name is the user's own, or may be from an earlier manifest: EXIF need not spell it so.
            self._tags = {path: tags._replace(model="") for path, tags in self._tags.items()}

        photos, count = admission.photos(), _batch_size(camera)
        for _ in track(range(0, len(admission.usable), count), f"Fingerprinting {result.camera}"):
            camera = self._with_batch(camera, list(islice(photos, count)), sums)
        realigned = self._align_again(camera, sums)
        for path, digest in admission.repeated.items():  # A version 1 camera did not record portrait mode.
            camera = self._with_portrait_mode(camera, path, digest)
        if result.added or result.repeated:
            camera = replace(camera, model=label or self._model)

        raise_or_skip(self._faults.values(), outcome, skip_bad=skip_bad)
        for reason in result.skipped.values():
            logger.warning("left out %s", reason)
        result.skipped |= self._faults
        if camera != earlier or realigned or is_outdated:
            self._commit(camera, sums)
        result.warped = {self._paths[x]: warp for x, warp in sums.warps().items() if x in self._paths}
        result.total, result.strength = len(camera.photos), strength_of(camera)
        return result

    def remove(self, paths: Sequence[Origin], camera: Camera) -> None:
        parts, self._traits = dict[str, Photo](), self._store.traits(camera)
        for photo in map(read_photo, paths):
            if not (found := self._as_enrolled(photo, camera)):
                raise InputError(
                    f"{photo.path}: is not enrolled for {camera.name!r}. Give the file that was enrolled, or "
                    "a lossless copy. Nothing was removed."
                )
            parts |= found
        if len(parts) == len(camera.photos):
            raise InputError(f"{camera.name}: that would leave it without photos. Remove the camera instead.")
        sums = self._sums(camera)
        sums.subtract(parts)
        photos = tuple(digest for digest in camera.photos if digest not in parts)
        portraits = tuple(digest for digest in camera.portraits if digest not in parts)
        self._likenesses = self._store.likenesses(camera)
        left = [self._likenesses[digest] for digest in photos if digest in self._likenesses]
        likeness = median_low(left) if left and len(photos) > 1 else None
        self._commit(replace(camera, photos=photos, portraits=portraits, likeness=likeness), sums)

    def _sums(self, camera: Camera) -> CameraSums:
        warps = can_warp(camera.sensor, camera.kind, self._extractor.settings)
        stored = self._store.sums(camera) if camera.photos else None
        return CameraSums(self._extractor, stored, blocks=bool(self._blocks), warps=warps)

    def _as_enrolled(self, photo: Photo, camera: Camera) -> dict[str, Photo]:
        """The photo's digest and `used_part`, if the camera has it."""
        for orientation in map(Orientation, fitting_turns(photo.full_shape, camera.sensor)):
            if (digest := digest_of(photo, orientation)) in camera.photos:
                return {digest: used_part(photo, self._extractor.settings, orientation)}
        return {}

    def _align_again(self, camera: Camera, sums: CameraSums) -> bool:
        """Align those photos of an earlier release that were given again. Returns whether there were any."""
        before = sums.stored.unaligned
        paths = iter(self._result.repeated if before and sums.can_warp else ())
        while batch := list(islice(paths, _batch_size(camera))):
            parts = {}
            for photo in (one for one in map(photo_or_fault, batch) if not isinstance(one, str)):
                for digest, part in self._as_enrolled(photo, camera).items():
                    if digest in sums.stored.unaligned:
                        parts[digest], self._paths[digest] = part, photo.path
            sums.subtract(parts, add_again=True)
        return sums.stored.unaligned != before

    def _with_batch(self, camera: Camera, photos: list[Photo], sums: CameraSums) -> Camera:
        extractor, result = self._extractor, self._result
        guesses = [Orientation(fitting_turns(photo.full_shape, camera.sensor)[0]) for photo in photos]
        parts = [used_part(photo, extractor.settings, x) for photo, x in zip(photos, guesses, strict=True)]
        if self._blocks:
            self._blocks.grid(parts[0].pixels.shape[:2])
        each = [
            (extractor.finish(np.asarray(x.values)[0]), sums.part_of(x)) for _, x in sums.residuals(parts)
        ]
        warps = sums.try_out([own for _, own in each])
        extracted: dict[Query, tuple[Orientation, Photo, Part]] = {}
        for photo, guess, part, (fingerprint, own), warp in zip(
            photos, guesses, parts, each, warps, strict=True
        ):
            query = Query(photo, extractor)
            query.set_fingerprint(guess, part, unwarped(fingerprint, warp))
            extracted[query] = guess, part, own

        membership, digests = self._checked(list(extracted), camera, sums.fingerprint())
        added, before = {}, len(camera.photos)
        for query, (guess, part, own) in extracted.items():
            path = query.photo.path
            if query not in digests:
                continue
            if reason := self._reason_to_leave_out(query, membership):
                result.skipped[path] = f"{path}: {reason}"
                continue
            if guess.turns != (turns := membership.turns[query]):
                upright = used_part(query.photo, extractor.settings, Orientation(turns))
                ((part, residual),) = sums.residuals([upright])
                own = sums.part_of(residual)
            self._note_added(part, turns)
            camera = replace(camera, photos=(*camera.photos, digests[query]))
            camera = self._with_portrait_mode(camera, path, digests[query])
            added[digests[query]], self._paths[digests[query]] = (part, own), path
            if query.photo.traits:
                self._traits[digests[query]] = query.photo.traits
            if query in membership.own_likeness:
                self._likenesses[digests[query]] = membership.own_likeness[query]
        sums.add(added)
        if membership.separate:
            logger.warning(
                "%s and %d more match each other, but not the photos enrolled for %r before. Check that all "
                "are from one camera.",
                *(membership.separate[0].photo.path, len(membership.separate) - 1, camera.name),
            )
        if membership.imitation:
            logger.warning(
                "The match between the photos of %r %s. That does not count, and unedited ones serve better.",
                *(camera.name, CAUSES[membership.imitation.cause]),
            )
        if not (added and membership.likeness):
            return camera
        both = [camera.likeness or membership.likeness, membership.likeness]
        ncc, pce = np.average(both, axis=0, weights=(before, len(added))).tolist()
        return replace(camera, likeness=(ncc, pce))

    def _checked(
        self, queries: list[Query], camera: Camera, enrolled: np.ndarray | None
    ) -> tuple[CameraMembership, Mapping[Query, str]]:
        """Check the photos, and digest each in the camera's orientation. Turned copies get no digest."""
        if not queries:
            return CameraMembership(), {}
        membership = check_membership(queries, camera, enrolled)
        digests: dict[Query, str] = {}
        for query in queries:
            path = query.photo.path
            digest = digest_of(query.photo, Orientation(membership.turns.get(query, 0)))
            if digest in camera.photos or digest in digests.values():
                self._result.repeated.append(path)
            elif self._owners and (owner := self._owners.by_digest.get(digest)):
                self._faults[path] = already_owned(path, owner)
            else:
                digests[query] = digest
        if len(digests) < len(queries):
            return self._checked(list(digests), camera, enrolled)
        return membership, digests

    def _reason_to_leave_out(self, query: Query, membership: CameraMembership) -> str | None:
        others, model = f"the other photos of {self._result.camera!r}", self._tags[query.photo.path].model
        if query in membership.sideways:
            return (
                f"is turned on its side, and matches {others} too weakly to tell which way. Enrol it again "
                "with more upright photos."
            )
        if query in membership.mismatched:
            return (
                f"lacks the fingerprint that {others} clearly share. It is from another camera or lens, or "
                "too dark or too heavily processed to help."
            )
        if model and not same_model(model, self._model) and query not in membership.confirmed:
            return f"says that it is from the {model}, and does not match {others}, the {self._model}."
        return None

    def _note_added(self, part: Photo, turns: int) -> None:
        for problem in quality_problems(part):
            if not (self._result.added and problem.startswith("too small")):
                logger.warning("%s is %s", part.path, problem)
        self._result.added.append(part.path)
        if turns:
            self._result.turned[part.path] = 90 * turns

    def _with_portrait_mode(self, camera: Camera, path: Origin, digest: str) -> Camera:
        if not self._tags[path].portrait_mode or digest in camera.portraits or digest not in camera.photos:
            return camera
        logger.warning(
            "%s was taken in portrait mode, which adds a pattern that other phones share. While it is "
            "enrolled, %r keeps the strict threshold.",
            *(path, camera.name),
        )
        return replace(camera, portraits=(*camera.portraits, digest))

    def _commit(self, camera: Camera, sums: CameraSums) -> None:
        traits = {digest: self._traits[digest] for digest in camera.photos if digest in self._traits}
        likenesses = {digest: x for digest, x in self._likenesses.items() if digest in camera.photos}
        fingerprint, stored = sums.fingerprint(), sums.stored
        if fingerprint is None or not fingerprint.any():
            raise InputError(
                f"{camera.name}: its photos give no fingerprint. Use well-lit, unsaturated ones."
            )
        mean = (
            None if stored.luminance is None else (stored.luminance / len(camera.photos)).astype(np.float16)
        )
        on_sensor = OnSensor.of(fingerprint, camera.sensor, self._extractor.settings).values
        band = cosines(on_sensor, band_shape(on_sensor.shape)) if max(on_sensor.shape) > BAND else None
        camera = replace(
            camera, repetition=round(repetition_in(fingerprint), 5), warped=tuple(sorted(sums.warps()))
        )
        self._store.save(CameraReference(camera, fingerprint, mean, band, traits, likenesses), stored)
        if self._owners:
            self._owners.add(camera)


def _batch_size(camera: Camera) -> int:
    pixels = math.prod(camera.sensor)
    fitting = host_memory() // (BYTES_A_PIXEL * pixels) if pixels >= LARGE_PIXELS else MOST_IN_BATCH
    return max(min(max(BATCH_PIXELS // pixels, LEAST_IN_BATCH), MOST_IN_BATCH, fitting), 1)
