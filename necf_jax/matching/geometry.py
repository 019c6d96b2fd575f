"""Where a photo lies on a sensor, and resampling its fingerprint and a reference onto one grid.

A reference is the fingerprint that stands for a camera. It covers the whole frame, or its central crop.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32
from PIL import Image
from scipy import fft

from necf_jax.extraction.extractor import Settings
from necf_jax.extraction.stores import Content, Shape
from necf_jax.ops.warps import BLOCK, UNWARPED_SHARE, Warp
from necf_jax.photos.photo import LARGE_PIXELS, Photo, central_window, half_rows, mirrored, turned
from necf_jax.runtime.threads import core_count, in_bands

Fingerprint = Float32[np.ndarray, "h w"]

LEAST_OVERLAP = 32  # Pixels a side.
LEAST_SCALE, MOST_SCALE = 1 / 8, 4
LEAST_ZOOMED_SIDE = 0.4
"""The smallest share of a frame's side that a photo is searched for if it was both cropped and resized."""

# Aspect ratios: those that cameras save, those of sensors, and the widest that is tried without a search.
FORMATS, SENSOR_FORMATS, WIDEST = (1, 4 / 3, 3 / 2, 16 / 9, 2, 19.5 / 9, 20 / 9), (4 / 3, 3 / 2), 2.25
IN_PROPORTION = 0.03  # The largest difference between the logs of two aspect ratios that count as equal.
ROUNDING = 4  # Pixels of the photo that a resizer may have cut from one edge.

# Relative priors of the kinds of placement, and of the orientations. They divide the false-accept rate.
WHOLE, CENTRED, CROPPED, RARE = 24.0, 4.0, 2.0, 1.0
TURN_WEIGHTS, MIRRORED_WEIGHT = (8.0, 4.0, 1.5, 4.0), 0.25

CLIP = 4.0  # Deviations. In a search over many shifts, two strong edges that cross would give the best one.

BAND = 2048
"""How many of a fingerprint's lowest frequencies, along its longer side, a coarse search may use."""


class Orientation(NamedTuple):
    """Mirroring, then quarter turns anticlockwise: what brings a photo back to how the sensor saw it."""

    turns: int = 0
    mirrored: bool = False

    def apply(self, x: np.ndarray) -> np.ndarray:
        return np.rot90(x[:, ::-1] if self.mirrored else x, self.turns)

    def undo(self, x: np.ndarray) -> np.ndarray:
        x = np.rot90(x, -self.turns)
        return x[:, ::-1] if self.mirrored else x

    def apply_to_photo(self, photo: Photo) -> Photo:
        return turned(mirrored(photo) if self.mirrored else photo, self.turns)

    def shape(self, shape: Shape) -> Shape:
        return shape[::-1] if self.turns % 2 else shape

    def flipped(self, rows: bool, columns: bool) -> "Orientation":
        """This orientation, followed by reversing the order of the rows, the columns, both or neither."""
        turns = self.turns if rows == columns else -self.turns
        return Orientation((2 * rows + turns) % 4, self.mirrored ^ rows ^ columns)

    @property
    def weight(self) -> float:
        return MIRRORED_WEIGHT if self.mirrored else TURN_WEIGHTS[self.turns]


AS_STORED = Orientation()
ORIENTATIONS = [Orientation(turns, mirror) for mirror in (False, True) for turns in range(4)]


class Alignment(NamedTuple):
    """Quarter turns anticlockwise, then the shift of a few pixels that a turned central crop needs."""

    turns: int = 0
    down: int = 0
    across: int = 0

    def apply(self, x: Fingerprint) -> Fingerprint:
        """The shift wraps round. A constant filling would make all turned fingerprints of bits agree."""
        return np.roll(Orientation(self.turns).apply(x), (self.down, self.across), (0, 1))

    def apply_to_content(self, old: Content) -> Content:
        cells = None if old.cells is None else np.rot90(old.cells, self.turns, (1, 2))
        return Content(self.apply(old.values), cells, old.digests)


def fitting_turns(shape: Shape, sensor: Shape) -> list[int]:
    """The quarter turns that give a photo of this shape the sensor's."""
    return [turns for turns in range(4) if Orientation(turns).shape(shape) == sensor]


def centre(x: Fingerprint, shape: tuple[int, ...]) -> Fingerprint:
    return x[central_window(x.shape, shape)]


class Box(NamedTuple):
    """A rectangle in the sensor's pixels. It may reach past the reference's frame."""

    top: float
    left: float
    height: float
    width: float

    @classmethod
    def centred(cls, sensor: Shape, height: float, width: float) -> "Box":
        return cls((sensor[0] - height) / 2, (sensor[1] - width) / 2, height, width)


class Placement(NamedTuple):
    """One hypothesis on how a photo lies on a sensor."""

    orientation: Orientation
    box: Box | None
    """What the photo covers, unless it is the whole frame pixel for pixel."""
    trials: float
    """Bonferroni factor: divide the camera's false-accept rate by this."""
    warp: Warp | None = None
    """How the phone moved the pattern, in the sensor's pixels and orientation."""


@dataclass(frozen=True)
class PlacementSet:
    """Every placement of a photo of one shape on a sensor of one size. Their 1 / `trials` add up to 1.

    `trials` does not depend on how far a search goes. So a photo that matches in a quick search has the same
    threshold in a thorough one.
    """

    sensor: Shape
    aligned: list[Placement]
    resized: list[Placement]
    """The whole frame resized, or its centre in other proportions or under a digital zoom."""
    cropped: dict[Orientation, float]
    """A crop at the sensor's scale: by orientation, the `trials` of each offset."""
    zoomed: dict[Orientation, float]
    """A crop that was then resized: by orientation, the `trials` of each offset and size."""
    warped: list[Placement]
    """The likeliest of `aligned` and `resized`, each with the `trials` that it shares with all its warps."""

    def __bool__(self) -> bool:
        return bool(self.aligned or self.resized or self.cropped or self.zoomed)

    @classmethod
    def of(
        cls,
        shape: Shape,
        sensor: Shape,
        settings: Settings,
        aligned_only: bool = False,
        *,
        zoom: float = 1,
        warps: bool = False,
    ) -> "PlacementSet":
        """`zoom` is the ratio of digital zoom that the photo states."""
        window = min(_reference_shape(sensor, settings))
        least = max(LEAST_SCALE, LEAST_OVERLAP / window)
        aligned = [one for one in ORIENTATIONS if one.shape(shape) == sensor]
        free = [] if aligned_only or min(*shape, window) < LEAST_OVERLAP else ORIENTATIONS
        resized = [
            (one, box, weight)
            for one in ([] if aligned else free)
            for box, weight in _resized_boxes(one.shape(shape), sensor)
            if least <= math.sqrt(math.prod(shape) / (box.height * box.width)) <= MOST_SCALE
        ]
        likeliest = [(one, box) for one, box, weight in resized if weight == WHOLE]
        for one in free:
            if box := _zoomed_box(one.shape(shape), sensor, zoom):
                resized.append((one, box, WHOLE))
                likeliest.append((one, box))
        cropped = [one for one in ([] if aligned else free) if _is_part(one.shape(shape), sensor)]
        zoomed = [one for one in free if least <= least_scale(one.shape(shape), sensor) <= MOST_SCALE]

        def weights(orientations: Sequence[Orientation], weight: float) -> dict[Orientation, float]:
            return {one: weight * one.weight / sum(x.weight for x in orientations) for one in orientations}

        whole, crops, zooms = weights(aligned, WHOLE), weights(cropped, CROPPED), weights(zoomed, RARE)
        turning = weights(list({one: None for one, _, _ in resized}), 1)
        boxed = [(one, box, weight * turning[one]) for one, box, weight in resized]
        total = sum(sum(each.values()) for each in (whole, crops, zooms)) + sum(w for _, _, w in boxed)
        boxes = math.prod(math.comb(length + 1, 2) for length in sensor)  # All that lie on whole pixels.
        every = [Placement(one, None, total / weight) for one, weight in whole.items()]
        every += [Placement(one, box, total / weight) for one, box, weight in boxed]
        upright = [x for x in every if warps and not aligned_only and not x.orientation.mirrored]
        warped = [x for x in upright if x.box is None or x[:2] in likeliest]
        every = [x._replace(trials=x.trials / UNWARPED_SHARE) if x in warped else x for x in every]
        return cls(
            sensor,
            every[: len(whole)],
            every[len(whole) :],
            {one: _offset_count(one.shape(shape), sensor) * total / w for one, w in crops.items()},
            {one: boxes * total / weight for one, weight in zooms.items()},
            warped,
        )


def least_scale(shape: Shape, sensor: Shape) -> float:
    """The photo's size over the sensor's, if it shows as much of the frame as its proportions allow."""
    return max(shape[0] / sensor[0], shape[1] / sensor[1])


def in_proportion(shape: Shape, other: tuple[float, float]) -> bool:
    """Whether the two have the same proportions, either way up, but for rounding."""
    return abs(math.log(max(shape) / min(shape) * min(other) / max(other))) < IN_PROPORTION


def crop_offsets(extent: int, length: int) -> range:
    """Where a crop may begin along one side: the shorter of the two lies within the longer."""
    return range(min(length - extent, 0), max(length - extent, 0) + 1)


def _offset_count(shape: Shape, sensor: Shape) -> int:
    return math.prod(map(len, map(crop_offsets, shape, sensor)))


def _is_part(shape: Shape, sensor: Shape) -> bool:
    """Whether the photo can be a crop of the frame, or the frame a full-width or full-height crop of it."""
    inside = shape[0] <= sensor[0] and shape[1] <= sensor[1]
    return inside or shape[0] == sensor[0] or shape[1] == sensor[1]


def _resized_boxes(shape: Shape, sensor: Shape) -> list[tuple[Box, float]]:
    """The likely boxes of a resized photo, with their priors. Those within a quarter of a pixel are one."""
    aspect, sensor_aspect = shape[1] / shape[0], sensor[1] / sensor[0]
    if (aspect - 1) * (sensor_aspect - 1) < 0 or max(aspect, 1 / aspect) > WIDEST:
        return []
    found: list[tuple[Box, float]] = []
    for box, weight in _all_resized_boxes(shape, sensor):
        if all(np.abs(np.subtract(box, other)).max() * shape[0] / box.height > 0.25 for other, _ in found):
            found.append((box, weight))
    return found


def _all_resized_boxes(shape: Shape, sensor: Shape) -> Iterator[tuple[Box, float]]:
    aspect, sensor_aspect, alike = shape[1] / shape[0], sensor[1] / sensor[0], in_proportion(shape, sensor)
    yield Box(0, 0, *sensor), WHOLE if alike else RARE
    centred = Box.centred(sensor, *_largest(aspect, *sensor))
    yield centred, CENTRED if alike else WHOLE
    if 2 * max(centred.top, centred.left) * shape[0] / centred.height <= ROUNDING:
        yield centred._replace(top=0, left=0), RARE
        yield centred._replace(top=2 * centred.top, left=2 * centred.left), RARE
    # A camera cuts each of its formats from the centre of a sensor that may be larger than `sensor`.
    if not alike and all(any(in_proportion(x, (1, form)) for form in FORMATS) for x in (shape, sensor)):
        for form in SENSOR_FORMATS:
            native = form if aspect * sensor_aspect >= 1 else 1 / form
            full = max(sensor[0], sensor[1] / native), max(sensor[1], sensor[0] * native)
            yield Box.centred(sensor, *_largest(aspect, *full)), CENTRED


def _zoomed_box(shape: Shape, sensor: Shape, zoom: float) -> Box | None:
    """The centre that a camera enlarges to a photo of one of its formats, if there is such a zoom."""
    aspect = shape[1] / shape[0]
    if zoom <= 1 or (aspect - 1) * (sensor[1] - sensor[0]) < 0:
        return None
    size = [side / zoom for side in _largest(aspect, *sensor)]
    return Box.centred(sensor, *size) if min(size) >= LEAST_OVERLAP else None


def _largest(aspect: float, height: float, width: float) -> tuple[float, float]:
    """The largest rectangle with this width over height that fits within another."""
    return min(height, width / aspect), min(width, height * aspect)


class OnSensor(NamedTuple):
    """A reference on the sensor's own grid, with the row and column of its corner."""

    values: np.ndarray
    """With zeros in the other half's rows, if the reference has only half the rows."""
    corner: Shape

    @classmethod
    def of(cls, fingerprint: np.ndarray, sensor: Shape, settings: Settings) -> "OnSensor":
        """A central crop begins on an even pixel, so it is padded with zeros to equal margins."""
        top, left, height, width = map(int, extent_of(sensor, settings))
        if fingerprint.shape == (height, width):
            return cls(fingerprint, (top, left))
        size = _reference_shape(sensor, settings)
        rows = half_rows(size[0], settings.half, settings.split) if settings.half else slice(size[0])
        values = np.zeros((height, width), np.float32)
        values[rows, : size[1]] = fingerprint
        return cls(values, (top, left))


def extent_of(sensor: Shape, settings: Settings) -> Box:
    """The part of the sensor that `OnSensor.values` covers."""
    top, left = (side.start for side in central_window(sensor, _reference_shape(sensor, settings)))
    return Box(top, left, sensor[0] - 2 * top, sensor[1] - 2 * left)


def _reference_shape(sensor: Shape, settings: Settings) -> Shape:
    return (settings.crop, settings.crop) if settings.crop else sensor


def can_warp(sensor: Shape, kind: str, settings: Settings) -> bool:
    """Whether warps are searched for. No phone resamples its RAW, and half of the rows cannot be."""
    shape = _reference_shape(sensor, settings)
    fits = min(shape) >= 2 * BLOCK and math.prod(shape) < LARGE_PIXELS
    return fits and kind == "processed" and not settings.half


def unwarped(x: np.ndarray, warp: Warp | None) -> np.ndarray:
    """Resample `x` so that its pattern is back in its place. What comes from outside it is zero."""
    if warp is None:
        return x
    matrix = np.array([[1 + warp.scale, -warp.rotation], [warp.rotation, 1 + warp.scale]])
    middle = np.array(x.shape[::-1]) / 2
    offset = middle - matrix @ middle + (warp.across, warp.down)
    image = Image.fromarray(np.ascontiguousarray(x, np.float32))

    def band(rows: slice) -> np.ndarray:
        affine = np.column_stack([matrix, offset + matrix[:, 1] * rows.start]).ravel().tolist()
        size = x.shape[1], rows.stop - rows.start
        return np.asarray(image.transform(size, Image.Transform.AFFINE, affine, Image.Resampling.BICUBIC))

    return np.vstack(in_bands(band, x.shape))


def overlap(
    photo: np.ndarray, box: Box, on_sensor: OnSensor
) -> tuple[np.ndarray, np.ndarray, tuple[slice, slice]]:
    """The overlapping parts of the photo's fingerprint and the reference, and the slices of the first.

    `photo` is in the sensor's orientation, and covers `box`. The parts are on the coarser of the two grids.
    """
    origin, size = np.subtract(box[:2], on_sensor.corner), np.array(on_sensor.values.shape)
    if math.prod(photo.shape) > 1.01 * box.height * box.width:
        photo = resampled(photo, scaled(box[2:], 1))
    step = np.divide(box[2:], photo.shape)
    start = np.maximum(np.ceil(-origin / step - 1e-6), 0).astype(int)
    stop = np.maximum(np.minimum(np.floor((size - origin) / step + 1e-6), photo.shape), start).astype(int)
    where = slice(start[0], stop[0]), slice(start[1], stop[1])
    part, first = photo[where], origin + start * step
    if not part.size or (np.all(step == 1) and np.all(first % 1 == 0)):
        top, left = first.astype(int)
        return part, on_sensor.values[top : top + part.shape[0], left : left + part.shape[1]], where
    under = Box(*np.maximum(first, 0), *np.minimum((stop - start) * step, size - np.maximum(first, 0)))
    return part, resampled(on_sensor.values, (part.shape[0], part.shape[1]), under), where


def resampled(x: np.ndarray, shape: Shape, box: Box | None = None) -> np.ndarray:
    """A box of `x`, in its own pixels, at another size. What lies outside `x` is zero."""
    top, left, height, width = box or Box(0, 0, *x.shape)
    starts, stops = (top, left), (top + height, left + width)
    padding = [
        (max(math.ceil(-start), 0), max(math.ceil(stop - length), 0))
        for start, stop, length in zip(starts, stops, x.shape, strict=True)
    ]
    if np.any(padding):
        x, top, left = np.pad(x, padding), top + padding[0][0], left + padding[1][0]
    edges = left, top, min(left + width, x.shape[1]), min(top + height, x.shape[0])
    if x.size < LARGE_PIXELS:
        return _resized(x, shape, edges)

    def across(rows: slice) -> np.ndarray:
        """Pillow too resizes the rows first, but it would copy the whole image."""
        count = rows.stop - rows.start
        return _resized(x[rows], (count, shape[1]), (edges[0], 0, edges[2], count))

    return _resized(np.vstack(in_bands(across, x.shape)), shape, (0, edges[1], shape[1], edges[3]))


def resampled_to(x: np.ndarray, box: Box, extent: Box, shape: Shape) -> np.ndarray:
    """`x`, which covers `box` of the sensor, on a grid of that `shape` over `extent`."""
    # Zeros round a zoomed photo, at its own scale, could fill the memory.
    if len(x) > (enough := scaled(box[2:], 2 * shape[0] / extent.height))[0]:
        x = resampled(x, enough)
    scale = np.divide(x.shape, box[2:])
    return resampled(
        x, shape, Box(*np.subtract(extent[:2], box[:2]) * scale, *np.multiply(extent[2:], scale))
    )


def _resized(x: np.ndarray, shape: Shape, edges: tuple[float, float, float, float]) -> np.ndarray:
    return np.asarray(Image.fromarray(x).resize(shape[::-1], Image.Resampling.LANCZOS, edges))


def in_row_order(x: np.ndarray) -> np.ndarray:
    """A turned view as a copy, which is quicker to read, unless it is large."""
    return np.ascontiguousarray(x) if x.size < LARGE_PIXELS else x


def deviation_of(x: np.ndarray) -> np.float32:
    """The root of the mean square, and never 0."""
    return np.float32(np.sqrt(np.vecdot(x, x).sum() / x.size) + 1e-30)


def clipped(x: np.ndarray, deviation: np.float32 | None = None) -> np.ndarray:
    """Scale `x` to a deviation of about 1, and clip the values that lie far above that."""
    values = x / (deviation or deviation_of(x))
    return np.asarray(np.clip(values, -CLIP, CLIP, out=values))


def scaled(shape: tuple[float, ...], factor: float) -> Shape:
    return max(round(shape[0] * factor), 1), max(round(shape[1] * factor), 1)


def canvas_length(length: int) -> int:
    """Round up to one of six lengths an octave, each quick to transform."""
    step = 1 << max(length.bit_length() - 4, 0)
    return step * next(count for count in (8, 9, 10, 12, 14, 15, 16) if count * step >= length)


def band_shape(shape: tuple[float, ...]) -> Shape:
    return scaled(shape, min(BAND / max(shape), 1))


def cosines(x: np.ndarray, shape: Shape) -> np.ndarray:
    """The lowest frequencies of the cosine transform, with zeros for those that `x` is too small to have.

    Resizing an image leaves these as they are, and mirroring it changes the signs of the odd ones.
    """
    across = in_bands(lambda rows: fft.dct(x[rows], norm="ortho")[:, : shape[1]].copy(), x.shape)
    found = fft.dct(np.vstack(across), axis=0, norm="ortho", overwrite_x=True, workers=core_count())
    return cut_or_padded(found, shape)


def from_cosines(band: np.ndarray, shape: Shape) -> np.ndarray:
    """Invert `cosines`, to an image of a `shape` no larger than the band's."""
    return np.asarray(fft.idctn(band[: shape[0], : shape[1]], norm="ortho", workers=core_count()))


def cut_or_padded(band: np.ndarray, shape: Shape) -> np.ndarray:
    found = band[: shape[0], : shape[1]]
    return np.pad(found, [(0, want - have) for want, have in zip(shape, found.shape, strict=True)])
