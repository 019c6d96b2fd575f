"""What the records of keys, identities and proofs share: a checksum, checked fields and the sensor's window.

Others may have written a record, so every field is checked. Verifiers import this, so it must not need JAX.
"""

import base64
import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from necf_jax.errors import InputError, VerificationError
from necf_jax.photos.photo import MAX_PIXELS, Photo
from necf_jax.storage import Format
from necf_jax.storage.records import json_sha256

MAX_RECORD_BYTES = 1 << 20
MAX_IMAGE_BYTES = 8 << 30
SPLITS = ("pairs", "rows")
MIN_SIDE, MAX_SIDE = 64, 2048
SAMPLES = 16384  # The signs that are kept of each enrolled photo's noise.
STEP = 8  # A window's sides are multiples of this.


def fields_digest(fields: Mapping[str, Any]) -> str:
    return json_sha256(fields, compact=True)


def record_format(kind: str, name: str, version: int = 1, *, private: bool = False) -> Format:
    return Format(
        kind,
        name,
        version,
        checksum=("checksum", fields_digest),
        private=private,
        most_bytes=MAX_RECORD_BYTES,
    )


def int_in(value: object, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise ValueError(f"{value!r:.40} is not a whole number from {least} to {most}")
    return value


def one_of(value: Any, choices: Collection[Any]) -> Any:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{value!r:.40} is not one of {', '.join(map(str, choices))}")
    return value


def to_b64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def from_b64(text: str, length: int | None = None) -> bytes:
    data = base64.b64decode(text, validate=True)
    if length not in (None, len(data)):
        raise ValueError(f"a field has {len(data)} bytes and not {length}")
    return data


def bits_to_b64(bits: np.ndarray) -> str:
    return to_b64(np.packbits(bits).tobytes())


def bits_from_b64(text: str, *shape: int) -> np.ndarray:
    count = math.prod(shape)
    packed = np.frombuffer(from_b64(text, -(-count // 8)), np.uint8)
    return np.unpackbits(packed, count=count).astype(bool).reshape(shape)


def parse_signs(text: str) -> bytes:
    """Those of two or more enrolled photos, or of none."""
    if len(data := from_b64(text)) % (SAMPLES // 8) or len(data) == SAMPLES // 8:
        raise ValueError("its list of enrolled photos is not whole")
    return data


@dataclass(frozen=True)
class Window:
    """The part of a sensor that a key or identity uses: a central rectangle of photos of one size and kind.

    It starts at a multiple of four rows, the period of both splits. From any other row, its private half
    would lie in the whole photo's public half, which is published.
    """

    photo_height: int
    photo_width: int
    kind: str
    split: str
    height: int
    width: int

    @property
    def top(self) -> int:
        return (self.photo_height - self.height) // 8 * 4

    @property
    def left(self) -> int:
        return (self.photo_width - self.width) // 8 * 4

    @property
    def half_shape(self) -> tuple[int, int]:
        return self.height // 2, self.width

    def mismatch(self, photo: Photo) -> str | None:
        """Why this cannot be a photo of the same sensor, if its size or kind says so."""
        height, width = photo.full_shape
        if (height, width, photo.kind) == (self.photo_height, self.photo_width, self.kind):
            return None
        return (
            f"{photo.path}: is a {photo.kind} photo of {width}×{height} pixels, and the enrolled camera's "
            f"are {self.kind} and {self.photo_width}×{self.photo_height}. "
            "Use its originals, not turned or resized."
        )

    def cut(self, photo: Photo) -> Photo:
        if cause := self.mismatch(photo):
            raise VerificationError(cause)
        pixels = photo.pixels[self.top : self.top + self.height, self.left : self.left + self.width]
        return replace(photo, pixels=pixels.copy())

    def record(self) -> dict[str, Any]:
        return asdict(self)


def window_of(photo: Photo, crop: int, split: str) -> Window:
    """The central window of `crop` pixels a side, or of less where the photo is smaller."""
    if split not in SPLITS:
        raise InputError(f"There is no split {split!r}. Use 'pairs' or 'rows'.")
    if not MIN_SIDE <= crop <= MAX_SIDE:
        raise InputError(f"A crop of {crop} cannot be enrolled. Give {MIN_SIDE} to {MAX_SIDE} pixels.")
    height, width = photo.pixels.shape[:2]
    if min(height, width) < MIN_SIDE:
        raise InputError(
            f"{photo.path}: {width}×{height} pixels is too small to enrol. "
            f"Use photos of at least {MIN_SIDE} pixels a side."
        )
    sides = (min(side, crop) // STEP * STEP for side in (height, width))
    return Window(height, width, photo.kind, split, *sides)


def parse_window(fields: dict[str, Any]) -> Window:
    height, width = (int_in(fields[name], MIN_SIDE, MAX_SIDE) for name in ("height", "width"))
    if height % STEP or width % STEP:
        raise ValueError(f"its window is not a multiple of {STEP} pixels")
    return Window(
        photo_height=int_in(fields["photo_height"], height, MAX_PIXELS),
        photo_width=int_in(fields["photo_width"], width, MAX_PIXELS),
        kind=one_of(fields["kind"], ("raw", "processed")),
        split=one_of(fields["split"], SPLITS),
        height=height,
        width=width,
    )
