"""Measuring how high the user's own impostors score."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Extractor
from necf_jax.gallery.aligned import AlignedSearch
from necf_jax.gallery.decision import Comparison
from necf_jax.gallery.query import Query, fitting_turns
from necf_jax.gallery.store import Camera
from necf_jax.photos.entries import Entry
from necf_jax.photos.faults import photo_or_fault, settle_faults
from necf_jax.photos.photo import is_blank
from necf_jax.progress import track
from necf_jax.runtime.threads import prefetch

LEAST_COMPARISONS = 30
MOST_CAMERAS_A_PHOTO = 200
TAIL_SHARE = 0.1


@dataclass(frozen=True)
class Calibration:
    """The outcome of `Gallery.calibrate`."""

    shared_correlation: float
    """The correlation between different sensors that thresholds now allow for."""
    comparisons: int
    highest_pce: float
    highest_pair: tuple[str, str]
    """The photo and camera that gave it, which is where a wrong label shows."""


def impostor_scores(
    entries: Sequence[Entry],
    cameras: Sequence[Camera],
    search: AlignedSearch,
    extractor: Extractor,
    bits: bool,
    skip_bad: bool,
) -> Iterator[tuple[str, Comparison]]:
    """Each photo against the cameras of its size that did not take it.

    It is not turned further than its size demands, since a pattern that cameras share lines up only upright.
    """
    rng, seen = np.random.default_rng(0), set()
    photos = prefetch(photo_or_fault, [entry.path for entry in entries])
    for entry, photo in zip(entries, track(photos, "Calibrating", len(entries)), strict=True):
        if isinstance(photo, str):
            settle_faults([photo], "The gallery was not changed.", skip_bad=skip_bad)
            continue
        if photo.digest in seen or is_blank(photo):
            continue
        seen.add(photo.digest)
        query = Query(photo, extractor, bits=bits)
        others = [
            (camera, turns[0])
            for camera in cameras
            if camera.name != entry.camera
            and photo.digest not in camera.photos
            and (turns := fitting_turns(photo.full_shape, camera.sensor))
        ]
        for index in rng.permutation(len(others))[:MOST_CAMERAS_A_PHOTO]:
            camera, turn = others[index]
            if comparison := search.compare(query, camera, turn, trials=1):
                yield str(entry.path), comparison


def fit(scores: Sequence[tuple[str, Comparison]]) -> Calibration:
    """The least shared correlation under which the highest tenth of the scores is no higher than expected."""
    if len(scores) < LEAST_COMPARISONS:
        raise InputError(
            f"The photos give {len(scores)} comparisons with other cameras of their size, and calibration "
            f"needs {LEAST_COMPARISONS}. Add photos, above all from cameras of the enrolled models."
        )
    deviates, pixels = np.array([(one.deviate, one.pixels) for _, one in scores]).T
    ranks = np.arange(1, int(len(scores) * TAIL_SHARE) + 1)
    expected = -ndtri(ranks / (len(scores) + 1))
    low, high = 0.0, 1.0
    for _ in range(40):
        shared = (low + high) / 2
        highest = np.sort(deviates / np.sqrt(1 + pixels * shared**2))[-ranks]
        low, high = (low, shared) if np.all(highest <= expected) else (shared, high)
    path, worst = max(scores, key=lambda score: score[1].deviate)
    return Calibration(round(high, 9), len(scores), worst.pce, (path, worst.camera))
