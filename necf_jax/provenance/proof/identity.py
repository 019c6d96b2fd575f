"""An identity folder: what verifiers know of a camera, and the fingerprint and salt that its owner keeps."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from necf_jax.errors import InputError
from necf_jax.photos.photo import MAX_PIXELS
from necf_jax.provenance.proof.statement import PRIME, SCALE, SIZES, Region, Statement, Thresholds, commit
from necf_jax.provenance.records import (
    Window,
    bits_from_b64,
    bits_to_b64,
    int_in,
    one_of,
    parse_signs,
    parse_window,
    record_format,
    to_b64,
)

IDENTITY = record_format("proof-identity", "identity.json")
SECRET = record_format("proof-secret", "secret.json", 2, private=True)


@dataclass(frozen=True)
class Identity:
    """What a verifier must already have. A prover who could supply the thresholds would set them to zero."""

    commitment: int
    region: Region
    thresholds: Thresholds

    def statement(self, photo_digest: bytes, context: str) -> Statement:
        return Statement(self.commitment, photo_digest, context, self.region, self.thresholds)


@dataclass(frozen=True, eq=False, repr=False)
class IdentitySecret:
    """What opens the commitment, with the window and extractor that new photos must go through."""

    fingerprint: Bool[np.ndarray, "size size"]
    salt: int
    window: Window
    extractor: dict[str, Any]
    enrolled: bytes  # The signs of `EnrolledPhotos`. Version 1 has none.


def central_region(window: Window, size: int) -> tuple[Region, tuple[slice, slice]]:
    """The region's place in the private half of the photo, and in that of the window."""
    top, left = ((side - size) // 4 * 2 for side in window.half_shape)
    region = Region(window.top // 2 + top, window.left + left, size)
    return region, np.s_[top : top + size, left : left + size]


def write_identity(folder: Path, identity: Identity, secret: IdentitySecret) -> None:
    public = {
        "commitment": str(identity.commitment),
        "region": identity.region._asdict(),
        "thresholds": identity.thresholds._asdict(),
    }
    private = {
        "fingerprint": bits_to_b64(secret.fingerprint),
        "salt": str(secret.salt),
        "window": secret.window.record(),
        "extractor": secret.extractor,
        "enrolled": to_b64(secret.enrolled),
    }
    IDENTITY.write(folder, public)
    SECRET.write(folder, private)


def read_identity(path: Path) -> Identity:
    with IDENTITY.reading(path) as fields:
        corner = (int_in(fields["region"][name], 0, MAX_PIXELS) for name in ("top", "left"))
        region = Region._make([*corner, one_of(fields["region"]["size"], SIZES)])
        thresholds = Thresholds._make(
            int_in(fields["thresholds"][name], 0, SCALE) for name in Thresholds._fields
        )
        return Identity(_element(fields["commitment"]), region, thresholds)


def read_secret(folder: Path, identity: Identity) -> IdentitySecret:
    size = identity.region.size
    with SECRET.reading(folder) as fields:
        fingerprint, window = bits_from_b64(fields["fingerprint"], size, size), parse_window(fields["window"])
        salt, enrolled = _element(fields["salt"]), parse_signs(fields.get("enrolled", ""))
        secret = IdentitySecret(fingerprint, salt, window, dict(fields["extractor"]), enrolled)
    fits = size <= min(window.half_shape) and central_region(window, size)[0] == identity.region
    if not fits or commit(fingerprint, secret.salt) != identity.commitment:
        raise InputError(
            f"{folder / SECRET.name}: belongs to another identity than {IDENTITY.name}. "
            "Restore both from a copy."
        )
    return secret


def _element(text: object) -> int:
    if not isinstance(text, str):
        raise TypeError("a field element is not written as text")
    return int_in(int(text), 0, PRIME - 1)
