"""Photos of another size than their camera's: telling resized copies from crops, and undoing the resizing.

This uses the labels. A copy's fingerprint is extracted at the copy's own size, and then resampled.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from necf_jax import ops
from necf_jax.evaluation.checks import examples
from necf_jax.evaluation.sources import Variant
from necf_jax.extraction.stores import Content, Shape, frame_of
from necf_jax.matching.geometry import Box, centre, in_proportion, resampled
from necf_jax.matching.matrix import standardised
from necf_jax.ops.blocks import LUMINANCE_CELL
from necf_jax.photos.photo import central_window
from necf_jax.runtime.hosts import gather
from necf_jax.storage import Place

MOST_TRIED, MOST_REFERENCES = 16, 4  # Photos of one size, and for each of them.
CROP_Z_SCORE, DECISIVE = 3.0, 8.0


class Resampling(NamedTuple):
    """The new shape of a fingerprint, and the part of the old one that this covers."""

    shape: Shape
    box: Box

    @classmethod
    def to_sensor(cls, photo: Shape, sensor: Shape, crop: int | None) -> "Resampling":
        """For a photo that is the whole frame resized. `crop` is taken from both."""
        old, new = (central_window(size, (crop, crop) if crop else size) for size in (photo, sensor))
        shape, scale = (crop, crop) if crop else sensor, np.divide(photo, sensor)
        corner = scale * [side.start for side in new] - [side.start for side in old]
        return cls(shape, Box(*corner, *(scale * shape)))

    def apply(self, old: Content) -> Content:
        values, cells = resampled(old.values, *self), old.cells
        if cells is not None:
            grid = self.shape[0] // LUMINANCE_CELL, self.shape[1] // LUMINANCE_CELL
            box = Box(*np.divide(self.box, LUMINANCE_CELL))
            planes = [
                resampled(x, grid, box) if x.size and all(grid) else np.zeros(grid)
                for x in cells.astype("f4")
            ]
            cells = np.clip(planes, 0, 1).astype(np.float16)
        return Content(values, cells, old.digests)


Resamplings = dict[int, Resampling]
"""By the fingerprints' index in `Variant.stored`."""


def find_resized(variant: Variant) -> tuple[Resamplings, list[str]]:
    """The fingerprints to bring to their camera's usual size, and notes on them. Every host makes this call.

    A photo in that size's proportions counts as resized, unless those of its size match as central crops.
    """
    stored, sides = variant.stored, variant.sides
    frames = {
        place: frame
        for place, (store, sample) in enumerate(stored)
        if store is not variant.registered and (frame := frame_of(store, sample))
    }
    by_camera: dict[str, list[int]] = defaultdict(list)
    for place in frames:
        by_camera[stored[place][1].camera].append(place)
    by_size: dict[tuple[Shape, Shape], dict[int, list[int]]] = defaultdict(dict)
    for places in by_camera.values():
        references = [place for place in places if stored[place][0] is sides[0]]
        counts = Counter(_landscape(frames[place]) for place in references)
        usual = max(counts, key=lambda size: (counts[size], size), default=None)
        for place in places:
            if usual and (size := _landscape(frames[place])) != usual:
                sensor = usual if size == frames[place] else usual[::-1]
                by_size[frames[place], sensor][place] = [p for p in references if frames[p] == sensor]

    found, unsure = Resamplings(), list[int]()
    is_whole = not any(store.index.setting("half") or store.index.blocks for store in sides)
    for (size, sensor), partners in by_size.items():
        resampling = Resampling.to_sensor(size, sensor, variant.queries.index.setting("crop"))
        if not (is_whole and in_proportion(size, sensor)):
            unsure += partners
        elif not _are_crops(variant, resampling, partners):
            found |= dict.fromkeys(partners, resampling)
    fates = (
        (found, "taken as resized copies and brought to its grid"),
        (unsure, "compared by their centres. If they were resized, they score at chance"),
    )
    return found, [
        f"Photos of another size than their camera's {examples(stored, places)}, are {fate}."
        for places, fate in fates
        if places
    ]


def with_resamplings(variant: Variant, resamplings: Resamplings, scratch: Place) -> Variant:
    return variant.changed({place: one.apply for place, one in resamplings.items()}, scratch)


def _landscape(shape: Shape) -> Shape:
    return min(shape), max(shape)


def _are_crops(variant: Variant, resampling: Resampling, partners: Mapping[int, Sequence[int]]) -> bool:
    """Whether some of the photos clearly match their partners better by their centres than resampled."""
    stored, places = variant.stored, [place for place in partners if partners[place]]
    total, centred, resized = np.zeros(2), 0.0, 0.0
    for count, place in enumerate(places[:: len(places) // MOST_TRIED + 1], 1):
        x = standardised(stored[place])
        reference = np.sum([standardised(stored[other]) for other in partners[place][:MOST_REFERENCES]], 0)
        common = tuple(np.minimum(x.shape, reference.shape))
        pairs = (centre(x, common), centre(reference, common)), (resampled(x, *resampling), reference)
        total += [float(ops.ncc(a, b)) * math.sqrt(a.size) for a, b in pairs]
        centred, resized = gather((total / math.sqrt(count)).tolist())[0]
        if max(centred, resized) > DECISIVE:
            break
    return centred > max(resized, CROP_Z_SCORE)
