"""From a search's estimate to an exact score."""

import math
from typing import NamedTuple

import numpy as np

from necf_jax import ops
from necf_jax.gallery.cache import FingerprintCache
from necf_jax.gallery.store import Camera
from necf_jax.gallery.thresholds import Comparison
from necf_jax.matching.decision import shares_repetition
from necf_jax.matching.geometry import LEAST_OVERLAP, Placement, in_row_order, overlap
from necf_jax.matching.peak import LEAST_PCE_TO_CHECK, measure_peak
from necf_jax.matching.query import Query, border_of
from necf_jax.ops.blocks import BlockFilter


class Candidate(NamedTuple):
    """A camera and placement that a search ranks high, and that may then be scored exactly."""

    estimate: float
    """The search's estimate of the z-score, which is the signed root of the PCE."""
    camera: Camera
    placement: Placement


class FingerprintPair(NamedTuple):
    """The two arrays whose correlation is the score."""

    photo: np.ndarray
    camera: np.ndarray


def pair_for(
    query: Query, cache: FingerprintCache, camera: Camera, placement: Placement, blocks: BlockFilter | None
) -> FingerprintPair | None:
    """Line the photo up with a camera. None if that was removed, or the photo misses its enrolled part.

    Block weights need the sensor's grid. They all go on one side: on both, the kept blocks would overlap more
    at the peak than at other shifts, and inflate the PCE of unrelated photos.
    """
    orientation, box, _ = placement
    if box is not None:
        on_sensor, upright = cache.on_sensor(camera), in_row_order(orientation.apply(query.whole))
        pair = on_sensor and FingerprintPair(*overlap(upright, box, on_sensor)[:2])
        return pair if pair and min(pair.photo.shape) >= LEAST_OVERLAP // 2 else None
    if blocks is None:
        enrolled = cache.fingerprint(camera)
        return None if enrolled is None else FingerprintPair(query.aligned(orientation), np.asarray(enrolled))
    reference = cache.source.reference(camera)
    if reference is None or reference.luminance is None:
        return None
    weights = blocks.weights(query.luminance(orientation)) * blocks.weights(reference.luminance)
    photo = blocks.apply(query.aligned(orientation), weights)
    return FingerprintPair(photo, blocks.apply(reference.fingerprint, np.ones_like(weights)))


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
    peak = measure_peak(a, b, border=border, frame=frame, any_size=box is not None, least=least)
    pixels = a.size // 2 if box and query.settings.half else a.size
    repeats = bool(camera.repetition) and peak.sensor_pce >= least and shares_repetition(a, b, peak)
    return Comparison(camera, placement, float(ops.ncc(a, b)), peak, pixels, scale, repeats)
