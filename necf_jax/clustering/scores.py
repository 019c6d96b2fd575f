"""Fingerprints of one size at each turn that fits: their matrices, and exact checks of their sums."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32

from necf_jax.extraction.repeats import shot_ids
from necf_jax.extraction.stores import FingerprintStore, Shape, frame_of
from necf_jax.matching.decision import repeat_correlation, shares_repetition
from necf_jax.matching.geometry import Alignment, Fingerprint, Orientation, unwarped
from necf_jax.matching.grouping import crop_alignment
from necf_jax.matching.matrix import Similarity, Stored, similarity_matrix, standardised
from necf_jax.matching.peak import Peak, measure_peak
from necf_jax.matching.query import border_of
from necf_jax.matching.repeats import repetition_in
from necf_jax.ops.warps import Warp
from necf_jax.runtime.hosts import on_first_host
from necf_jax.storage import Place, remove_tree

Matrices = Sequence[Float32[np.ndarray, "n n"]]
"""Entry [t][i, j] is the NCC of photo i with photo j after t equal steps of a whole turn."""

Side = Sequence[tuple[int, int]]
"""Photos to sum, each with its steps."""


class Check(NamedTuple):
    peak: Peak
    repeated: float
    """The τ of a repeating pattern that both sides have, or 0."""


class SameSize:
    """The samples at some `places` of a store. If they may be `turned`, tall ones are first made wide."""

    def __init__(self, store: FingerprintStore, places: list[int], shape: Shape, turned: bool) -> None:
        self.store, self.places, self.shape, self._turned = store, places, shape, turned
        self.samples = [store.index.samples[place] for place in places]
        self.frames = [frame_of(store, sample) or shape for sample in self.samples]
        self.steps = 1 if not turned else 4 if any(height == width for height, width in self.frames) else 2
        self.shots = shot_ids([replace(sample, camera="") for sample in self.samples])
        self.warps: dict[int, Warp | None] = {}
        """What a sum undoes of a photo, once that is turned."""

    def quarters(self, photo: int, steps: int) -> int:
        """The quarter turns anticlockwise from how a photo is stored."""
        height, width = self.frames[photo]
        return ((self._turned and height > width) + steps * 4 // self.steps) % 4

    def matrices(self, scratch: Place) -> Matrices:
        """Every host makes this call. Photos of one shot share more than a sensor, so they score 0."""
        similarity, count = Similarity(bits=self.store.index.storage == "bits"), len(self.samples)
        rows = self._stored(0, scratch / "0")
        found = [similarity_matrix(rows, similarity, shape=self.shape).scores]
        for steps in range(1, min(self.steps, 3)):
            columns = self._stored(steps, scratch / "1")
            found.append(similarity_matrix(rows + columns, similarity, count, self.shape).scores)
        on_first_host(remove_tree, scratch)
        found = [np.require(matrix, requirements="W") for matrix in found]
        for shot in np.flatnonzero(np.bincount(self.shots) > 1):
            for matrix in found:
                matrix[np.ix_(self.shots == shot, self.shots == shot)] = 0
        for matrix in found:
            np.fill_diagonal(matrix, 0)
        return [*found, found[1].T] if self.steps == 4 else found

    def check(self, larger: Side, smaller: Side, least: float) -> Check:
        """Score two sums as `identify` scores a camera and a photo. A match needs the z-score `least`."""
        shots = self.shots[[photo for photo, _ in smaller]]
        camera = self.sum([(photo, steps) for photo, steps in larger if self.shots[photo] not in shots])
        query, frame = self.sum(smaller), math.prod(self.frames[smaller[0][0]])
        peak = measure_peak(query, camera, border=border_of(self.shape), frame=frame, least=least**2)
        repetition = repetition_in(camera) if peak.z_score > least else 0
        repeats = repetition and shares_repetition(query, camera, peak)
        return Check(peak, repeats and repeat_correlation(repetition, len(larger), len(smaller)))

    def sum(self, side: Side) -> Fingerprint:
        total = np.zeros(self.shape, np.float32)
        for photo, steps in side:
            turned = self._alignment(photo, steps).apply(standardised((self.store, self.samples[photo])))
            total += unwarped(turned, self.warps.get(photo))
        return total

    def _alignment(self, photo: int, steps: int) -> Alignment:
        return crop_alignment(self.quarters(photo, steps), self.frames[photo], self.shape)

    def _stored(self, steps: int, scratch: Place) -> list[Stored]:
        turns = {sample: self._alignment(photo, steps) for photo, sample in enumerate(self.samples)}
        changes = {sample: one.apply_to_content for sample, one in turns.items() if one.turns}
        store = self.store.replace(changes, scratch)
        return [(store, store.index.samples[place]) for place in self.places]


def by_size(store: FingerprintStore, correct_turns: bool) -> list[SameSize]:
    """The samples that can be compared with each other, the most first. Every host makes this call."""
    # Half the rows of a turned photo are other pixels of the sensor.
    turned, places = correct_turns and not store.index.setting("half"), defaultdict(list)
    for place, shape in enumerate(store.shapes(store.index.samples)):
        places[Orientation(turned and shape[0] > shape[1]).shape(shape)].append(place)
    sizes = sorted(places, key=lambda shape: -len(places[shape]))
    return [SameSize(store, places[shape], shape, turned) for shape in sizes]
