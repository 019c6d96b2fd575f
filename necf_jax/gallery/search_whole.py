"""Ranking cameras for a photo that shows their whole frame, pixel for pixel or resized, or its centre."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from necf_jax.gallery.cache import FingerprintCache
from necf_jax.gallery.candidates import Candidate
from necf_jax.gallery.store import Camera
from necf_jax.log import track
from necf_jax.matching.geometry import (
    Box,
    Orientation,
    Placement,
    Shape,
    band_shape,
    cosines,
    deviation_of,
    extent_of,
    resampled_to,
)
from necf_jax.matching.query import Query
from necf_jax.ops.bits import pack_signs
from necf_jax.ops.blocks import BlockFilter
from necf_jax.ops.correlation import bit_correlation, ncc
from necf_jax.ops.warps import log_odds
from necf_jax.photos.photo import LARGE_PIXELS
from necf_jax.runtime.compilation import FewPrograms
from necf_jax.runtime.threads import prefetch, spans

SHORTLIST = 256
CAMERAS_PER_TASK = 512


class AlignedSearch:
    """Ranks the cameras of the photo's size: by their signs if they are many, then by correlation.

    It keeps the signs of a large gallery in memory between queries.
    """

    def __init__(self, cache: FingerprintCache, blocks: BlockFilter | None) -> None:
        self._cache, self._blocks = cache, blocks
        self._signs: dict[tuple[int, int], tuple[list[Camera], np.ndarray]] = {}

    def candidates(
        self, query: Query, cameras: list[Camera], placements: Sequence[Placement], count: int | None
    ) -> list[Candidate]:
        """Cameras of one size, each in its best placement: all, or a shortlist of at least `count`."""
        cache, blocks = self._cache, self._blocks
        photos = [query.aligned(one.orientation) for one in placements]
        # Among very many, later photos seldom meet the same cameras, and keeping them would only fill memory.
        keep = len(cameras) <= SHORTLIST
        if count is not None and len(cameras) > max(SHORTLIST, count):
            cameras = self._shortlist(photos, cameras, max(SHORTLIST, count))
        if blocks:
            weights = [blocks.weights(query.luminance(one.orientation)) for one in placements]
            photos = list(map(blocks.apply, photos, weights))
        # One camera is not worth a program. A large photo's turns are views, which a device would copy.
        copies = {}
        if len(cameras) > 1 and photos[0].size < LARGE_PIXELS:
            deviations = np.array(list(map(deviation_of, photos)))
            copies = {device: jax.device_put(photos, device) for device in set(map(cache.device, cameras))}

        def estimate(camera: Camera) -> Candidate | None:
            enrolled = (
                cache.get_or_load(camera, "blocks", lambda: self._weighted(camera), keep=keep)
                if blocks
                else cache.fingerprint(camera, keep=keep)
            )
            if enrolled is None:
                return None
            if copies:
                estimates = (
                    np.asarray(aligned_projections(copies[cache.device(camera)], enrolled)) / deviations
                )
            else:
                estimates = np.array([ncc(x, np.asarray(enrolled)) for x in photos]) * enrolled.size**0.5
            return _likeliest(estimates, camera, placements)

        return list(filter(None, track(prefetch(estimate, cameras), "Comparing", len(cameras))))

    def _weighted(self, camera: Camera) -> np.ndarray | None:
        reference, blocks = self._cache.source.reference(camera), self._blocks
        if reference is None or reference.luminance is None or blocks is None:
            return None
        return np.asarray(blocks.apply(reference.fingerprint, blocks.weights(reference.luminance)))

    def _shortlist(self, photos: list[np.ndarray], cameras: list[Camera], count: int) -> list[Camera]:
        signs = pack_signs(np.stack([photo.ravel() for photo in photos]))
        enrolled = self._loaded_signs(cameras, signs.shape[1])
        parts = (enrolled[span] for span in spans(len(cameras), CAMERAS_PER_TASK))
        agreement = np.concatenate(list(prefetch(lambda part: bit_correlation(signs, part), parts)), axis=1)
        return [cameras[index] for index in np.argsort(-agreement.max(0), kind="stable")[:count]]

    def _loaded_signs(self, cameras: list[Camera], width: int) -> np.ndarray:
        loaded, rows = self._signs.get(cameras[0].sensor, ([], np.empty(0)))
        if loaded != cameras:
            kept = dict(zip(loaded, rows, strict=True))
            rows = np.zeros((len(cameras), width), np.uint8)
            for row, camera in zip(rows, track(cameras, "Loading the gallery"), strict=True):
                signs = kept[camera] if camera in kept else self._cache.source.signs(camera.name)
                if signs is not None and len(signs) == width:
                    row[:] = signs
            self._signs[cameras[0].sensor] = cameras, rows
        return rows


@FewPrograms
@jax.jit
@jax.named_scope("aligned_search")
def aligned_projections(
    photos: Sequence[Float[Array, "h w"]], enrolled: Float[Array, "h w"]
) -> Float[Array, " n"]:
    """Each photo's projection on the enrolled fingerprint."""
    products = jnp.stack([(photo * enrolled).sum(1).sum() for photo in photos])
    return products * jax.lax.rsqrt((enrolled * enrolled).sum(1).sum() + 1e-30)


def resized_candidates(
    query: Query, cache: FingerprintCache, cameras: list[Camera], placements: Sequence[Placement]
) -> list[Candidate]:
    """Cameras of one size, each in its best placement. The placements must include each other's flips.

    In the cosine transform, resizing only drops the high frequencies, and mirroring only changes signs. So
    one transform of each camera serves every size of photo, and one pass over it scores four orientations.
    """
    if not placements:
        return []
    sensor = cameras[0].sensor
    extent = extent_of(sensor, query.settings)
    bases = [(turns, box) for (turns, mirrored), box, *_ in placements if box and turns < 2 and not mirrored]

    def nearest(orientation: Orientation, box: Box) -> Placement:
        alike = (one for one in placements if one.orientation == orientation)
        return min(alike, key=lambda one: np.abs(np.subtract(one.box or 0, box)).sum())

    flipped = [nearest(*_flipped(*one, sensor, *flips)) for one in bases for flips in np.ndindex(2, 2)]
    photos = [transformed(query, turns, box, extent) for turns, box in bases]
    copies = {device: jax.device_put(photos, device) for device in set(map(cache.device, cameras))}

    def estimate(camera: Camera) -> Candidate | None:
        if (enrolled := cache.cosines(camera)) is None:
            return None
        found = [flipped_z_scores(photo, enrolled) for photo in copies[cache.device(camera)]]
        return _likeliest(np.ravel(jax.device_get(found)), camera, flipped)

    found = track(prefetch(estimate, cameras), "Searching for a resized copy", len(cameras))
    return list(filter(None, found))


@FewPrograms
@jax.jit
@jax.named_scope("resized_search")
def flipped_z_scores(photo: Float[Array, "h w"], enrolled: Float[Array, "h w"]) -> Float[Array, "2 2"]:
    """The z-scores of two cosine transforms, indexed by [photo's rows reversed, its columns reversed]."""
    down, across = ((-1.0) ** np.outer((0, 1), np.arange(length)) for length in photo.shape)
    product = photo * enrolled
    rows = jnp.stack([product.sum(1), (product * across[1].astype(np.float32)).sum(1)])
    sums = (rows * down.astype(np.float32)[:, None]).sum(-1)
    return sums * jax.lax.rsqrt(jnp.square(product).sum(1).sum() + 1e-30)


def _likeliest(estimates: np.ndarray, camera: Camera, placements: Sequence[Placement]) -> Candidate:
    best = int(log_odds(estimates, np.array([one.trials for one in placements])).argmax())
    return Candidate(float(estimates[best]), camera, placements[best])


def _flipped(turns: int, box: Box, sensor: Shape, rows: int, columns: int) -> tuple[Orientation, Box]:
    """The same placement with the sensor's rows or columns reversed."""
    top = sensor[0] - box.top - box.height if rows else box.top
    left = sensor[1] - box.left - box.width if columns else box.left
    return Orientation(turns).flipped(bool(rows), bool(columns)), box._replace(top=top, left=left)


def transformed(query: Query, turns: int, box: Box, extent: Box) -> np.ndarray:
    """The turned photo's `cosines`, as if it covered exactly `extent`."""
    band = band_shape(extent[2:])
    if box == extent:
        return query.cosines(turns, band)
    share = max(band) / max(extent[2:]) * max(box[2:]) / max(query.whole.shape)
    photo = np.ascontiguousarray(Orientation(turns).apply(query.reduced(share)))
    size = np.multiply(extent[2:], np.divide(photo.shape, box[2:]))
    height, width = np.minimum(np.ceil(size), band).astype(int).tolist()
    return cosines(resampled_to(photo, box, extent, (height, width)), band)
