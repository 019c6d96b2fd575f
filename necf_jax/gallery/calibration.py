"""Measuring how high the user's own impostors score."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from necf_jax.errors import InputError
from necf_jax.gallery.search import GallerySearch
from necf_jax.gallery.store import Camera
from necf_jax.gallery.thresholds import (
    Comparison,
    SharedCorrelation,
    calibrated_photos,
    correlation_bound,
    same_model,
)
from necf_jax.log import track
from necf_jax.matching.decision import STRICT, impostor_deviation
from necf_jax.matching.geometry import Orientation, Placement, fitting_turns
from necf_jax.matching.query import Query
from necf_jax.photos.decode import photo_or_fault, raise_or_skip
from necf_jax.photos.entries import Entry
from necf_jax.photos.photo import Photo, is_blank
from necf_jax.photos.tags import read_tags
from necf_jax.runtime.threads import prefetch

LEAST_COMPARISONS, LEAST_PHOTOS_OF_MODEL = 30, 3
MOST_CAMERAS_A_PHOTO = 200
TAIL_SHARE = 0.1


@dataclass(frozen=True)
class Calibration:
    """The outcome of `Gallery.calibrate`."""

    shared_correlation: float
    """The correlation between different sensors that explains the scores, over the whole gallery."""
    comparisons: int
    highest_pce: float
    highest_pair: tuple[str, str]
    """The photo and camera that gave it, which is where a wrong label shows."""


class Impostor(NamedTuple):
    """A photo against a camera that did not take it."""

    path: str
    model: str
    """Of the camera that did, if it is known."""
    comparison: Comparison


def impostor_scores(
    entries: Sequence[Entry],
    cameras: Sequence[Camera],
    search: GallerySearch,
    new_query: Callable[[Photo], Query],
    skip_bad: bool,
) -> Iterator[Impostor]:
    """Each photo against the cameras of its size that did not take it, those of its own model first.

    It is not turned further than its size demands, since a pattern that cameras share lines up only upright.
    A photo on its side is tried both ways, and the higher score is kept.
    """
    rng, seen = np.random.default_rng(0), set()
    photos = prefetch(photo_or_fault, [entry.path for entry in entries])
    for entry, photo in zip(entries, track(photos, "Calibrating", len(entries)), strict=True):
        if isinstance(photo, str):
            raise_or_skip([photo], "The gallery was not changed.", skip_bad=skip_bad)
            continue
        if photo.digest in seen or is_blank(photo):
            continue
        seen.add(photo.digest)
        query, model = new_query(photo), entry.camera_model or read_tags(entry.path).model
        others = [
            camera
            for camera in (cameras[index] for index in rng.permutation(len(cameras)))
            if camera.name != entry.camera
            and photo.digest not in camera.photos
            and fitting_turns(photo.full_shape, camera.sensor)
        ]
        others.sort(key=lambda camera: not same_model(model, camera.model))
        search.cache.next_photo()
        for camera in others[:MOST_CAMERAS_A_PHOTO]:
            turns = fitting_turns(photo.full_shape, camera.sensor)
            placements = [Placement(Orientation(n), None, 1) for n in ([0] if 0 in turns else turns)]
            found = filter(None, (search.compare(query, camera, one) for one in placements))
            if best := max(found, key=lambda one: one.peak.shared_z_score, default=None):
                yield Impostor(str(entry.path), model, best)


def fit(scores: Sequence[Impostor]) -> Calibration:
    """The least shared correlation under which the highest tenth of the scores is no higher than expected."""
    if len(scores) < LEAST_COMPARISONS:
        raise InputError(
            f"The photos give {len(scores)} comparisons with other cameras of their size, and calibration "
            f"needs {LEAST_COMPARISONS}. Add photos, above all from cameras of the enrolled models."
        )
    z_scores, pixels = np.array([(one.peak.shared_z_score, one.pixels) for *_, one in scores]).T
    ranks = np.arange(1, int(len(scores) * TAIL_SHARE) + 1)
    expected = -ndtri(ranks / (len(scores) + 1))
    low, high = 0.0, 1.0
    for _ in range(40):
        shared = (low + high) / 2
        highest = np.sort(z_scores / impostor_deviation(pixels, shared))[-ranks]
        low, high = (low, shared) if np.all(highest <= expected) else (shared, high)
    path, _, worst = max(scores, key=lambda score: score.comparison.peak.shared_z_score)
    return Calibration(round(high, 9), len(scores), worst.peak.pce, (path, worst.camera.name))


def record(scores: Sequence[Impostor], overall: Calibration, cameras: Sequence[Camera]) -> dict[str, Any]:
    """The content of calibration.json: τ for the whole gallery, and for each camera with evidence on it."""
    by_camera: dict[Camera, list[Impostor]] = defaultdict(list)
    for score in scores:
        by_camera[score.comparison.camera].append(score)
    return asdict(overall) | {
        "photos": calibrated_photos(cameras),
        "cameras": {
            camera.name: {"model": camera.model, **correlation._asdict()}
            for camera, own in by_camera.items()
            if (correlation := _own_correlation(camera, own, overall.shared_correlation))
        },
    }


def _own_correlation(camera: Camera, scores: Sequence[Impostor], overall: float) -> SharedCorrelation | None:
    """Photos from other models can show that a camera shares a pattern, but not that it shares none."""
    pixels = scores[0].comparison.pixels
    units = [one.comparison.peak.shared_z_score for one in scores if same_model(one.model, camera.model)]
    every = [one.comparison.peak.shared_z_score for one in scores]
    is_known = camera.model and any(one.model for one in scores)
    bounds = [correlation_bound(z_scores, pixels) for z_scores in (units, every) if z_scores]
    if shared := [bound.shared for bound in bounds if bound.basis == "shared pattern"]:
        return SharedCorrelation(max(*shared, STRICT if is_known else overall), "shared pattern")
    if not is_known:
        return SharedCorrelation(overall, "calibration")
    if len(units) >= LEAST_PHOTOS_OF_MODEL and bounds[0].basis != "none":
        return SharedCorrelation(bounds[0].shared, "calibration")
    return None
