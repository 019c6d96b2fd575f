"""Ranking cameras for a photo that shows their whole frame or its centre, at any size.

In the cosine transform, resizing only drops the high frequencies, and mirroring only changes signs. So one
transform of each camera serves every size of photo, and one pass over it scores four orientations.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from necf_jax.gallery.bank import FingerprintCache
from necf_jax.gallery.leads import Candidate
from necf_jax.gallery.placements import Box, Orientation, Placement, Shape
from necf_jax.gallery.query import Query
from necf_jax.gallery.resampling import band_shape, cosines, extent_of, resampled
from necf_jax.gallery.store import Camera
from necf_jax.progress import track
from necf_jax.runtime.threads import prefetch


@jax.jit
def flipped_z_scores(photo: Float[Array, "h w"], enrolled: Float[Array, "h w"]) -> Float[Array, "2 2"]:
    """The root of the PCE, by whether the photo's rows and its columns are reversed."""
    down, across = ((-1.0) ** np.outer((0, 1), np.arange(length)) for length in photo.shape)
    product = photo * enrolled
    rows = jnp.stack([product.sum(1), (product * across[1].astype(np.float32)).sum(1)])
    sums = (rows * down.astype(np.float32)[:, None]).sum(-1)
    return sums * jax.lax.rsqrt(jnp.square(product).sum(1).sum() + 1e-30)


def _flipped(turns: int, box: Box, sensor: Shape, rows: int, columns: int) -> tuple[Orientation, Box]:
    """The same placement with the sensor's rows or columns reversed."""
    orientation = Orientation((2 * rows + (turns if rows == columns else -turns)) % 4, rows != columns)
    top = sensor[0] - box.top - box.height if rows else box.top
    left = sensor[1] - box.left - box.width if columns else box.left
    return orientation, box._replace(top=top, left=left)


def _transformed(query: Query, turns: int, box: Box, extent: Box) -> np.ndarray:
    """The turned photo's `cosines`, as if it covered exactly `extent`."""
    band = band_shape(extent[2:])
    if box == extent:
        return query.cosines(turns, band)
    share = max(band) / max(extent[2:]) * max(box[2:]) / max(query.whole.shape)
    photo = np.ascontiguousarray(np.rot90(query.reduced(share), turns))
    scale = np.divide(photo.shape, box[2:])
    origin, size = np.subtract(extent[:2], box[:2]) * scale, np.multiply(extent[2:], scale)
    height, width = np.minimum(np.ceil(size), band).astype(int).tolist()
    return cosines(resampled(photo, (height, width), Box(*origin, *size)), band)


def framed_candidates(
    query: Query, bank: FingerprintCache, cameras: list[Camera], placements: Sequence[Placement]
) -> list[Candidate]:
    """Cameras of one size, each in its best placement. The placements must include each other's flips."""
    sensor = cameras[0].sensor
    extent = extent_of(sensor, query.settings)
    bases = [(turns, box) for (turns, mirrored), box, _ in placements if box and turns < 2 and not mirrored]

    def listed(orientation: Orientation, box: Box) -> Placement:
        alike = (one for one in placements if one.orientation == orientation)
        return min(alike, key=lambda one: np.abs(np.subtract(one.box or 0, box)).sum())

    ways = [listed(*_flipped(*base, sensor, *flips)) for base in bases for flips in np.ndindex(2, 2)]
    handicaps = np.log([one.trials for one in ways])
    photos = [_transformed(query, turns, box, extent) for turns, box in bases]
    copies = {device: jax.device_put(photos, device) for device in set(map(bank.device, cameras))}

    def lead(camera: Camera) -> Candidate | None:
        if (enrolled := bank.cosines(camera)) is None:
            return None
        found = [flipped_z_scores(photo, enrolled) for photo in copies[bank.device(camera)]]
        estimates = np.ravel(jax.device_get(found))
        best = int((np.maximum(estimates, 0) ** 2 / 2 - handicaps).argmax())
        return Candidate(float(estimates[best]), camera, ways[best])

    return list(filter(None, track(prefetch(lead, cameras), "Searching for a resized copy", len(cameras))))
