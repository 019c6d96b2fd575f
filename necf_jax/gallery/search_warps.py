"""Ranking cameras for a whole or centred photo that the phone has warped a little."""

from collections.abc import Hashable, Mapping, Sequence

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
    query: Query, cache: FingerprintCache, placements: Mapping[Camera, Sequence[Placement]]
) -> list[Candidate]:
    """The cameras on which a warp of one of their placements is promising."""

    def view(camera: Camera, placement: Placement) -> Hashable:
        """Whole frames of the same proportions see the same photo, whatever their size."""
        extent = extent_of(camera.sensor, query.settings)
        part = None if (placement.box or (0, 0, *camera.sensor)) == extent else (placement.box, extent)
        return placement.orientation, band_shape(extent[2:]), part

    views = {view(camera, one): (one, camera.sensor) for camera, own in placements.items() for one in own}
    spectra = list(prefetch(lambda one: spectra_of(_shrunk_photo(query, *one)), views.values()))
    photos = {
        x: dict(zip(views, jax.device_put(spectra, x), strict=True))
        for x in set(map(cache.device, placements))
    }

    def estimate(camera: Camera) -> Candidate | None:
        height, width = map(int, extent_of(camera.sensor, query.settings)[2:])
        own, device = placements[camera], cache.device(camera)

        def load() -> jax.Array | None:
            if (band := cache.cosines(camera)) is None:
                return None
            return spectra_of(from_cosines(np.asarray(band), band_shape((height, width))), device)

        if (enrolled := cache.get_or_load(camera, "warps", load)) is None:
            return None
        pairs = [(photos[device][view(camera, one)], enrolled) for one in own]
        found = best_fit(pairs, [one.trials for one in own], (height, width))
        if found is None or found[1].warp is None:
            return None
        index, (warp, z_score, trials) = found
        return Candidate(z_score, camera, own[index]._replace(trials=trials, warp=warp))

    return list(filter(None, track(prefetch(estimate, placements), "Searching for a warp", len(placements))))


def _shrunk_photo(query: Query, placement: Placement, sensor: Shape) -> np.ndarray:
    """The photo on the grid of the camera's `shrunk` fingerprint. Its box must be centred."""
    extent, turns = extent_of(sensor, query.settings), placement.orientation.turns
    if placement.box is None and query.settings.crop:
        return shrunk(OnSensor.of(query.aligned(placement.orientation), sensor, query.settings).values)
    image = from_cosines(
        transformed(query, turns % 2, placement.box or extent, extent), band_shape(extent[2:])
    )
    return np.rot90(image, turns - turns % 2)
