"""From a search's estimate to an exact score."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from necf_jax import ops
from necf_jax.gallery.cache import FingerprintCache
from necf_jax.gallery.store import Camera
from necf_jax.gallery.thresholds import Comparison, FingerprintPair, sensor_peak
from necf_jax.matching.geometry import LEAST_OVERLAP, OnSensor, Placement, in_row_order, overlap, unwarped
from necf_jax.matching.peak import LEAST_PCE_TO_CHECK, measure_peak
from necf_jax.matching.query import Query, border_of
from necf_jax.ops.blocks import BlockFilter
from necf_jax.ops.sharding import AnyArray


class Candidate(NamedTuple):
    """A camera and placement that a search ranks high, and that may then be scored exactly."""

    estimate: float
    """The search's estimate of the z-score, which is the signed root of the PCE."""
    camera: Camera
    placement: Placement


def upright_photo(query: Query, placement: Placement) -> np.ndarray:
    """The photo's fingerprint in the sensor's orientation, and without its warp."""
    orientation, box, _, warp = placement
    if box is None:
        return unwarped(query.aligned(orientation), warp)
    upright = in_row_order(orientation.apply(query.whole))
    scale = len(upright) / box.height
    return unwarped(upright, warp and warp._replace(down=scale * warp.down, across=scale * warp.across))


def pair_for(
    query: Query, cache: FingerprintCache, camera: Camera, placement: Placement, blocks: BlockFilter | None
) -> FingerprintPair | None:
    """Line the photo up with a camera. None if that was removed, or the photo misses its enrolled part.

    Block weights need the sensor's grid. They all go on one side: on both, the kept blocks would overlap more
    at the peak than at other shifts, and inflate the PCE of unrelated photos.
    """
    if (enrolled := cache.fingerprint(camera)) is None:
        return None
    photo, box = upright_photo(query, placement), placement.box
    if box is not None:

        def overlapping(fingerprint: AnyArray) -> tuple[np.ndarray, np.ndarray]:
            on_sensor = OnSensor.of(np.asarray(fingerprint), camera.sensor, query.settings)
            return overlap(photo, box, on_sensor)[:2]

        pair = FingerprintPair(*overlapping(enrolled), lambda other: overlapping(other)[1])
        return pair if min(pair.photo.shape) >= LEAST_OVERLAP // 2 else None
    if blocks is None:
        return FingerprintPair(photo, np.asarray(enrolled))
    reference = cache.source.reference(camera)
    if reference is None or reference.luminance is None:
        return None
    weights = blocks.weights(query.luminance(placement.orientation)) * blocks.weights(reference.luminance)

    def in_blocks(fingerprint: AnyArray) -> np.ndarray:
        return np.asarray(blocks.apply(np.asarray(fingerprint), np.ones_like(weights)))

    return FingerprintPair(blocks.apply(photo, weights), in_blocks(enrolled), in_blocks)


def comparison_for(
    query: Query,
    cache: FingerprintCache,
    camera: Camera,
    placement: Placement,
    blocks: BlockFilter | None,
    least: float = LEAST_PCE_TO_CHECK,
) -> Comparison | None:
    """The exact scores of what `pair_for` gives. `least` is the lowest PCE that could matter."""
    if (pair := pair_for(query, cache, camera, placement, blocks)) is None:
        return None
    a, b, box = pair.photo, pair.camera, placement.box
    scale = math.sqrt(math.prod(query.photo.full_shape) / (box.height * box.width)) if box else 1.0
    border, frame = 0 if box else border_of(a.shape), math.prod(camera.sensor) * min(scale, 1) ** 2
    measure = partial(measure_peak, border=border, frame=frame, any_size=box is not None, least=least)
    peak, repeats = sensor_peak(pair, cache, camera, measure, least)
    pixels = a.size // 2 if box and query.settings.half else a.size
    return Comparison(camera, placement, float(ops.ncc(a, b)), peak, pixels, scale, repeats)
