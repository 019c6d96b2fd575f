"""Photos whose pixels are stored turned: finding them, and measuring with them turned to fit their camera."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from necf_jax.evaluation.checks import decoded, fetch, read, shape_of
from necf_jax.evaluation.gram import Similarity
from necf_jax.evaluation.matrix import MixedSizesError
from necf_jax.evaluation.pairs import Pairs
from necf_jax.evaluation.protocol import Experiment
from necf_jax.evaluation.sources import Variant
from necf_jax.extraction.device_store import ResidentFolder
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.folder import FingerprintFolder
from necf_jax.extraction.folder_writer import PhotoGroup
from necf_jax.extraction.methods import grey
from necf_jax.extraction.programs import Finished
from necf_jax.extraction.stored_arrays import StoredArray
from necf_jax.extraction.stores import Sample, encode
from necf_jax.matching.geometry import Alignment, Fingerprint, centre
from necf_jax.matching.grouping import (
    SIGNIFICANT,
    MatchedGroup,
    best_alignment,
    split_groups,
)
from necf_jax.matching.peak import OVERLAY_CELL, robust_deviation
from necf_jax.ops.blocks import cell_luminance
from necf_jax.photos.decode import photo_or_fault, read_photo
from necf_jax.photos.photo import Photo, central_crop, turned
from necf_jax.runtime.hosts import gather, host_count, host_index, together
from necf_jax.storage import Place, atomic_write
from necf_jax.storage.arrays import write_npy

MOST_IN_A_MEAN = 8
# The search ends when it has read this many pixels since it last found a turn, in so many fingerprints.
PIXELS_IN_VAIN, LEAST_IN_VAIN, MOST_IN_VAIN = 1 << 26, 24, 128
LEANING = 2.5  # Deviations. A photo that matches its camera this well is more likely weak than turned.

NULL_SAMPLES = 256


class Orientation:
    """Searches the first variant, and turns the same photos in all, so that the results are comparable."""

    def __init__(self, similarity: Similarity, scratch: Place, *, follows_authors: bool) -> None:
        self._similarity, self._scratch, self._follows_authors = similarity, scratch, follows_authors
        self._turns: dict[int, Alignment] = {}
        self._searched = follows_authors
        self.notes: list[str] = []

    def experiment(self, variant: Variant) -> Experiment:
        """Every host makes this call."""
        if self._searched:
            return self._measured(variant)
        self._searched = True
        try:
            experiment = self._measured(variant)
        except MixedSizesError:
            if _is_halved(variant) or not (sideways := _sideways_by_shape(variant)):
                raise
            self._turns = dict.fromkeys(
                sideways, Alignment(1)
            )  # The search tells whether that is the right way.
            experiment = self._measured(variant)
        guessed = set(self._turns)
        search = _TurnSearch(experiment, guessed)
        found, unsure = search.run()
        self.notes = search.notes((guessed | found.keys()) - unsure, unsure)
        if not found:
            return experiment
        del experiment, search  # So that two matrices are never held.
        for place, turn in found.items():
            self._turns[place] = turn._replace(quarters=(turn.quarters + (place in guessed)) % 4)
        return self._measured(variant)

    def _measured(self, variant: Variant) -> Experiment:
        if self._turns:
            variant = turned_variant(variant, self._turns, self._scratch)
        return Experiment(variant, self._similarity, every_entry=self._follows_authors)


def _is_halved(variant: Variant) -> bool:
    """Half the rows of a turned photo are other pixels of the sensor, so no turn makes them fit."""
    return any(folder.setting("half") for folder in variant.folders.values())


def _sideways_by_shape(variant: Variant) -> list[int]:
    """The photos on their side: of a camera with one size both ways round, those lying the rarer way."""
    with together():
        shapes = [array.shape for f in variant.folders.values() for array in f.arrays(f.samples)]
    photos = {
        place: (sample.camera, shapes[place])
        for place, (folder, sample) in enumerate(variant.stored)
        if folder is not variant.registered
    }
    seen = set(photos.values())
    usual = 1 if sum(np.sign(height - width) for _, (height, width) in photos.values()) > 0 else -1
    return [
        place
        for place, (camera, (height, width)) in photos.items()
        if (height - width) * usual < 0 and (camera, (width, height)) in seen
    ]


@dataclass
class _Camera:
    """The group that the others are to fit, and what has been read of it and of those that do."""

    main: MatchedGroup
    others: list[MatchedGroup]
    reference: Fingerprint | None = None
    count: int = 0
    fitting: set[int] = field(default_factory=set)


class _TurnSearch:
    """Tries turns on the groups of photos that fail to match their camera's main group."""

    def __init__(self, experiment: Experiment, guessed: Collection[int]) -> None:
        self.stored, self.shape = experiment.stored, experiment.matrix.shape
        self.any_shape = experiment.similarity.crop is not None
        self.halved, self.reads, self.untried = _is_halved(experiment.variant), 0, 0
        self.sideways = set(guessed) or self._sideways(experiment)
        found = camera_groups(
            experiment.pairs, experiment.first_query, experiment.matrix.blank, math.prod(self.shape)
        )
        self.cameras = []
        for groups in gather(list(found))[0]:  # The first host decides, since hosts may round differently.
            main, *others = sorted(map(MatchedGroup._make, groups), key=self._rank)
            self.cameras.append(_Camera(main, others, fitting=set(main.members)))

    def run(self) -> tuple[dict[int, Alignment], set[int]]:
        """The turns that were found, and the photos on their side for which none was."""
        turns: dict[int, Alignment] = {}
        suspects = [] if self.halved or min(self.shape) < OVERLAY_CELL else self._suspects()
        for number, (camera, group) in enumerate(suspects):
            pixels = math.prod(shape_of(self.stored[group.members[0]]))
            if self.reads >= np.clip(PIXELS_IN_VAIN // pixels, LEAST_IN_VAIN, MOST_IN_VAIN):
                self.untried = sum(len(rest.members) for _, rest in suspects[number:])
                break
            if (turn := self._fit(camera, group)) is not None:
                camera.fitting.update(group.members)
                if turn.quarters:
                    turns |= dict.fromkeys(group.members, turn)
            if group.members[0] in turns or not self.sideways.isdisjoint(group.members):
                self.reads = 0
        apart = {p for one in self.cameras for g in one.others for p in g.members if p not in one.fitting}
        return turns, apart & self.sideways

    def notes(self, turned: Collection[int], unsure: Collection[int]) -> list[str]:
        notes = []
        if turned:
            notes.append(
                f"Photos that are stored turned, and were turned to fit their camera's others "
                f"{self._some(turned)}"
            )
        if turned and self.untried:
            notes.append(
                f"More photos that match their camera poorly ({self.untried}) were not tried at other turns. "
                "Any of them that are stored turned spoil the figures."
            )
        cause = "halves cannot be turned" if self.halved else "no turn was found to fit their camera's others"
        if unsure:
            notes.append(
                f"Photos that are stored on their side, which spoils the figures, since {cause} "
                f"{self._some(unsure)} Turn them back, or leave them out."
            )
        others = (group for one in self.cameras for group in one.others if self.halved)
        apart = (group for group in others if group.strength > SIGNIFICANT and group.leaning <= LEANING)
        if strays := {place for group in apart for place in group.members} - set(unsure):
            notes.append(
                f"Photos that match one another but not their camera's others {self._some(strays)} If "
                f"they are stored turned, that spoils the figures, since {cause}. "
                "Evaluate whole fingerprints to find out."
            )
        return notes

    def _some(self, places: Collection[int]) -> str:
        return f"({len(places)}), such as {', '.join(self.stored[p][1].path for p in sorted(places)[:3])}."

    def _sideways(self, experiment: Experiment) -> set[int]:
        """Where a camera has portrait and landscape photos, those of the kind that it has fewer of."""
        by_camera: dict[str, dict[int, bool]] = defaultdict(dict)
        for place, (folder, sample) in enumerate(self.stored):
            if folder is experiment.variant.registered:
                continue
            if sample.portrait is not None:
                by_camera[sample.camera][place] = bool(sample.portrait)
            elif self.any_shape and experiment.matrix.mixed_sizes:
                height, width = shape_of((folder, sample))
                by_camera[sample.camera][place] = height > width
        sideways = set()
        for own in by_camera.values():
            count = Counter(own.values())
            sideways |= {place for place, portrait in own.items() if portrait != (count[True] > count[False])}
        return sideways

    def _rank(self, group: MatchedGroup) -> tuple[bool, int, int]:
        return self.sideways.issuperset(group.members), -len(group.members), min(group.members)

    def _suspects(self) -> list[tuple[_Camera, MatchedGroup]]:
        """The likeliest first: on their side, with no hint of a match, in company, of a clear camera."""

        def rank(suspect: tuple[_Camera, MatchedGroup]) -> tuple[bool, bool, bool, float]:
            camera, group = suspect
            upright, alone = self.sideways.isdisjoint(group.members), len(group.members) == 1
            return upright, group.leaning > LEANING, alone, -camera.main.strength

        suspects = [(camera, group) for camera in self.cameras for group in camera.others]
        return sorted(suspects, key=rank)

    def _fit(self, camera: _Camera, group: MatchedGroup) -> Alignment | None:
        if camera.reference is None:
            for other in self.cameras:  # One is held at a time.
                other.reference = None
            total, camera.count = self._sum(camera.main.members)
            camera.reference = np.ascontiguousarray(centre(total, self.shape))
        (x, count), (folder, _) = self._sum(group.members), self.stored[group.members[0]]
        quarters = (1, 2, 3) if self.any_shape or x.shape[0] == x.shape[1] else (2,)
        cropped = not folder.extractor or bool(folder.setting("crop") or folder.blocks)
        chosen = gather(best_alignment(x, camera.reference, quarters, cropped=cropped))[0]
        turn = None if chosen is None else Alignment(*chosen)
        if turn is not None and camera.count < MOST_IN_A_MEAN:
            camera.reference += centre(turn.apply(x), self.shape)
            camera.count += count
        return turn

    def _sum(self, places: Sequence[int]) -> tuple[Fingerprint, int]:
        """The sum of the first few fingerprints, if they have one size, and how many those are."""
        total, count = fetch(self.stored[places[0]]), 1
        for place in places[1:MOST_IN_A_MEAN]:
            if (x := fetch(self.stored[place])).shape == total.shape:
                total += x
                count += 1
        self.reads += len(places[:MOST_IN_A_MEAN])
        return total, count


def impostor_level(pairs: Pairs, pixels: int) -> tuple[float, float]:
    """The median and the deviation of unrelated photos' scores, from a sample of them."""
    sides = (side[:: -(-len(side) // NULL_SAMPLES)] for side in (pairs.references, pairs.queries))
    scores = np.concatenate([found.impostor for found in pairs.between(*sides)])
    median, spread = (float(np.median(scores)), robust_deviation(scores)) if len(scores) else (0.0, 0.0)
    return median, max(spread, 1 / math.sqrt(pixels))


def camera_groups(
    pairs: Pairs, first_query: int, blank: np.ndarray, pixels: int
) -> Iterator[list[MatchedGroup]]:
    """The groups of each camera with genuine pairs. A reference is its row, a query `first_query` on."""
    median, deviation = impostor_level(pairs, pixels)
    references = pairs.references[~blank[pairs.references.position]]
    queries = pairs.queries[~blank[first_query + pairs.queries.position]]
    for camera in np.intersect1d(references.camera, queries.camera):
        rows, columns = references[references.camera == camera], queries[queries.camera == camera]
        scores = pairs.matrix[np.ix_(rows.position, columns.position)] - np.float32(median)
        scores *= rows.shot[:, None] != columns.shot
        places = rows.position
        if not pairs.symmetric:  # Pairs within one side have no score.
            places = np.concatenate([places, first_query + columns.position])
            scores = np.pad(scores, ((0, len(columns)), (len(rows), 0)))
            scores = scores + scores.T
        yield list(split_groups(scores, places, deviation))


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
