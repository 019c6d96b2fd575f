"""Ranking the cameras whose frame has the photo's size: by bits if they are many, then by correlation."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from necf_jax.gallery.bank import FingerprintCache
from necf_jax.gallery.leads import Candidate
from necf_jax.gallery.placements import Placement
from necf_jax.gallery.query import Query
from necf_jax.gallery.store import Camera
from necf_jax.ops.bits import bit_correlation, pack_signs
from necf_jax.ops.blocks import BlockFilter
from necf_jax.progress import track
from necf_jax.runtime.threads import prefetch

SHORTLIST = 256
CAMERAS_PER_TASK = 512


@jax.jit
def projections(photos: Sequence[Float[Array, "h w"]], enrolled: Float[Array, "h w"]) -> Float[Array, " n"]:
    """Each photo's projection on the enrolled fingerprint."""
    products = jnp.stack([(photo * enrolled).sum(1).sum() for photo in photos])
    return products * jax.lax.rsqrt((enrolled * enrolled).sum(1).sum() + 1e-30)


class AlignedSearch:
    """Keeps the signs of a large gallery in memory between queries."""

    def __init__(self, bank: FingerprintCache, blocks: BlockFilter | None) -> None:
        self._bank, self._blocks = bank, blocks
        self._signs: dict[tuple[int, int], tuple[list[Camera], np.ndarray]] = {}

    def leads(
        self, query: Query, cameras: list[Camera], placements: Sequence[Placement], count: int | None
    ) -> list[Candidate]:
        """Cameras of one size, each in its best placement: all, or a shortlist of at least `count`."""
        bank, blocks = self._bank, self._blocks
        photos = [query.aligned(one.orientation) for one in placements]
        # Among very many, later photos seldom meet the same cameras, and keeping them would only fill memory.
        keep = len(cameras) <= SHORTLIST
        if count is not None and len(cameras) > max(SHORTLIST, count):
            cameras = self._shortlist(photos, cameras, max(SHORTLIST, count))
        if blocks:
            weights = [blocks.weights(query.luminance(one.orientation)) for one in placements]
            photos = list(map(blocks.apply, photos, weights))
        deviations = np.array([np.sqrt(np.vecdot(x, x).sum() / x.size) + 1e-30 for x in photos])
        copies = {device: jax.device_put(photos, device) for device in set(map(bank.device, cameras))}

        def lead(camera: Camera) -> Candidate | None:
            enrolled = (
                bank.kept(camera, "blocks", lambda: self._weighted(camera), keep=keep)
                if blocks
                else bank.fingerprint(camera, keep=keep)
            )
            if enrolled is None:
                return None
            estimates = np.asarray(projections(copies[bank.device(camera)], enrolled)) / deviations
            return Candidate(float(estimates.max()), camera, placements[estimates.argmax()])

        return list(filter(None, track(prefetch(lead, cameras), "Comparing", len(cameras))))

    def _weighted(self, camera: Camera) -> np.ndarray | None:
        reference, blocks = self._bank.source.reference(camera), self._blocks
        if reference is None or reference.luminance is None or blocks is None:
            return None
        return np.asarray(blocks.apply(reference.fingerprint, blocks.weights(reference.luminance)))

    def _shortlist(self, photos: list[np.ndarray], cameras: list[Camera], count: int) -> list[Camera]:
        signs = pack_signs(np.stack([photo.ravel() for photo in photos]))
        enrolled = self._loaded_signs(cameras, signs.shape[1])
        parts = (
            enrolled[start : start + CAMERAS_PER_TASK] for start in range(0, len(cameras), CAMERAS_PER_TASK)
        )
        agreement = np.concatenate(list(prefetch(lambda part: bit_correlation(signs, part), parts)), axis=1)
        return [cameras[index] for index in np.argsort(-agreement.max(0), kind="stable")[:count]]

    def _loaded_signs(self, cameras: list[Camera], width: int) -> np.ndarray:
        loaded, rows = self._signs.get(cameras[0].sensor, ([], np.empty(0)))
        if loaded != cameras:
            kept = dict(zip(loaded, rows, strict=True))
            rows = np.zeros((len(cameras), width), np.uint8)
            for row, camera in zip(rows, track(cameras, "Loading the gallery"), strict=True):
                signs = kept[camera] if camera in kept else self._bank.source.signs(camera.name)
                if signs is not None and len(signs) == width:
                    row[:] = signs
            self._signs[cameras[0].sensor] = cameras, rows
        return rows
