"""Keeping private rows and enrolled photos from being published, across all of a user's keys and identities.

Those are stored apart, so they leave notes in the user's state folder. A note holds the signs of the noise in
every fourth row, which is public under both splits.
"""

import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from scipy import ndimage

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.extraction.programs import grey
from necf_jax.log import get_logger
from necf_jax.photos.photo import Photo
from necf_jax.provenance.records import (
    SAMPLES,
    SPLITS,
    bits_from_b64,
    bits_to_b64,
    one_of,
    parse_signs,
    record_format,
    to_b64,
    window_of,
)
from necf_jax.storage import Format

logger = get_logger(__name__)

T = TypeVar("T")
SPLIT_NOTE = record_format("split", "", private=True)
ENROLLED_NOTE = record_format("enrolled", "", private=True)
FOLDERS = {SPLIT_NOTE.kind: "splits", ENROLLED_NOTE.kind: "enrolled"}
NOTE_SIDE = 1024
NOTE_MATCH_Z = 5.0  # Standard deviations of a chance correlation, at which a note is of this camera.
RISK = (
    "A half that is published under one split shows private rows of the other, and can give away that key. "
    "Use one `split` for all of a camera's keys and identities"
)
# A copy's noise correlates by more than usual + EXCESS × (1 − usual), where the sensor's pattern gives usual.
EXCESS, MOST_USUAL = 0.3, 0.9


def row_noise(photo: Photo) -> np.ndarray:
    """The finest detail of every fourth row of the centre, over its local size. `photo` must be uncropped."""
    cut = window_of(photo, NOTE_SIDE, SPLITS[0]).cut(photo)
    rows = grey(replace(cut, pixels=cut.pixels[::4], black=cut.black[[0, 0]]))
    noise = 2 * rows - np.roll(rows, 2, axis=1) - np.roll(rows, -2, axis=1)  # Within a mosaic's colour.
    return np.asarray(noise / (ndimage.uniform_filter(np.abs(noise), (3, 9)) + 1e-6))


def by_pattern(pairs: np.ndarray, i: int, j: int, chance: float) -> float | None:
    """The correlation that the sensor's pattern alone gives photos i and j. None without two other photos.

    It is aᵢ·aⱼ, where a photo's a is how clearly it shows the pattern. Any two others, k and m, give that as
    (aᵢ·aₖ)(aⱼ·aₘ) / (aₖ·aₘ). Correlations count as `chance` at least, and NaN is passed over.
    """
    pairs = np.maximum(pairs, chance)
    others = [k for k in range(len(pairs)) if k not in (i, j)][:8]  # Enough for a median.
    found = [pairs[i, k] * pairs[j, m] / pairs[k, m] for k, m in permutations(others, 2)]
    return None if np.isnan(found).all() else float(np.nanquantile(found, 0.5, method="lower"))


@dataclass(frozen=True)
class EnrolledPhotos:
    """Recognises the photos of an enrolment by their noise, and so their edited or re-saved copies too."""

    signs: bytes  # `SAMPLES` bits for each photo.

    @classmethod
    def of(cls, noises: Sequence[np.ndarray]) -> Self:
        return cls(np.packbits([_sampled(noise) > 0 for noise in noises]).tobytes())

    def includes(self, noise: np.ndarray) -> bool:
        """Whether the photo with this `row_noise` is one of them."""
        if not self.signs:
            return False
        signs = np.unpackbits(np.frombuffer(self.signs, np.uint8)).reshape(-1, SAMPLES).astype(np.float32)
        sampled = _sampled(noise)
        # Both are scaled to the correlations that the noises themselves would have. The photo comes last.
        scores = np.array([float(ops.ncc(sampled, one)) for one in signs]) * np.sqrt(np.pi / 2)
        pairs = np.pad(np.sin(np.pi / 2 * np.asarray(ops.ncc_matrix(signs))), (0, 1))
        pairs[-1, :-1] = pairs[:-1, -1] = scores
        usual = by_pattern(pairs, int(scores.argmax()), len(scores), SAMPLES**-0.5) or max(scores.min(), 0)
        usual = min(usual, MOST_USUAL)
        return bool(scores.max() > usual + EXCESS * (1 - usual))

    def note(self, photo: Photo, key: Path) -> None:
        """Let other keys and identities know of them. `photo` is any of the key's camera."""
        fields = {"folder": str(key.absolute()), "signs": to_b64(self.signs)}
        _write_note(ENROLLED_NOTE, photo, fields, "No other key or identity will refuse its enrolled photos")


def require_not_enrolled(photo: Photo, noise: np.ndarray, own: EnrolledPhotos, folder: Path) -> None:
    """Refuse the photo of this `row_noise` if `folder`, or any key that left a note, was enrolled from it."""

    def parse(path: Path, fields: dict[str, Any]) -> tuple[EnrolledPhotos, str, str]:
        remedy = f" If that key is no longer in use, delete {path}."
        return EnrolledPhotos(parse_signs(fields["signs"])), str(fields["folder"]), remedy

    others = [note for note in _read_notes(ENROLLED_NOTE, photo, parse) if note[0] != own]
    for enrolled, source, remedy in [(own, str(folder), ""), *others]:
        if enrolled.includes(noise):
            raise InputError(
                f"{photo.path}: {source} was enrolled from this photo, a copy or a close repeat of it. "
                f"Its public half could give a key away, so nothing was written. Use another photo.{remedy}"
            )


def check_split(photo: Photo, noise: np.ndarray, split: str, folder: Path) -> None:
    """Warn if the camera of this `row_noise` has used the other split, and note that `folder` uses this one.

    One split's public half holds private rows of the other.
    """

    def parse(_: Path, fields: dict[str, Any]) -> tuple[str, str, np.ndarray]:
        signs = bits_from_b64(fields["signs"], *noise.shape)
        return one_of(fields["split"], SPLITS), str(fields["folder"]), signs

    noise = noise - noise.mean(0)  # The cameras of a model share their column pattern.
    known = {
        used: source
        for used, source, signs in _read_notes(SPLIT_NOTE, photo, parse)
        if ops.ncc(signs, noise) * noise.size**0.5 > NOTE_MATCH_Z
    }
    if other := next((used for used in known if used != split), None):
        logger.warning(
            "%s has the split '%s', and this camera also has '%s', in %s. %s, and replace any whose "
            "private rows are out.",
            *(folder, split, other, known[other], RISK),
        )
    elif split != SPLITS[0]:  # Another machine may have used the default, and its notes are not here.
        logger.warning("%s has the split '%s', and the default is '%s'. %s.", folder, split, SPLITS[0], RISK)
    if split not in known:
        signs = bits_to_b64(noise >= 0)
        _write_note(
            SPLIT_NOTE, photo, {"split": split, "folder": str(folder.absolute()), "signs": signs}, RISK
        )


def _sampled(noise: np.ndarray) -> np.ndarray:
    return noise.ravel()[np.linspace(0, noise.size - 1, SAMPLES).astype(int)]


def _folder(kind: Format) -> Path:
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    return state / "necf_jax" / FOLDERS[kind.kind]


def _size(photo: Photo) -> str:
    return f"{photo.full_shape[1]}x{photo.full_shape[0]}"


def _read_notes(kind: Format, photo: Photo, parse: Callable[[Path, dict[str, Any]], T]) -> Iterator[T]:
    """The notes on cameras of this photo's size."""
    with suppress(OSError, RuntimeError):  # `_write_note` reports a missing home folder.
        for path in sorted(_folder(kind).glob(f"{_size(photo)}-*.json")):
            try:
                with kind.reading(path) as fields:
                    note = parse(path, fields)
            except InputError as error:
                logger.warning("%s", error)
            else:
                yield note


def _write_note(kind: Format, photo: Photo, fields: dict[str, Any], risk: str) -> None:
    try:
        _folder(kind).mkdir(mode=0o700, parents=True, exist_ok=True)
        replace(kind, name=f"{_size(photo)}-{secrets.token_hex(8)}.json").write(_folder(kind), fields)
    except (OSError, RuntimeError) as error:
        logger.warning("This camera could not be noted (%s). Set XDG_STATE_HOME. %s.", error, risk)
