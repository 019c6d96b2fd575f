"""Matching a photo that is not the size of a camera's frame: as a crop of it, or as a resized copy."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from PIL import Image
from scipy.fft import next_fast_len

from necf_jax import ops
from necf_jax.extraction.extractor import Settings
from necf_jax.gallery.decision import Comparison, peak_scores
from necf_jax.gallery.query import Query
from necf_jax.gallery.store import Reference
from necf_jax.ops.correlation import cross_correlation, standardised_on
from necf_jax.photos.photo import crop_start, half_rows

LEAST_OVERLAP = 32
LEAST_SCALE, MOST_SCALE = 1 / 8, 4

Shape = tuple[int, int]


@dataclass(frozen=True)
class Placement:
    """A way that a photo could have come from a sensor's frame."""

    turns: int
    resized: bool


def placements(shape: Shape, sensor: Shape, settings: Settings) -> list[Placement]:
    """All the ways, for a photo that is not a whole frame. With none, its size cannot match."""
    found, window = [], min(_window(sensor, settings)[1])
    for turns in range(4):
        height, width = shape[::-1] if turns % 2 else shape
        if min(height, width, window) < LEAST_OVERLAP:
            continue
        if height <= sensor[0] and width <= sensor[1]:
            found.append(Placement(turns, resized=False))
        scale = (height + width) / sum(sensor)
        in_proportion = abs(height - scale * sensor[0]) < 1  # Each side was rounded to whole pixels.
        if in_proportion and max(LEAST_SCALE, LEAST_OVERLAP / window) <= scale <= MOST_SCALE:
            found.append(Placement(turns, resized=True))
    return found


def compare_altered(query: Query, reference: Reference) -> Iterator[Comparison]:
    """One comparison for each placement. Blocks are not filtered, since the two grids differ."""
    camera = reference.camera
    ways = placements(query.photo.full_shape, camera.sensor, query.settings)
    corner, size = _window(camera.sensor, query.settings)
    enrolled, rows = _in_sensor_rows(reference.fingerprint, size, query.settings)
    for way in ways:
        fingerprint = np.rot90(query.whole, way.turns)
        if way.resized:  # Resampling can widen a true peak, so its width is not judged.
            a, b = _resized(fingerprint, enrolled, corner, camera.sensor)
            scale = sum(fingerprint.shape) / sum(camera.sensor)
            yield Comparison(
                camera.name,
                float(ops.ncc(a, b)),
                float(ops.pce(a, b)),
                a.size,
                len(ways),
                way.turns,
                scale=scale,
            )
            continue
        tops, lefts = map(_offsets, fingerprint.shape, camera.sensor, corner, size)
        top, left = best_offset(enrolled, fingerprint, tops, lefts)
        a, b = _overlap(fingerprint, enrolled, rows, top, left)
        canvas = tuple(map(min, fingerprint.shape, reference.fingerprint.shape))
        pce, sharp = peak_scores(a, b, raw=query.photo.kind == camera.kind == "raw", canvas=canvas)
        trials, offset = len(tops) * len(lefts) * len(ways), (top + corner[0], left + corner[1])
        yield Comparison(
            camera.name, float(ops.ncc(a, b)), pce, a.size, trials, way.turns, offset, sharp_pce=sharp
        )


def _window(sensor: Shape, settings: Settings) -> tuple[Shape, Shape]:
    """The corner and size of the part of the sensor that is enrolled."""
    if not (crop := settings.crop):
        return (0, 0), sensor
    return (crop_start(sensor[0], crop), crop_start(sensor[1], crop)), (crop, crop)


def _in_sensor_rows(
    fingerprint: np.ndarray, size: Shape, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """The fingerprint with zeros for the rows of the other half, and the rows that it does have."""
    if not settings.half:
        return fingerprint, np.arange(size[0])
    rows, spread = half_rows(size[0], settings.half, settings.split), np.zeros(size, np.float32)
    spread[rows] = fingerprint
    return spread, rows


def _offsets(extent: int, sensor: int, corner: int, size: int) -> range:
    """From the window's corner: inside the sensor, and overlapping the window enough to score."""
    first = max(-corner, LEAST_OVERLAP - extent)
    return range(first, min(sensor - extent - corner, size - LEAST_OVERLAP) + 1)


def _overlap(
    fingerprint: np.ndarray, enrolled: np.ndarray, rows: np.ndarray, top: int, left: int
) -> tuple[np.ndarray, np.ndarray]:
    rows = rows[(rows >= top) & (rows < top + fingerprint.shape[0])]
    start, stop = max(left, 0), min(left + fingerprint.shape[1], enrolled.shape[1])
    return fingerprint[rows - top, start - left : stop - left], enrolled[rows, start:stop]


def _resized(
    fingerprint: np.ndarray, enrolled: np.ndarray, corner: Shape, sensor: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """The photo's pixels that lie wholly in the window, and the window resampled onto them."""
    scale, size = np.divide(fingerprint.shape, sensor), np.array(enrolled.shape)
    origin = np.array(corner)
    start = np.ceil(origin * scale - 1e-6).astype(int)
    stop = np.floor((origin + size) * scale + 1e-6).astype(int)
    (top, left), (bottom, right) = (np.clip(edge / scale - origin, 0, size) for edge in (start, stop))
    height, width = map(int, stop - start)
    image = Image.fromarray(enrolled).resize(
        (width, height), Image.Resampling.LANCZOS, (left, top, right, bottom)
    )
    return fingerprint[start[0] : stop[0], start[1] : stop[1]], np.asarray(image)


@jax.jit
def _deviates(reference: Float[Array, "h w"], query: Float[Array, "h w"]) -> Float[Array, "h w"]:
    """Each correlation over the root of Σ a²b², its deviation for the pixels that overlap at that shift."""
    variance = cross_correlation(jnp.square(reference), jnp.square(query))
    return cross_correlation(reference, query) * jax.lax.rsqrt(
        jnp.maximum(variance, 1e-4 * variance.max()) + 1e-30
    )


def best_offset(
    reference: Float[np.ndarray, "h w"], query: Float[np.ndarray, "height width"], tops: range, lefts: range
) -> tuple[int, int]:
    """Where in `reference` the corner of `query` fits best, among these rows and columns only.

    They may be negative, or put part of the query past the far edge, as long as some of it overlaps.
    """
    spans, shifts, canvas = [], [], []
    for offsets, length, extent in zip((tops, lefts), reference.shape, query.shape, strict=True):
        start, stop = max(0, -offsets[-1]), min(extent, length - offsets[0])  # The rest never overlaps.
        size = next_fast_len(max(length, length - offsets[0] - start, offsets[-1] + stop, stop - start), True)
        spans.append(slice(start, stop))
        shifts.append((np.array(offsets) + start) % size)
        canvas.append(size)
    pair = (standardised_on(x, tuple(canvas)) for x in (reference, query[tuple(spans)]))
    deviates = np.asarray(_deviates(*pair))[np.ix_(*shifts)]
    row, column = np.unravel_index(deviates.argmax(), deviates.shape)
    return tops[row], lefts[column]
