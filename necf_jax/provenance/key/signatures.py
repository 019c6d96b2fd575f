"""Signing keys and the signed file. Verifying decodes no image, and needs no model, secret or JAX.

ECDSA on P-256 is by `cryptography`, and SM2 by `gmalg`. Keys are PEM and signatures DER, as for OpenSSL.
"""

import base64
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from necf_jax.errors import InputError, VerificationError, missing_extra
from necf_jax.photos.entries import is_path, origin_of
from necf_jax.provenance.records import MAX_IMAGE_BYTES
from necf_jax.storage import Format, StrPath, atomic_write, local_path
from necf_jax.storage.files import check_file

SIGNATURE_BYTES = 70
MAX_PEM_BYTES = 1 << 16
SM2_USER = b"1234567812345678"  # The standard's default identity.
ORDERS = {
    "ecdsa": 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551,
    "sm2": 0xFFFFFFFEFFFFFFFFFFFFFFFFFFFFFFFF7203DF6B21C6052B53BBF40939D54123,
}
# What a SubjectPublicKeyInfo holds before its uncompressed point: the curve's name.
KEY_PREFIXES = {
    "ecdsa": bytes.fromhex("3059301306072a8648ce3d020106082a8648ce3d030107034200"),
    "sm2": bytes.fromhex("3059301306072a8648ce3d020106082a811ccf5501822d034200"),
}
PEM = re.compile(rb"-----BEGIN PUBLIC KEY-----([A-Za-z0-9+/=\s]+)-----END PUBLIC KEY-----")
POINT_BYTES = 65
PREHASHED = ec.ECDSA(utils.Prehashed(hashes.SHA256()))

SIGNED_PHOTO = Format("signed-photo")
MAGIC = b"necf-sig"
LENGTH_BYTES = 2
FOOTER_BYTES = LENGTH_BYTES + len(MAGIC) + SIGNATURE_BYTES
CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class PublicKey:
    algorithm: str
    point: bytes

    def pem(self) -> bytes:
        text = base64.b64encode(KEY_PREFIXES[self.algorithm] + self.point)
        return b"-----BEGIN PUBLIC KEY-----\n%b\n%b\n-----END PUBLIC KEY-----\n" % (text[:64], text[64:])

    def accepts(self, message: Iterable[bytes], signature: bytes) -> bool:
        digest = _digest(self.algorithm, message)
        try:
            r, s = utils.decode_dss_signature(signature)
            if self.algorithm == "sm2":
                return _sm2(pk=self.point).verify(digest, r.to_bytes(32), s.to_bytes(32))
            _curve_point(self.point).verify(signature, digest, PREHASHED)
        except InputError:
            raise
        except (InvalidSignature, ValueError, OverflowError):
            return False
        return True


class SigningKey:
    """Derived from a secret whenever it is needed, and never stored."""

    def __init__(self, algorithm: str, secret: bytes, context: bytes) -> None:
        # 128 spare bits make the remainder uniform. SM2 rules out the last scalar as well as 0.
        material = HKDF(hashes.SHA256(), 48, context, b"necf key " + algorithm.encode()).derive(secret)
        scalar = int.from_bytes(material) % (ORDERS[algorithm] - 2) + 1
        if algorithm == "sm2":
            self._key = _sm2(sk=scalar.to_bytes(32))
            point = self._key.generate_pk(scalar.to_bytes(32))
        else:
            self._key = ec.derive_private_key(scalar, ec.SECP256R1())
            point = self._key.public_key().public_bytes(
                serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
            )
        self.public = PublicKey(algorithm, point)

    def sign(self, message: Iterable[bytes]) -> bytes:
        """Retries until the DER has `SIGNATURE_BYTES` bytes, as one in four has, so its offset is fixed."""
        digest, signature = _digest(self.public.algorithm, message), b""
        while len(signature) != SIGNATURE_BYTES:
            if self.public.algorithm == "sm2":
                signature = utils.encode_dss_signature(*map(int.from_bytes, self._key.sign(digest)))
            else:
                signature = self._key.sign(digest, PREHASHED)
        return signature


def write_signed(path: Path, image: bytes, description: Mapping[str, Any], key: SigningKey) -> None:
    """Append a JSON record, its length, `MAGIC` and a signature of all before it. Viewers ignore those."""
    record = json.dumps(SIGNED_PHOTO.record(description)).encode()
    message = (image, record, len(record).to_bytes(LENGTH_BYTES), MAGIC)
    signature = key.sign(message)
    if not key.public.accepts(message, signature):  # A fault while signing can give the key away.
        raise VerificationError(f"{path}: the new signature does not verify, so nothing was written.")
    require_replaceable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.writelines((*message, signature))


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


def require_replaceable(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as file:
            if _footer(file):
                return
    if path.exists():
        raise InputError(f"{path}: already exists and is not a signed photo. Choose another name for `out`.")


def _footer(file: BinaryIO) -> bytes | None:
    file.seek(max(0, file.seek(0, os.SEEK_END) - FOOTER_BYTES))
    footer = file.read()
    return footer if footer[LENGTH_BYTES:-SIGNATURE_BYTES] == MAGIC else None


def _chunks(file: BinaryIO, count: int) -> Iterator[bytes]:
    file.seek(0)
    for start in range(0, count, CHUNK_BYTES):
        yield file.read(min(CHUNK_BYTES, count - start))


def check_algorithm(algorithm: str) -> None:
    if algorithm not in ORDERS:
        raise InputError(f"There is no signature algorithm {algorithm!r}. Use 'ecdsa' or 'sm2'.")
    if algorithm == "sm2":
        _sm2()


def read_public_key(path: Path) -> PublicKey:
    check_file(path, "public key", MAX_PEM_BYTES)
    found = PEM.search(path.read_bytes())
    try:
        der = base64.b64decode(found[1]) if found else b""
    except ValueError:
        der = b""
    for algorithm, prefix in KEY_PREFIXES.items():
        key = PublicKey(algorithm, der.removeprefix(prefix))
        if der.startswith(prefix) and len(key.point) == POINT_BYTES and _on_curve(key):
            return key
    raise InputError(f"{path}: damaged, or not a P-256 or SM2 public key in PEM. Name the key's public.pem.")


def _on_curve(key: PublicKey) -> bool:
    if key.algorithm == "sm2":
        return key.point[0] == 4 and _sm2().verify_pk(key.point)
    try:
        _curve_point(key.point)
    except ValueError:
        return False
    return True


def _curve_point(point: bytes) -> ec.EllipticCurvePublicKey:
    return ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), point)


def _digest(algorithm: str, message: Iterable[bytes]) -> bytes:
    """ECDSA's own hash. SM2 signs this SM3 digest as its message, since gmalg hashes in pure Python."""
    state = hashes.Hash(hashes.SM3() if algorithm == "sm2" else hashes.SHA256())
    for part in message:
        state.update(part)
    return state.finalize()


def _sm2(**keys: bytes) -> Any:
    try:
        import gmalg
    except ImportError as error:
        raise missing_extra("SM2 needs an extra", "sm2") from error
    return gmalg.SM2(uid=SM2_USER, **keys)
