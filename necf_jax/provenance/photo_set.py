"""Reading the photos of an enrolment, and checking that they come from one sensor."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Origin
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.photos.photo import Photo
from necf_jax.photos.twins import TWINS, Shot, choose, warn_of
from necf_jax.progress import track
from necf_jax.provenance.splits import SplitCheck
from necf_jax.provenance.window import Window, central_window

logger = get_logger(__name__)

T = TypeVar("T")
MAX_PHOTOS = 64
# Two photos of one sensor correlate by at least this many standard deviations of chance.
SAME_SENSOR = 3.0
BETTER_PHOTOS = "Add bright, unsaturated photos of smooth and different scenes, such as sky or a wall"


def read_windows(sources: Photos, crop: int, split: str) -> tuple[Window, list[Photo], SplitCheck]:
    """The central window of each separate shot. A folder stands for the photos in it."""
    entries = list_photos(sources, need_cameras=False)
    if len(entries) > MAX_PHOTOS:
        raise InputError(
            f"{len(entries)} photos are over the limit of {MAX_PHOTOS}. Give the brightest ones."
        )
    cuts, shots, windows = dict[int, Photo](), dict[int, Shot](), dict[int, Window]()
    checks, first_with = defaultdict[Window, SplitCheck](SplitCheck), dict[str, Origin]()
    for number, entry in enumerate(track(entries, "Reading photos")):
        photo = read_photo(entry.path)
        if photo.digest in first_with:
            logger.warning(
                "%s is the same photo as %s, and counts once.", entry.path, first_with[photo.digest]
            )
            continue
        first_with[photo.digest], shots[number] = entry.path, Shot(str(entry.path), photo.traits)
        windows[number] = central_window(photo, crop, split)
        cuts[number] = windows[number].cut(photo)
        checks[windows[number]].see(photo)
    window, twins = choose(shots, windows, strict=True)
    photos = [cut for number, cut in cuts.items() if number not in twins]
    assert window is not None
    for cut in photos:
        if cause := window.mismatch(cut):
            raise InputError(cause)
    if len(photos) < 2:
        copies = f"it and {len(entries) - 1} more are copies of one photo, and " if len(entries) > 1 else ""
        raise InputError(
            f"{photos[0].path}: {copies}the margin is measured between photos, so one is too few. "
            "Give at least two different photos, and better six."
        )
    warn_of(
        f"{TWINS}, which count once", [(shots[twin].path, shots[kept].path) for twin, kept in twins.items()]
    )
    if window.kind == "processed":
        logger.warning(
            "These photos are processed. Demosaicing and compression mix the private rows into the public "
            "ones, and any photo that the camera has published shows both. Use RAW photos if you can."
        )
    return window, photos, checks[window]


def all_but(items: Sequence[T], index: int) -> list[T]:
    return [*items[:index], *items[index + 1 :]]


def require_one_sensor(photos: Sequence[Photo], fingerprints: Sequence[np.ndarray]) -> None:
    """A stranger among them would be enrolled as well."""
    pairs = ops.ncc_matrix(np.stack(fingerprints))
    others = ~np.eye(len(photos), dtype=bool)
    unlike = others & (pairs < SAME_SENSOR / np.sqrt(fingerprints[0].size))
    if unlike.any():
        worst = int(unlike.sum(axis=1).argmax())
        raise InputError(
            f"{photos[worst].path}: shares no fingerprint with {photos[int(unlike[worst].argmax())].path}. "
            "One is too poor (dark, saturated or small) or from another camera. Leave it out."
        )
