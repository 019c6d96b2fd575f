"""Remembering each camera's split, since the public half of one split holds private rows of the other.

Keys and identities know nothing of each other, so a note for each camera stays in the user's state folder.
It holds the signs of the noise in every fourth row. Those rows are public under both splits.
"""

import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.extraction.methods import grey
from necf_jax.log import get_logger
from necf_jax.photos.photo import Photo
from necf_jax.provenance.fields import from_text, one_of, sealed_format, to_text
from necf_jax.provenance.window import SPLITS, central_window

logger = get_logger(__name__)

NOTE = sealed_format("split", "", private=True)
SIDE = 1024
SAME_CAMERA = 5.0  # Deviations of chance.
DANGER = (
    "A half that is published under one split shows private rows of the other, and can give away that key. "
    "Use one `split` for all of a camera's keys and identities"
)


class _Note(NamedTuple):
    split: str
    folder: str
    signs: np.ndarray


class SplitCheck:
    """Give it whole photos of one camera, at once or with `see`, and then `settle`."""

    def __init__(self, *photos: Photo) -> None:
        self._sum: np.ndarray | float = 0.0
        self._form = ""
        for photo in photos:
            self.see(photo)

    def see(self, photo: Photo) -> None:
        cut = central_window(photo, SIDE, SPLITS[0]).cut(photo)
        rows = grey(replace(cut, pixels=cut.pixels[::4], black=cut.black[[0, 0]]))
        noise = 2 * rows - np.roll(rows, 2, axis=1) - np.roll(rows, -2, axis=1)  # Within a mosaic's colour.
        self._sum += noise / (ndimage.uniform_filter(np.abs(noise), (3, 9)) + 1e-6)
        self._form = f"{photo.pixels.shape[1]}x{photo.pixels.shape[0]}"

    def settle(self, split: str, folder: Path) -> None:
        """Warn if this camera has been used with the other split, and note that `folder` uses this one."""
        fingerprint = np.asarray(self._sum)
        # The cameras of a model share their columns' pattern.
        fingerprint = fingerprint - fingerprint.mean(0)
        known = [
            note
            for note in _notes(self._form, fingerprint.shape)
            if ops.ncc(note.signs, fingerprint) * fingerprint.size**0.5 > SAME_CAMERA
        ]
        if other := next((note for note in known if note.split != split), None):
            logger.warning(
                "%s has the split '%s', and this camera also has '%s', in %s. %s, and replace any whose "
                "private rows are out.",
                *(folder, split, other.split, other.folder, DANGER),
            )
        elif split != SPLITS[0]:  # The notes know nothing of other machines.
            logger.warning(
                "%s has the split '%s', and the default is '%s'. %s.", folder, split, SPLITS[0], DANGER
            )
        if all(note.split != split for note in known):
            _write(self._form, _Note(split, str(folder.absolute()), fingerprint >= 0))


def _state() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "necf_jax" / "splits"


def _notes(form: str, shape: tuple[int, ...]) -> Iterator[_Note]:
    with suppress(OSError, RuntimeError):  # `_write` tells of a missing home.
        for path in sorted(_state().glob(f"{form}-*.json")):
            try:
                with NOTE.reading(path) as fields:
                    signs = np.unpackbits(
                        np.frombuffer(from_text(fields["signs"], shape[0] * shape[1] // 8), np.uint8)
                    )
                    note = _Note(one_of(fields["split"], SPLITS), str(fields["folder"]), signs.reshape(shape))
            except InputError as error:
                logger.warning("%s", error)
            else:
                yield note


def _write(form: str, note: _Note) -> None:
    fields = note._asdict() | {"signs": to_text(np.packbits(note.signs).tobytes())}
    try:
        _state().mkdir(mode=0o700, parents=True, exist_ok=True)
        replace(NOTE, name=f"{form}-{secrets.token_hex(8)}.json").write(_state(), fields)
    except (OSError, RuntimeError) as error:
        logger.warning("This camera's split could not be noted (%s). Set XDG_STATE_HOME. %s.", error, DANGER)
