"""A variant with some fingerprints turned: in place on the devices, or as copies beside a folder."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from necf_jax.evaluation.inspection import Fingerprint, decoded, read
from necf_jax.evaluation.request import Variant
from necf_jax.evaluation.turns import Alignment
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.folder import FingerprintFolder, Sample
from necf_jax.extraction.folder_array import StoredArray, encode
from necf_jax.extraction.folder_writer import PhotoGroup
from necf_jax.extraction.methods import grey
from necf_jax.extraction.programs import Finished
from necf_jax.extraction.resident import ResidentFolder
from necf_jax.ops.blocks import cell_luminance
from necf_jax.photos.decode import read_photo
from necf_jax.photos.faults import photo_or_fault
from necf_jax.photos.photo import Photo, central_crop, turned
from necf_jax.runtime.hosts import gather, host_count, host_index, together
from necf_jax.storage import Place, atomic_write
from necf_jax.storage.npy import write_npy


class _Content(NamedTuple):
    values: Fingerprint
    cells: np.ndarray | None
    digests: str


_Change = Callable[[_Content], _Content]


@dataclass(frozen=True)
class _PatchedFolder(FingerprintFolder):
    """The arrays of the samples in `copied` are in the folder `copies`."""

    copies: FingerprintFolder = field(kw_only=True)
    copied: frozenset[Sample] = field(kw_only=True)

    def array(self, sample: Sample) -> StoredArray:
        return self.copies.array(sample) if sample in self.copied else super().array(sample)

    def luminance(self, sample: Sample, shape: tuple[int, int]) -> np.ndarray:
        if sample in self.copied and sample.luminance:
            return self.copies.luminance(sample, shape)
        return super().luminance(sample, shape)


def turned_variant(variant: Variant, turns: Mapping[int, Alignment], scratch: Place) -> Variant:
    """`turns` is by place in `variant.stored`. A camera that was registered from such a photo is made anew.

    Every host makes this call. Files of the variant's folders stay as they are; the copies go to `scratch`.
    """
    samples = [sample for _, sample in variant.stored]
    folders: dict[str, Any] = {}
    start = 0
    for role, folder in variant.folders.items():
        if role == "registered":
            changes = _registrations(variant, folder, {samples[place]: turn for place, turn in turns.items()})
        else:
            own = (n for n in range(len(folder.samples)) if start + n in turns)
            changes = {n: partial(_turned, turns[start + n]) for n in own}
        if changes and isinstance(folder, ResidentFolder):
            _rewrite(folder, changes)
        elif changes:
            folders[role] = _patched(folder, changes, scratch, role)
        start += len(folder.samples)
    return replace(variant, **folders)


def _turned(turn: Alignment, old: _Content) -> _Content:
    cells = None if old.cells is None else np.rot90(old.cells, turn.quarters, (1, 2))
    return _Content(turn.apply(old.values), cells, old.digests)


def _registrations(
    variant: Variant, registered: FingerprintFolder, turns: Mapping[Sample, Alignment]
) -> dict[int, _Change]:
    assert variant.extractor is not None
    quarters = {digest: turn.quarters for sample, turn in turns.items() for digest in sample.digests.split()}
    paths = {sample.path for sample in turns}
    groups = {group[0].camera: group for group in variant.registered_from}
    return {
        n: partial(_registered_anew, variant.extractor, groups[sample.camera], quarters)
        for n, sample in enumerate(registered.samples)
        if quarters.keys() & sample.digests.split()
        or any(str(entry.path.absolute()) in paths for entry in groups[sample.camera])
    }


def _registered_anew(
    extractor: Extractor, group: PhotoGroup, quarters: Mapping[str, int], old: _Content
) -> _Content:
    """Register a camera again from its turned photos, still without bad, repeated or odd ones."""
    photos: dict[str, Photo] = {}
    for entry in group:
        if isinstance(photo := photo_or_fault(entry.path, read_photo), Photo):
            photo, crop = turned(photo, quarters.get(photo.digest, 0)), extractor.settings.crop
            if min(photo.pixels.shape[:2]) >= (crop or 0):
                photos[photo.digest] = central_crop(photo, crop) if crop else photo
    forms = [(extractor.method(photo), photo.pixels.shape[:2]) for photo in photos.values()]
    alike = [photo for photo, form in zip(photos.values(), forms, strict=True) if form == forms[0]]
    values = extractor.fingerprint(alike)
    cells = np.mean([cell_luminance(grey(photo)) for photo in alike], 0).astype(np.float16)
    return _Content(values, cells, " ".join(photo.digest for photo in alike))


def _rewrite(folder: ResidentFolder, changes: Mapping[int, _Change]) -> None:
    def changed(change: _Change, row: Finished) -> Finished:
        assert row.cells is not None
        old = decoded(np.asarray(row.values[0]), folder.shelf.shape[1])
        new: Any = change(_Content(old, np.asarray(row.cells[0]), ""))
        return row._replace(values=encode(new.values, folder.storage)[None], cells=new.cells[None])

    with together():
        for n, change in changes.items():
            folder.shelf.rewrite(folder.rows[folder.samples[n].fingerprint], partial(changed, change))


def _patched(
    folder: FingerprintFolder, changes: Mapping[int, _Change], scratch: Place, role: str
) -> FingerprintFolder:
    def copy(n: int) -> dict[str, Any]:
        sample = folder.samples[n]
        array = folder.array(sample)
        if not np.isfinite(values := read(array)).all():
            raise array.not_finite()
        cells = folder.luminance(sample, array.shape) if sample.luminance else None
        new = changes[n](_Content(values, cells, sample.digests))
        return {
            "fingerprint": _save(scratch, f"{role}-{n}.npy", encode(new.values, folder.storage)),
            "luminance": "" if new.cells is None else _save(scratch, f"{role}-{n}.cells", new.cells),
            "width": new.values.shape[1],
            "digests": new.digests,
        }

    with together():
        scratch.mkdir(mode=0o700, exist_ok=True)
        own = [(n, copy(n)) for n in list(changes)[host_index() :: host_count()]]
    samples = list(folder.samples)
    for n, made in (pair for each in gather(own) for pair in each):
        samples[n] = replace(samples[n], checksum=None, luminance_checksum=None, **made)
    return _PatchedFolder(
        **vars(replace(folder, samples=samples)),
        copies=replace(folder, path=scratch),
        copied=frozenset(samples[n] for n in changes),
    )


def _save(folder: Place, name: str, array: Any) -> str:
    with atomic_write(folder / name, private=True, durable=False) as file:
        write_npy(file, np.ascontiguousarray(array))
    return name
