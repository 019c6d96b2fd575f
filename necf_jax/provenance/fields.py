"""The records of keys, identities and proofs. Others may have written them, so every field is checked."""

import base64
from collections.abc import Collection, Mapping
from typing import Any

from necf_jax.storage import Format
from necf_jax.storage.records import json_sha256

MAX_RECORD_BYTES = 1 << 20
MAX_IMAGE_BYTES = 8 << 30


def fields_digest(fields: Mapping[str, Any]) -> str:
    return json_sha256(fields, compact=True)


def sealed_format(kind: str, name: str, *, private: bool = False) -> Format:
    return Format(
        kind, name, checksum=("checksum", fields_digest), private=private, most_bytes=MAX_RECORD_BYTES
    )


def whole(value: object, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise ValueError(f"{value!r:.40} is not a whole number from {least} to {most}")
    return value


def one_of(value: Any, choices: Collection[Any]) -> Any:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{value!r:.40} is not one of {', '.join(map(str, choices))}")
    return value


def to_text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def from_text(text: str, length: int) -> bytes:
    data = base64.b64decode(text, validate=True)
    if len(data) != length:
        raise ValueError(f"a field has {len(data)} bytes and not {length}")
    return data
