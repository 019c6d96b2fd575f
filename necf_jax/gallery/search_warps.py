"""Ranking cameras for a whole or centred photo that the phone has warped a little."""

from collections.abc import Sequence

import jax
import numpy as np

from necf_jax.gallery.cache import FingerprintCache
from necf_jax.gallery.candidates import Candidate
from necf_jax.gallery.search_whole import transformed
from necf_jax.gallery.store import Camera
from necf_jax.log import track
from necf_jax.matching.geometry import OnSensor, Placement, Shape, band_shape, extent_of, from_cosines
from necf_jax.matching.query import Query
from necf_jax.matching.warping import best_fit, shrunk, spectra_of
from necf_jax.runtime.threads import prefetch


def warped_candidates(
    query: Query, cache: FingerprintCache, cameras: list[Camera], placements: Sequence[Placement]
) -> list[Candidate]:
    """Those cameras, all of one size, on which a warp of one of the placements is promising."""
    if not (cameras and placements):
        return []
    sensor = cameras[0].sensor
    height, width = map(int, extent_of(sensor, query.settings)[2:])
    shape, trials = (height, width), [one.trials for one in placements]
    photos = list(prefetch(lambda one: spectra_of(_shrunk_photo(query, one, sensor)), placements))
    copies = {device: jax.device_put(photos, device) for device in set(map(cache.device, cameras))}

    def estimate(camera: Camera) -> Candidate | None:
        def load() -> jax.Array | None:
            if (band := cache.cosines(camera)) is None:
                return None
            return spectra_of(from_cosines(np.asarray(band), band_shape(shape)), cache.device(camera))

        if (enrolled := cache.get_or_load(camera, "warps", load)) is None:
            return None
        found = best_fit([(photo, enrolled) for photo in copies[cache.device(camera)]], trials, shape)
        if found is None or found[1].warp is None:
            return None
        index, (warp, z_score, all_trials) = found
        return Candidate(z_score, camera, placements[index]._replace(trials=all_trials, warp=warp))

    return list(filter(None, track(prefetch(estimate, cameras), "Searching for a warp", len(cameras))))


def _shrunk_photo(query: Query, placement: Placement, sensor: Shape) -> np.ndarray:
    """The photo on the grid of the camera's `shrunk` fingerprint. Its box must be centred."""
    extent, turns = extent_of(sensor, query.settings), placement.orientation.turns
    if placement.box is None and query.settings.crop:
        return shrunk(OnSensor.of(query.aligned(placement.orientation), sensor, query.settings).values)
    image = from_cosines(
        transformed(query, turns % 2, placement.box or extent, extent), band_shape(extent[2:])
    )
    return np.rot90(image, turns - turns % 2)
