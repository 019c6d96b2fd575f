"""Reading an enrolment's photos, checking that they show one sensor, and telling their scenes apart."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.log import get_logger, track
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Origin
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.photos.photo import Photo
from necf_jax.photos.twins import TWINS, PhotoFile, choose_among_twins, warn_of_repeats
from necf_jax.provenance.notes import by_pattern, row_noise
from necf_jax.provenance.records import Window, window_of

logger = get_logger(__name__)

MAX_PHOTOS = 64
SAME_SENSOR_Z = 3.0  # Two photos of one sensor correlate by at least this many standard deviations of chance.
REPEAT_FACTOR = 1.5  # Photos that correlate this many times better than their pattern explains share a scene.
ADVICE_ON_PHOTOS = "Add bright, unsaturated photos of smooth and different scenes, such as sky or a wall"


def read_windows(sources: Photos, crop: int, split: str) -> tuple[Window, list[Photo], list[np.ndarray]]:
    """The central window and the `row_noise` of each separate shot. A folder stands for the photos in it."""
    entries = list_photos(sources, need_cameras=False)
    if len(entries) > MAX_PHOTOS:
        raise InputError(
            f"{len(entries)} photos are over the limit of {MAX_PHOTOS}. Give the brightest ones."
        )
    cuts, shots, windows = dict[int, Photo](), dict[int, PhotoFile](), dict[int, Window]()
    noises, first_with = dict[int, np.ndarray](), dict[str, Origin]()
    for number, entry in enumerate(track(entries, "Reading photos")):
        photo = read_photo(entry.path)
        if photo.digest in first_with:
            logger.warning(
                "%s is the same photo as %s, and counts once.", entry.path, first_with[photo.digest]
            )
            continue
        first_with[photo.digest], shots[number] = entry.path, PhotoFile(str(entry.path), photo.traits)
        windows[number] = window_of(photo, crop, split)
        cuts[number], noises[number] = windows[number].cut(photo), row_noise(photo)
    window, twins = choose_among_twins(shots, windows, strict=True)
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
    warn_of_repeats(
        f"{TWINS}, which count once", [(shots[twin].path, shots[kept].path) for twin, kept in twins.items()]
    )
    if window.kind == "processed":
        logger.warning(
            "These photos are processed. Demosaicing and compression mix the private rows into the public "
            "ones, and any photo that the camera has published shows both. Use RAW photos if you can."
        )
    return window, photos, [noise for number, noise in noises.items() if number not in twins]


def require_one_sensor(photos: Sequence[Photo], fingerprints: Sequence[np.ndarray]) -> None:
    """Refuse a photo that does not correlate with the others, since its camera would be enrolled too."""
    pairs = ops.ncc_matrix(np.stack(fingerprints))
    others = ~np.eye(len(photos), dtype=bool)
    unlike = others & (pairs < SAME_SENSOR_Z / np.sqrt(fingerprints[0].size))
    if unlike.any():
        worst = int(unlike.sum(axis=1).argmax())
        raise InputError(
            f"{photos[worst].path}: shares no fingerprint with {photos[int(unlike[worst].argmax())].path}. "
            "One is too poor (dark, saturated or small) or from another camera. Leave it out."
        )


def scenes_of(photos: Sequence[Photo], fingerprints: Sequence[np.ndarray]) -> list[int]:
    """A number from 0 for each photo's scene. Repeats have like pictures, or share more than the pattern."""
    pairs = np.array(ops.ncc_matrix(np.stack(fingerprints)))
    chance = SAME_SENSOR_Z / np.sqrt(fingerprints[0].size)
    for i, j in sorted(combinations(range(len(photos)), 2), key=lambda pair: -pairs[pair]):
        first, second, usual = photos[i].traits, photos[j].traits, by_pattern(pairs, i, j, chance) or 1
        is_alike = first and second and first.shows_scene_of(second)
        if is_alike or pairs[i, j] > REPEAT_FACTOR * usual + chance:
            pairs[i, j] = pairs[j, i] = np.nan  # It says nothing of the pattern.
    return list(connected_components(np.isnan(pairs), directed=False)[1].tolist())
