"""Which camera of a gallery already has a photo, or a re-saved copy of it."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from necf_jax.gallery.search import GallerySearch
from necf_jax.gallery.store import Camera
from necf_jax.matching.geometry import ORIENTATIONS, Placement
from necf_jax.matching.grouping import DECISIVE
from necf_jax.matching.query import Query
from necf_jax.photos.photo import Photo
from necf_jax.photos.traits import LEAST_HINTED, Traits
from necf_jax.photos.twins import is_among


class Owners:
    """Copies are sought among the cameras of the photo's size and kind. Any other is a new photo."""

    def __init__(
        self, cameras: Iterable[Camera], search: GallerySearch, new_query: Callable[[Photo], Query]
    ) -> None:
        self.by_digest: dict[str, str] = {}
        self._search, self._new_query = search, new_query
        self._cameras: dict[tuple[object, ...], dict[str, Camera]] = defaultdict(dict)
        self._traits: dict[str, tuple[list[Traits], np.ndarray]] = {}
        for camera in cameras:
            self.add(camera)

    def add(self, camera: Camera) -> None:
        self.by_digest |= dict.fromkeys(camera.photos, camera.name)
        self._cameras[*sorted(camera.sensor), camera.kind][camera.name] = camera
        self._traits.pop(camera.name, None)

    def of(self, photo: Photo, given_for: str) -> str | None:
        """The camera that has this photo, or else another than it is `given_for` that has its original."""
        if photo.digest in self.by_digest or photo.traits is None:
            return self.by_digest.get(photo.digest)
        sketches = photo.traits.sketches().T
        for name, camera in self._cameras[*sorted(photo.full_shape), photo.kind].items():
            traits, rows = self._traits_of(camera)
            is_alike = name != given_for and traits and (rows @ sketches).max() > LEAST_HINTED
            if is_alike and is_among([photo.traits], traits) and self._shares_noise(photo, camera):
                return name
        return None

    def _traits_of(self, camera: Camera) -> tuple[list[Traits], np.ndarray]:
        if camera.name not in self._traits:
            traits = list(self._search.cache.source.traits(camera).values())
            self._traits[camera.name] = traits, np.array([one.sketches()[0] for one in traits])
        return self._traits[camera.name]

    def _shares_noise(self, photo: Photo, camera: Camera) -> bool:
        """A strong watermark makes two smooth photos' traits alike too. A copy shares its picture as well."""
        query = self._new_query(photo)
        placements = (
            Placement(x, None, 1) for x in ORIENTATIONS if x.shape(photo.full_shape) == camera.sensor
        )
        peaks = (one.peak for x in placements if (one := self._search.compare(query, camera, x)))
        pces = (x.pce if x.imitation and x.imitation.cause == "content" else x.sensor_pce for x in peaks)
        return any(pce > DECISIVE**2 for pce in pces)
