"""The ways in which a photo can lie on a sensor, and each one's part of the false-accept rate."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from necf_jax.extraction.extractor import Settings
from necf_jax.photos.photo import crop_start

Shape = tuple[int, int]

LEAST_OVERLAP = 32
LEAST_SCALE, MOST_SCALE = 1 / 8, 4
LEAST_ZOOMED_SIDE = 0.4
"""The smallest share of a frame's side that a photo is searched for if it was both cropped and resized."""

FORMATS, SENSOR_FORMATS, WIDEST = (1, 4 / 3, 3 / 2, 16 / 9, 2, 19.5 / 9, 20 / 9), (4 / 3, 3 / 2), 2.25
IN_PROPORTION = 0.03
ROUNDING = 4  # Pixels of the photo that a resizer may have cut from one edge.

# How likely each way is, against the others that are possible.
WHOLE, CENTRED, CROPPED, RARE = 24.0, 4.0, 2.0, 1.0
BY_TURNS, MIRRORED = (8.0, 4.0, 1.5, 4.0), 0.25


class Orientation(NamedTuple):
    """What brings a photo back to how the sensor saw it: mirroring, then quarter turns anticlockwise."""

    turns: int = 0
    mirrored: bool = False

    def apply(self, x: np.ndarray) -> np.ndarray:
        return np.rot90(x[:, ::-1] if self.mirrored else x, self.turns)

    def undo(self, x: np.ndarray) -> np.ndarray:
        x = np.rot90(x, -self.turns)
        return x[:, ::-1] if self.mirrored else x

    def shape(self, shape: Shape) -> Shape:
        return shape[::-1] if self.turns % 2 else shape

    @property
    def weight(self) -> float:
        return MIRRORED if self.mirrored else BY_TURNS[self.turns]


AS_STORED = Orientation()
ORIENTATIONS = [Orientation(turns, mirrored) for mirrored in (False, True) for turns in range(4)]


class Box(NamedTuple):
    """A rectangle in the sensor's pixels. It may reach past the enrolled frame."""

    top: float
    left: float
    height: float
    width: float

    @classmethod
    def centred(cls, sensor: Shape, height: float, width: float) -> "Box":
        return cls((sensor[0] - height) / 2, (sensor[1] - width) / 2, height, width)


class Placement(NamedTuple):
    """One way in which the photo may lie on a sensor."""

    orientation: Orientation
    box: Box | None
    """What the photo covers, unless it is the whole frame pixel for pixel."""
    trials: float
    """The inverse of its part of the camera's false-accept rate."""


def fitting_turns(shape: Shape, sensor: Shape) -> list[int]:
    """The quarter turns that give a photo of this shape the sensor's."""
    return [turns for turns in range(4) if Orientation(turns).shape(shape) == sensor]


def window_of(sensor: Shape, settings: Settings) -> tuple[Shape, Shape]:
    """The corner and size of the part of the sensor that is enrolled."""
    if not (crop := settings.crop):
        return (0, 0), sensor
    return (crop_start(sensor[0], crop), crop_start(sensor[1], crop)), (crop, crop)


@dataclass(frozen=True)
class PlacementSet:
    """All the ways for a photo of one shape and a sensor of one size. Their parts of the rate add up to 1.

    The parts depend on the two sizes alone, and not on how far a search goes. So a photo that matches in a
    quick search has the same threshold in a thorough one.
    """

    sensor: Shape
    aligned: list[Placement]
    framed: list[Placement]
    """The whole frame resized, or its centre in other proportions."""
    cropped: dict[Orientation, float]
    """The trials of a search over all offsets."""
    zoomed: dict[Orientation, float]
    """The trials of a search over all offsets and sizes."""

    def __bool__(self) -> bool:
        return bool(self.aligned or self.framed or self.cropped or self.zoomed)

    @classmethod
    def of(
        cls, shape: Shape, sensor: Shape, settings: Settings, aligned_only: bool = False
    ) -> "PlacementSet":
        window = min(window_of(sensor, settings)[1])
        least = max(LEAST_SCALE, LEAST_OVERLAP / window)
        aligned = [one for one in ORIENTATIONS if one.shape(shape) == sensor]
        free = [] if aligned_only or min(*shape, window) < LEAST_OVERLAP else ORIENTATIONS
        framed = [
            (one, box, weight)
            for one in ([] if aligned else free)
            for box, weight in _framings(one.shape(shape), sensor)
            if least <= math.sqrt(math.prod(shape) / (box.height * box.width)) <= MOST_SCALE
        ]
        cropped = [one for one in ([] if aligned else free) if _is_part(one.shape(shape), sensor)]
        zoomed = [one for one in free if least <= least_scale(one.shape(shape), sensor) <= MOST_SCALE]

        def weights(orientations: Sequence[Orientation], weight: float) -> dict[Orientation, float]:
            return {one: weight * one.weight / sum(x.weight for x in orientations) for one in orientations}

        whole, crops, zooms = weights(aligned, WHOLE), weights(cropped, CROPPED), weights(zoomed, RARE)
        turning = weights(list({one: None for one, _, _ in framed}), 1)
        frames = [(one, box, weight * turning[one]) for one, box, weight in framed]
        total = sum(sum(each.values()) for each in (whole, crops, zooms)) + sum(w for _, _, w in frames)
        boxes = math.prod(math.comb(length + 1, 2) for length in sensor)  # All that lie on whole pixels.
        return cls(
            sensor,
            [Placement(one, None, total / weight) for one, weight in whole.items()],
            [Placement(one, box, total / weight) for one, box, weight in frames],
            {one: _offset_count(one.shape(shape), sensor) * total / w for one, w in crops.items()},
            {one: boxes * total / weight for one, weight in zooms.items()},
        )


def least_scale(shape: Shape, sensor: Shape) -> float:
    """The photo's size over the sensor's, if it shows as much of the frame as its proportions allow."""
    return max(shape[0] / sensor[0], shape[1] / sensor[1])


def in_proportion(shape: Shape, other: tuple[float, float]) -> bool:
    """Whether the two have the same proportions, either way up, but for rounding."""
    return abs(math.log(max(shape) / min(shape) * min(other) / max(other))) < IN_PROPORTION


def offsets(extent: int, length: int) -> range:
    """Where a crop may begin along one side: the shorter of the two lies within the longer."""
    return range(min(length - extent, 0), max(length - extent, 0) + 1)


def _offset_count(shape: Shape, sensor: Shape) -> int:
    return math.prod(map(len, map(offsets, shape, sensor)))


def _is_part(shape: Shape, sensor: Shape) -> bool:
    """A crop of the frame, or a frame of which the enrolled one is a band."""
    inside = shape[0] <= sensor[0] and shape[1] <= sensor[1]
    return inside or shape[0] == sensor[0] or shape[1] == sensor[1]


def _largest(aspect: float, height: float, width: float) -> tuple[float, float]:
    """The largest rectangle with this width over height that fits within another."""
    return min(height, width / aspect), min(width, height * aspect)


def _framings(shape: Shape, sensor: Shape) -> list[tuple[Box, float]]:
    """The boxes that need no search, with their weights. Boxes within a quarter of a pixel count as one."""
    aspect, enrolled = shape[1] / shape[0], sensor[1] / sensor[0]
    if (aspect - 1) * (enrolled - 1) < 0 or max(aspect, 1 / aspect) > WIDEST:
        return []
    found: list[tuple[Box, float]] = []
    for box, weight in _all_framings(shape, sensor):
        if all(np.abs(np.subtract(box, other)).max() * shape[0] / box.height > 0.25 for other, _ in found):
            found.append((box, weight))
    return found


def _all_framings(shape: Shape, sensor: Shape) -> Iterator[tuple[Box, float]]:
    aspect, enrolled, alike = shape[1] / shape[0], sensor[1] / sensor[0], in_proportion(shape, sensor)
    yield Box(0, 0, *sensor), WHOLE if alike else RARE
    centred = Box.centred(sensor, *_largest(aspect, *sensor))
    yield centred, CENTRED if alike else WHOLE
    if 2 * max(centred.top, centred.left) * shape[0] / centred.height <= ROUNDING:
        yield centred._replace(top=0, left=0), RARE
        yield centred._replace(top=2 * centred.top, left=2 * centred.left), RARE
    # A camera cuts each of its formats from the centre of a sensor that may be larger than the enrolled one.
    if not alike and all(any(in_proportion(x, (1, form)) for form in FORMATS) for x in (shape, sensor)):
        for form in SENSOR_FORMATS:
            native = form if aspect * enrolled >= 1 else 1 / form
            full = max(sensor[0], sensor[1] / native), max(sensor[1], sensor[0] * native)
            yield Box.centred(sensor, *_largest(aspect, *full)), CENTRED
