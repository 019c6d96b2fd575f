"""Reading the photos of an enrolment, and checking that they come from one sensor."""

import logging
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.photos.decode import read_photo
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.photos.photo import Photo
from necf_jax.progress import track
from necf_jax.provenance.window import Window, central_window

logger = logging.getLogger(__name__)

T = TypeVar("T")
MAX_PHOTOS = 64
# Two photos of one sensor correlate by at least this many standard deviations of chance.
SAME_SENSOR = 3.0
BETTER_PHOTOS = "Add bright, unsaturated photos of smooth and different scenes, such as sky or a wall"


def read_windows(sources: Photos, crop: int, split: str) -> tuple[Window, list[Photo]]:
    """The central window of each distinct photo. A folder stands for the photos in it."""
    paths = [entry.path for entry in list_photos(sources, need_cameras=False)]
    if len(paths) > MAX_PHOTOS:
        raise InputError(f"{len(paths)} photos are over the limit of {MAX_PHOTOS}. Give the brightest ones.")
    window: Window | None = None
    photos: dict[str, Photo] = {}
    for path in track(paths, "Reading photos"):
        photo = read_photo(path)
        window = window or central_window(photo, crop, split)
        if cause := window.mismatch(photo):
            raise InputError(cause)
        if photo.digest in photos:
            logger.warning("%s is the same photo as %s, and counts once.", path, photos[photo.digest].path)
        photos.setdefault(photo.digest, window.cut(photo))
    if window is None or len(photos) < 2:
        raise InputError(
            f"{paths[0]}: the margin is measured between photos, so one is too few. "
            "Give at least two different photos, and better six."
        )
    if window.kind == "processed":
        logger.warning(
            "These photos are processed. Demosaicing and compression mix the private rows into the public "
            "ones, and any photo that the camera has published shows both. Use RAW photos if you can."
        )
    return window, list(photos.values())


def all_but(items: Sequence[T], index: int) -> list[T]:
    return [*items[:index], *items[index + 1 :]]


def require_one_sensor(photos: Sequence[Photo], patterns: Sequence[np.ndarray]) -> float:
    """The mean correlation between two photos' patterns. A stranger among them would be enrolled as well."""
    pairs = ops.ncc_matrix(np.stack(patterns))
    others = ~np.eye(len(photos), dtype=bool)
    unlike = others & (pairs < SAME_SENSOR / np.sqrt(patterns[0].size))
    if unlike.any():
        worst = int(unlike.sum(axis=1).argmax())
        raise InputError(
            f"{photos[worst].path}: shares no fingerprint with {photos[int(unlike[worst].argmax())].path}. "
            "One is too poor (dark, saturated or small) or from another camera. Leave it out."
        )
    return float(pairs[others].mean())
