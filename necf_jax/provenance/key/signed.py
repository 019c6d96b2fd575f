"""The signed file: an image, then a JSON record, its length, a mark, and a signature of all before it.

Image readers ignore what follows the image. Verifying decodes nothing, and needs no model and no secret.
"""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from necf_jax.errors import InputError, VerificationError
from necf_jax.photos.entries import is_path, origin_of
from necf_jax.provenance.fields import MAX_IMAGE_BYTES
from necf_jax.provenance.key.signatures import SIGNATURE_BYTES, SigningKey, read_public_key
from necf_jax.storage import Format, StrPath, atomic_write, local_path
from necf_jax.storage.files import check_file

SIGNED_PHOTO = Format("signed-photo")
MARK = b"necf-sig"
LENGTH_BYTES = 2
FOOTER_BYTES = LENGTH_BYTES + len(MARK) + SIGNATURE_BYTES
CHUNK_BYTES = 1 << 20


def write_signed(path: Path, image: bytes, description: Mapping[str, Any], key: SigningKey) -> None:
    record = json.dumps(SIGNED_PHOTO.record(description)).encode()
    message = (image, record, len(record).to_bytes(LENGTH_BYTES), MARK)
    signature = key.sign(message)
    if not key.public.accepts(message, signature):  # A fault while signing can give the key away.
        raise VerificationError(f"{path}: the new signature does not verify, so nothing was written.")
    require_replaceable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.writelines((*message, signature))


def require_replaceable(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as file:
            if _footer(file):
                return
    if path.exists():
        raise InputError(f"{path}: already exists and is not a signed photo. Choose another name for `out`.")


def verify_signature(signed: StrPath | bytes | BinaryIO, public_key: StrPath) -> dict[str, Any]:
    """The signed description of the photo, or a `VerificationError` if any byte of the file is not signed.

    `public_key` is the public.pem of a key folder.
    """
    path = local_path(signed, "a signed photo") if is_path(signed) else origin_of(signed)
    key = read_public_key(local_path(public_key, "a key"))
    if isinstance(path, Path):
        check_file(path, "signed photo", MAX_IMAGE_BYTES)
    with path.open("rb") as file:
        footer, size = _footer(file), file.seek(0, os.SEEK_END)
        if not footer:
            raise VerificationError(f"{path}: carries no signature. It is unsigned, cut short or saved anew.")
        if not key.accepts(_chunks(file, size - SIGNATURE_BYTES), footer[-SIGNATURE_BYTES:]):
            raise VerificationError(
                f"{path}: the signature does not verify. The file was changed, or not signed by {public_key}."
            )
        length = int.from_bytes(footer[:LENGTH_BYTES])
        file.seek(max(0, size - FOOTER_BYTES - length))
        try:
            record = json.loads(file.read(length))
        except (ValueError, RecursionError):
            record = None
    SIGNED_PHOTO.fields(record, str(path))
    return record


def _footer(file: BinaryIO) -> bytes | None:
    file.seek(max(0, file.seek(0, os.SEEK_END) - FOOTER_BYTES))
    footer = file.read()
    return footer if footer[LENGTH_BYTES:-SIGNATURE_BYTES] == MARK else None


def _chunks(file: BinaryIO, count: int) -> Iterator[bytes]:
    file.seek(0)
    for start in range(0, count, CHUNK_BYTES):
        yield file.read(min(CHUNK_BYTES, count - start))
