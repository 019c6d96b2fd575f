"""Reading an enrolment's photos, and checking that they show one sensor, which keeps to one split."""

import os
import secrets
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import ndimage

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.extraction.programs import grey
from necf_jax.log import get_logger, track
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Origin
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.photos.photo import Photo
from necf_jax.photos.twins import TWINS, PhotoFile, choose_among_twins, warn_of_repeats
from necf_jax.provenance.records import (
    SPLITS,
    Window,
    central_window,
    from_b64,
    one_of,
    record_format,
    to_b64,
)

logger = get_logger(__name__)

T = TypeVar("T")
MAX_PHOTOS = 64
SAME_SENSOR_Z = 3.0  # Two photos of one sensor correlate by at least this many standard deviations of chance.
ADVICE_ON_PHOTOS = "Add bright, unsaturated photos of smooth and different scenes, such as sky or a wall"

SPLIT_NOTE = record_format("split", "", private=True)
NOTE_SIDE = 1024
NOTE_MATCH_Z = 5.0  # The same measure, for recognising a camera by its note.
RISK = (
    "A half that is published under one split shows private rows of the other, and can give away that key. "
    "Use one `split` for all of a camera's keys and identities"
)


def read_windows(sources: Photos, crop: int, split: str) -> tuple[Window, list[Photo], "SplitCheck"]:
    """The central window of each separate shot. A folder stands for the photos in it."""
    entries = list_photos(sources, need_cameras=False)
    if len(entries) > MAX_PHOTOS:
        raise InputError(
            f"{len(entries)} photos are over the limit of {MAX_PHOTOS}. Give the brightest ones."
        )
    cuts, shots, windows = dict[int, Photo](), dict[int, PhotoFile](), dict[int, Window]()
    checks, first_with = defaultdict[Window, SplitCheck](SplitCheck), dict[str, Origin]()
    for number, entry in enumerate(track(entries, "Reading photos")):
        photo = read_photo(entry.path)
        if photo.digest in first_with:
            logger.warning(
                "%s is the same photo as %s, and counts once.", entry.path, first_with[photo.digest]
            )
            continue
        first_with[photo.digest], shots[number] = entry.path, PhotoFile(str(entry.path), photo.traits)
        windows[number] = central_window(photo, crop, split)
        cuts[number] = windows[number].cut(photo)
        checks[windows[number]].add(photo)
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
    return window, photos, checks[window]


def leave_out(items: Sequence[T], index: int) -> list[T]:
    return [*items[:index], *items[index + 1 :]]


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


class SplitCheck:
    """Warns when a camera is used with both splits, since one's public half holds private rows of the other.

    Keys and identities are stored apart, so each camera gets a note in the user's state folder. It holds the
    signs of the noise in every fourth row, which is public under both splits. Give whole photos, not windows.
    """

    def __init__(self, *photos: Photo) -> None:
        self._sum: np.ndarray | float = 0.0
        self._size = ""
        for photo in photos:
            self.add(photo)

    def add(self, photo: Photo) -> None:
        cut = central_window(photo, NOTE_SIDE, SPLITS[0]).cut(photo)
        rows = grey(replace(cut, pixels=cut.pixels[::4], black=cut.black[[0, 0]]))
        noise = 2 * rows - np.roll(rows, 2, axis=1) - np.roll(rows, -2, axis=1)  # Within a mosaic's colour.
        self._sum += noise / (ndimage.uniform_filter(np.abs(noise), (3, 9)) + 1e-6)
        self._size = f"{photo.pixels.shape[1]}x{photo.pixels.shape[0]}"

    def warn_and_record(self, split: str, folder: Path) -> None:
        """Warn if this camera has been used with the other split, and note that `folder` uses this one."""
        fingerprint = np.asarray(self._sum)
        fingerprint = fingerprint - fingerprint.mean(0)  # The cameras of a model share their column pattern.
        known = [
            note
            for note in _read_notes(self._size, fingerprint.shape)
            if ops.ncc(note.signs, fingerprint) * fingerprint.size**0.5 > NOTE_MATCH_Z
        ]
        if other := next((note for note in known if note.split != split), None):
            logger.warning(
                "%s has the split '%s', and this camera also has '%s', in %s. %s, and replace any whose "
                "private rows are out.",
                *(folder, split, other.split, other.folder, RISK),
            )
        elif split != SPLITS[0]:  # Another machine may have used the default, and its notes are not here.
            logger.warning(
                "%s has the split '%s', and the default is '%s'. %s.", folder, split, SPLITS[0], RISK
            )
        if all(note.split != split for note in known):
            _write_note(self._size, _SplitNote(split, str(folder.absolute()), fingerprint >= 0))


class _SplitNote(NamedTuple):
    split: str
    folder: str
    signs: np.ndarray


def _notes_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "necf_jax" / "splits"


def _read_notes(size: str, shape: tuple[int, ...]) -> Iterator[_SplitNote]:
    with suppress(OSError, RuntimeError):  # `_write_note` reports a missing home folder.
        for path in sorted(_notes_folder().glob(f"{size}-*.json")):
            try:
                with SPLIT_NOTE.reading(path) as fields:
                    packed = from_b64(fields["signs"], shape[0] * shape[1] // 8)
                    signs = np.unpackbits(np.frombuffer(packed, np.uint8)).reshape(shape)
                    note = _SplitNote(one_of(fields["split"], SPLITS), str(fields["folder"]), signs)
            except InputError as error:
                logger.warning("%s", error)
            else:
                yield note


def _write_note(size: str, note: _SplitNote) -> None:
    fields = note._asdict() | {"signs": to_b64(np.packbits(note.signs).tobytes())}
    try:
        _notes_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        replace(SPLIT_NOTE, name=f"{size}-{secrets.token_hex(8)}.json").write(_notes_folder(), fields)
    except (OSError, RuntimeError) as error:
        logger.warning("This camera's split could not be noted (%s). Set XDG_STATE_HOME. %s.", error, RISK)
