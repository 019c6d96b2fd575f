"""Photos whose pixels are stored turned: finding them in a finished matrix, and turning them back.

This uses the labels. A photo is turned if that makes it match the others of its own camera.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from necf_jax.evaluation.checks import examples
from necf_jax.evaluation.protocol import Experiment, Pairs
from necf_jax.evaluation.sources import Variant
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.folder_writer import PhotoGroup
from necf_jax.extraction.programs import grey
from necf_jax.extraction.stores import Content, FingerprintStore, Sample
from necf_jax.matching.cells import OVERLAY_CELL, robust_deviation
from necf_jax.matching.geometry import Alignment, Fingerprint, centre
from necf_jax.matching.grouping import (
    SIGNIFICANT_Z_SCORE,
    MatchedGroup,
    best_alignment,
    split_by_matrix,
)
from necf_jax.matching.matrix import Similarity, standardised
from necf_jax.ops.blocks import cell_luminance
from necf_jax.photos.decode import photo_or_fault
from necf_jax.photos.photo import Photo, central_crop, turned
from necf_jax.runtime.hosts import gather
from necf_jax.storage import Place

MOST_IN_A_MEAN = 8
# The search ends when it has read this many pixels, within these numbers of fingerprints, and found no turn.
MOST_PIXELS_READ, FEWEST_READS, MOST_READS = 1 << 26, 24, 128
WEAK_MATCH = 2.5  # Deviations. A photo that matches its camera this well is more likely weak than turned.
NULL_SAMPLES = 256  # The references, and the queries, from which the impostors' level is estimated.

Turns = dict[int, Alignment]
"""How to turn fingerprints, by their index in `Variant.stored`."""


def turns_by_shape(variant: Variant, similarity: Similarity) -> Turns:
    """A quarter turn for the photos that are on their side, without which there could be no matrix.

    Those are the photos in the rarer orientation, of a camera that has one size both ways round. `find_turns`
    then tells whether the turn was in the right direction.
    """
    if similarity.crop is not None or _is_halved(variant):
        return {}
    shapes = [shape for store in variant.stores.values() for shape in store.shapes(store.index.samples)]
    photos = {
        place: (sample.camera, shapes[place])
        for place, (store, sample) in enumerate(variant.stored)
        if store is not variant.registered
    }
    seen = set(photos.values())
    usual = 1 if sum(np.sign(height - width) for _, (height, width) in photos.values()) > 0 else -1
    return {
        place: Alignment(1)
        for place, (camera, (height, width)) in photos.items()
        if (height - width) * usual < 0 and (camera, (width, height)) in seen
    }


def find_turns(experiment: Experiment, applied: Turns) -> tuple[Turns, list[str]]:
    """All the turns that the photos need, given a matrix made with those `applied`, and notes on them.

    Every host makes this call.
    """
    search = _TurnSearch(experiment, applied.keys())
    found, unsure = search.run()
    further = {
        place: one._replace(turns=(one.turns + (place in applied)) % 4) for place, one in found.items()
    }
    return applied | further, search.notes((applied.keys() | found.keys()) - unsure, unsure)


def with_turns(variant: Variant, turns: Turns, scratch: Place) -> Variant:
    """The variant with those fingerprints turned, and the cameras registered from their photos made anew."""
    stored, registered = variant.stored, variant.registered
    changes: dict[int, Callable[[Content], Content]] = {
        place: one.apply_to_content for place, one in turns.items() if stored[place][0] is not registered
    }
    if turns and registered:
        anew = _registrations(variant, registered, {stored[place][1]: one for place, one in turns.items()})
        changes |= {p: anew[s] for p, (store, s) in enumerate(stored) if store is registered and s in anew}
    return variant.changed(changes, scratch)


def _is_halved(variant: Variant) -> bool:
    """Half the rows of a turned photo are other pixels of the sensor, so no turn makes them fit."""
    return any(store.index.setting("half") for store in variant.stores.values())


@dataclass
class _Camera:
    """A camera's main group of photos and its others, with the sum of `count` fingerprints that match it."""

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
        found = _camera_groups(
            experiment.pairs, experiment.first_query, experiment.matrix.blank, math.prod(self.shape)
        )
        self.cameras = []
        for groups in gather(list(found))[0]:  # The first host decides, since hosts may round differently.
            main, *others = sorted(map(MatchedGroup._make, groups), key=self._rank)
            self.cameras.append(_Camera(main, others, fitting=set(main.members)))

    def run(self) -> tuple[dict[int, Alignment], set[int]]:
        """The turns that were found, and the photos on their side for which none was."""
        turns: dict[int, Alignment] = {}
        candidates = [] if self.halved or min(self.shape) < OVERLAY_CELL else self._candidates()
        for number, (camera, group) in enumerate(candidates):
            store, sample = self.stored[group.members[0]]
            pixels = math.prod(store.shapes([sample])[0])
            if self.reads >= np.clip(MOST_PIXELS_READ // pixels, FEWEST_READS, MOST_READS):
                self.untried = sum(len(rest.members) for _, rest in candidates[number:])
                break
            if (alignment := self._fit(camera, group)) is not None:
                camera.fitting.update(group.members)
                if alignment.turns:  # Else it fits as it is stored.
                    turns |= dict.fromkeys(group.members, alignment)
            if group.members[0] in turns or not self.sideways.isdisjoint(group.members):
                self.reads = 0
        apart = {p for one in self.cameras for g in one.others for p in g.members if p not in one.fitting}
        return turns, apart & self.sideways

    def notes(self, turned: Collection[int], unsure: Collection[int]) -> list[str]:
        notes = []
        if turned:
            notes.append(
                "Photos that are stored turned, and were turned to fit their camera's others "
                f"{examples(self.stored, turned)}."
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
                f"{examples(self.stored, unsure)}. Turn them back, or leave them out."
            )
        apart = (
            group
            for camera in self.cameras
            for group in camera.others
            if group.median_z_score > SIGNIFICANT_Z_SCORE and group.outside_z_score <= WEAK_MATCH
        )
        if self.halved and (strays := {place for group in apart for place in group.members} - set(unsure)):
            notes.append(
                "Photos that match one another but not their camera's others "
                f"{examples(self.stored, strays)}. If they are stored turned, that spoils the figures, "
                f"since {cause}. Evaluate whole fingerprints to find out."
            )
        return notes

    def _sideways(self, experiment: Experiment) -> set[int]:
        """Where a camera has both tall and wide photos, those of the kind that it has fewer of."""
        by_camera: dict[str, dict[int, bool]] = defaultdict(dict)
        for place, (store, sample) in enumerate(self.stored):
            if store is experiment.variant.registered:
                continue
            if sample.portrait is not None:
                by_camera[sample.camera][place] = bool(sample.portrait)
            elif self.any_shape and experiment.matrix.mixed_sizes:
                ((height, width),) = store.shapes([sample])
                by_camera[sample.camera][place] = height > width
        sideways = set()
        for own in by_camera.values():
            count = Counter(own.values())
            sideways |= {place for place, is_tall in own.items() if is_tall != (count[True] > count[False])}
        return sideways

    def _rank(self, group: MatchedGroup) -> tuple[bool, int, int]:
        return self.sideways.issuperset(group.members), -len(group.members), min(group.members)

    def _candidates(self) -> list[tuple[_Camera, MatchedGroup]]:
        """The groups that may be turned, the likeliest first.

        Those are on their side, show no match as stored, have several photos, and belong to a camera whose
        main group matches strongly.
        """

        def rank(candidate: tuple[_Camera, MatchedGroup]) -> tuple[bool, bool, bool, float]:
            camera, group = candidate
            upright, alone = self.sideways.isdisjoint(group.members), len(group.members) == 1
            return upright, group.outside_z_score > WEAK_MATCH, alone, -camera.main.median_z_score

        candidates = [(camera, group) for camera in self.cameras for group in camera.others]
        return sorted(candidates, key=rank)

    def _fit(self, camera: _Camera, group: MatchedGroup) -> Alignment | None:
        if camera.reference is None:
            for other in self.cameras:  # One is held at a time.
                other.reference = None
            total, camera.count = self._sum(camera.main.members)
            camera.reference = np.ascontiguousarray(centre(total, self.shape))
        (x, count), index = self._sum(group.members), self.stored[group.members[0]][0].index
        quarters = (1, 2, 3) if self.any_shape or x.shape[0] == x.shape[1] else (2,)
        cropped = not index.extractor or bool(index.setting("crop") or index.blocks)
        chosen = gather(best_alignment(x, camera.reference, quarters, cropped=cropped))[0]
        alignment = None if chosen is None else Alignment(*chosen)
        if alignment is not None and camera.count < MOST_IN_A_MEAN:
            camera.reference += centre(alignment.apply(x), self.shape)
            camera.count += count
        return alignment

    def _sum(self, places: Sequence[int]) -> tuple[Fingerprint, int]:
        """The sum of the first few fingerprints, if they have one size, and how many those are."""
        total, count = standardised(self.stored[places[0]]), 1
        for place in places[1:MOST_IN_A_MEAN]:
            if (x := standardised(self.stored[place])).shape == total.shape:
                total += x
                count += 1
        self.reads += len(places[:MOST_IN_A_MEAN])
        return total, count


def _impostor_level(pairs: Pairs, pixels: int) -> tuple[float, float]:
    """The median and the deviation of unrelated photos' scores, from a sample of them."""
    sides = (side[:: -(-len(side) // NULL_SAMPLES)] for side in (pairs.references, pairs.queries))
    scores = np.concatenate([found.impostor for found in pairs.between(*sides)])
    median, spread = (float(np.median(scores)), robust_deviation(scores)) if len(scores) else (0.0, 0.0)
    return median, max(spread, 1 / math.sqrt(pixels))


def _camera_groups(
    pairs: Pairs, first_query: int, blank: np.ndarray, pixels: int
) -> Iterator[list[MatchedGroup]]:
    """The groups of each camera that has genuine pairs. Their members are indices in `Variant.stored`."""
    median, deviation = _impostor_level(pairs, pixels)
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
        yield list(split_by_matrix(scores, places, deviation))


def _registrations(
    variant: Variant, registered: FingerprintStore, turns: Mapping[Sample, Alignment]
) -> dict[Sample, Callable[[Content], Content]]:
    assert variant.extractor is not None
    quarters = {
        digest: alignment.turns for sample, alignment in turns.items() for digest in sample.digests.split()
    }
    paths = {sample.path for sample in turns}
    groups = {group[0].camera: group for group in variant.registered_from}
    return {
        sample: partial(_registered_anew, variant.extractor, groups[sample.camera], quarters)
        for sample in registered.index.samples
        if quarters.keys() & sample.digests.split()
        or any(str(entry.path.absolute()) in paths for entry in groups[sample.camera])
    }


def _registered_anew(
    extractor: Extractor, group: PhotoGroup, quarters: Mapping[str, int], old: Content
) -> Content:
    """Register a camera again from its turned photos, less the unreadable, repeated and mismatched ones."""
    photos: dict[str, Photo] = {}
    for entry in group:
        if isinstance(photo := photo_or_fault(entry.path), Photo):
            photo, crop = turned(photo, quarters.get(photo.digest, 0)), extractor.settings.crop
            if min(photo.pixels.shape[:2]) >= (crop or 0):
                photos[photo.digest] = central_crop(photo, crop) if crop else photo
    forms = [(extractor.method(photo), photo.pixels.shape[:2]) for photo in photos.values()]
    alike = [photo for photo, form in zip(photos.values(), forms, strict=True) if form == forms[0]]
    values = extractor.fingerprint(alike)
    cells = np.mean([cell_luminance(grey(photo)) for photo in alike], 0).astype(np.float16)
    return Content(values, cells, " ".join(photo.digest for photo in alike))
