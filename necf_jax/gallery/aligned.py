"""Searching the cameras whose frame has the photo's size: bits first, then exact scores on a shortlist."""

from collections.abc import Sequence

import numpy as np

from necf_jax import ops
from necf_jax.gallery.decision import Comparison, peak_scores
from necf_jax.gallery.query import Query, fitting_turns, without_border
from necf_jax.gallery.store import Camera, Reference, Store
from necf_jax.ops.bits import bit_correlation, pack_signs
from necf_jax.ops.blocks import BlockFilter
from necf_jax.progress import track
from necf_jax.runtime.threads import prefetch

SHORTLIST = 256
LEAST_FINALISTS = 5
CAMERAS_PER_TASK = 512


class AlignedSearch:
    """Keeps the signs of a large gallery in memory between queries."""

    def __init__(self, store: Store, blocks: BlockFilter | None) -> None:
        self._store, self._blocks = store, blocks
        self._signs: dict[tuple[int, int], tuple[list[Camera], np.ndarray]] = {}

    def best(self, query: Query, cameras: Sequence[Camera], count: int, exhaustive: bool) -> list[Comparison]:
        """At least the `count` best of `cameras`, which share one sensor size, each at its best turn."""
        all_turns = fitting_turns(query.photo.full_shape, cameras[0].sensor)
        for turns in all_turns:  # Before the threads below would each extract it.
            query.aligned(turns)
        if exhaustive or len(cameras) <= max(SHORTLIST, count):
            candidates = [(camera, all_turns) for camera in cameras]
        else:
            candidates = self._shortlist(query, list(cameras), all_turns, max(SHORTLIST, count))
        scored = prefetch(lambda candidate: self._best_turn(query, *candidate), candidates)
        ranked = sorted(filter(None, track(scored, "Comparing", len(candidates))), key=lambda item: -item[0])
        finalists = ranked[: max(count, LEAST_FINALISTS)]
        found = (self.compare(query, camera, turns, len(all_turns)) for _, camera, turns in finalists)
        return list(filter(None, found))

    def compare(self, query: Query, camera: Camera, turns: int, trials: int) -> Comparison | None:
        """The exact scores, or None if the camera has just been removed."""
        reference = self._store.reference(camera)
        if reference is None:
            return None
        a, b = self._pair(query, reference, turns)
        pce, sharp = peak_scores(without_border(a), b, raw=query.photo.kind == camera.kind == "raw")
        return Comparison(camera.name, float(ops.ncc(a, b)), pce, a.size, trials, turns, sharp_pce=sharp)

    def _shortlist(
        self, query: Query, cameras: list[Camera], all_turns: list[int], count: int
    ) -> list[tuple[Camera, list[int]]]:
        signs = pack_signs(np.stack([query.aligned(turns).ravel() for turns in all_turns]))
        enrolled = self._loaded_signs(cameras, signs.shape[1])
        parts = (
            enrolled[start : start + CAMERAS_PER_TASK] for start in range(0, len(cameras), CAMERAS_PER_TASK)
        )
        agreement = np.concatenate(list(prefetch(lambda part: bit_correlation(signs, part), parts)), axis=1)
        chosen = np.argsort(-agreement.max(0), kind="stable")[:count]
        return [(cameras[index], [all_turns[agreement[:, index].argmax()]]) for index in chosen]

    def _loaded_signs(self, cameras: list[Camera], width: int) -> np.ndarray:
        loaded, rows = self._signs.get(cameras[0].sensor, ([], np.empty(0)))
        if loaded != cameras:
            kept = dict(zip(loaded, rows, strict=True))
            rows = np.zeros((len(cameras), width), np.uint8)
            for row, camera in zip(rows, track(cameras, "Loading the gallery"), strict=True):
                signs = kept[camera] if camera in kept else self._store.signs(camera.name)
                if signs is not None and len(signs) == width:
                    row[:] = signs
            self._signs[cameras[0].sensor] = cameras, rows
        return rows

    def _best_turn(
        self, query: Query, camera: Camera, all_turns: list[int]
    ) -> tuple[float, Camera, int] | None:
        reference = self._store.reference(camera)
        if reference is None:
            return None
        score, turns = max(
            (float(ops.ncc(*self._pair(query, reference, turns))), turns) for turns in all_turns
        )
        return score, camera, turns

    def _pair(self, query: Query, reference: Reference, turns: int) -> tuple[np.ndarray, np.ndarray]:
        """Two arrays whose NCC is the similarity.

        The pair's block weights all go on one side. On both, the kept blocks would overlap more at the peak
        than at other shifts, and inflate the PCE of unrelated photos.
        """
        blocks, fingerprint = self._blocks, query.aligned(turns)
        if blocks is None or reference.luminance is None:
            return fingerprint, reference.fingerprint
        weights = blocks.weights(query.luminance(turns)) * blocks.weights(reference.luminance)
        return blocks.apply(fingerprint, weights), blocks.apply(reference.fingerprint, np.ones_like(weights))
