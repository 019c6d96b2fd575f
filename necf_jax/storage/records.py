"""The versioned, checksummed JSON record that each stored format carries."""

import hashlib
import json
import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from necf_jax.errors import InputError
from necf_jax.storage.files import atomic_write, check_file, make_private, sole_writer
from necf_jax.storage.paths import Place, StrPath

COUNT = range(2**63)
Fields = dict[str, Any]


class Number(NamedTuple):
    least: float
    most: float


class Maybe(NamedTuple):
    """None, or what `schema` allows."""

    schema: Any


class NewerFormatError(InputError):
    """The record is sound, and a later release wrote it."""


@dataclass(frozen=True)
class Format:
    """One kind of stored thing. Its record is a JSON object of `format`, `version` and the kind's own fields.

    Attributes:
        name: of the record's file in its folder, unless the record is kept inside another file.
        version: the one that is written. All from 1 up to it are read.
        checksum: the key under which the fields' checksum is kept, and the function that gives it.
        checksum_since: the first version that has it.
        schema: what the fields must be. A schema is a type; a `range` of whole numbers; a `Number`; a set of
            allowed values; a `Maybe`; a list of one schema, for any length; a tuple of schemas; or a dict of
            them. In a dict, `name?` may be missing, and `*` stands for every key.
        private: make the file and its folder readable by their owner alone.
    """

    kind: str
    name: str = ""
    version: int = 1
    checksum: tuple[str, Callable[[Any], object]] | None = None
    checksum_since: int = 1
    schema: Any = dict
    private: bool = False
    most_bytes: int = 256 << 20
    remedy: str = "Restore it from a copy."

    def record(self, fields: Mapping[str, Any]) -> Fields:
        checksum = {self.checksum[0]: self.checksum[1](fields)} if self.checksum else {}
        return {"format": f"necf-{self.kind}", "version": self.version, **fields, **checksum}

    def fields(self, record: object, source: StrPath) -> Fields:
        """The inverse of `record`. It refuses another kind, a newer version and a wrong checksum."""
        fields = dict(record) if isinstance(record, dict) else {}
        if fields.pop("format", None) != f"necf-{self.kind}":
            raise InputError(f"{source}: not a necf {self.kind} record. Check the path.")
        version = fields.pop("version", None)
        if type(version) is not int or version < 1:
            raise self.damaged(source, f"its format version is {version!r}")
        if version > self.version:
            raise NewerFormatError(
                f"{source}: {self.kind} format {version} is newer than this release reads ({self.version}). "
                "Upgrade necf_jax."
            )
        if self.checksum and (version >= self.checksum_since or self.checksum[0] in fields):
            key, function = self.checksum
            if fields.pop(key, None) != function(fields):
                raise self.damaged(source, "its checksum does not match")
        try:
            _check_schema(fields, self.schema)
        except ValueError as error:
            raise self.damaged(source, error) from error
        return fields

    def damaged(self, source: StrPath, cause: object) -> InputError:
        return InputError(f"{source}: damaged or altered, {cause}. {self.remedy}")

    def is_in(self, folder: Place) -> bool:
        return (folder / self.name).is_file()

    def write(self, folder: Place, fields: Mapping[str, Any]) -> None:
        with atomic_write(folder / self.name, private=self.private) as file:
            file.write(json.dumps(self.record(fields), indent=2, allow_nan=False).encode() + b"\n")

    def read(self, place: Place) -> Fields:
        """The fields of the record in a folder, or of the record's own file."""
        with self.reading(place) as fields:
            return fields

    @contextmanager
    def reading(self, place: Place) -> Iterator[Fields]:
        """`read`, where a field that the block finds missing or unfit counts as damage too."""
        path = place / self.name if place.is_dir() else place
        check_file(path, f"necf {self.kind} record", self.most_bytes)
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from error
        try:
            yield self.fields(json.loads(content, parse_float=_finite, parse_constant=_finite), path)
        except InputError:
            raise
        except json.JSONDecodeError as error:
            raise self.damaged(path, f"it is not valid JSON ({error})") from error
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
            raise self.damaged(
                path, f"{error} is missing" if isinstance(error, KeyError) else error
            ) from error

    def claim(self, folder: Place) -> bool:
        """Make `folder` ready for output, and tell whether it already holds a record of this kind.

        A folder with other content is refused, so that no command overwrites what it did not write.
        The caller must write the record before anything else: after a kill, it marks the folder as ours.
        """
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file, and a folder is needed. Choose another path.")
        folder.mkdir(mode=0o700 if self.private else 0o777, parents=True, exist_ok=True)
        if resumed := self.is_in(folder):
            self.read(folder)
        elif foreign := sorted(entry.name for entry in folder.iterdir() if not entry.name.startswith(".")):
            raise InputError(
                f"{folder}: holds files that are not a necf {self.kind} (such as {foreign[0]}). "
                "Choose a new or empty folder."
            )
        if self.private:
            make_private(folder)
        return resumed

    @contextmanager
    def claimed(self, folder: Place) -> Iterator[bool]:
        """`claim` a job's output folder, and be its only writer during the block."""
        resumed = self.claim(folder)
        with sole_writer(folder):
            yield resumed


def differences(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> dict[str, str]:
    """For each setting whose value differs, a phrase such as "crop 64, not 32"."""
    pairs = {key: (stored.get(key), asked.get(key)) for key in (*stored, *asked)}
    return {
        key: f"{key} {str(old) or repr(old)}, not {str(new) or repr(new)}"
        for key, (old, new) in pairs.items()
        if old != new
    }


def require_same(
    source: StrPath,
    stored: Mapping[str, Any],
    asked: Mapping[str, Any],
    remedy: str = "Use the same settings, or another folder.",
) -> None:
    """Refuse to mix what `source` holds with what other settings would make."""
    if found := differences(stored, asked):
        raise InputError(f"{source}: was made with {'; '.join(found.values())}. {remedy}")


def json_crc32(value: object) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def json_sha256(value: object, *, compact: bool = False) -> str:
    text = json.dumps(value, sort_keys=True, separators=(",", ":") if compact else None)
    return hashlib.sha256(text.encode()).hexdigest()


def _check_schema(value: Any, schema: Any, name: str = "the record") -> None:
    """Raise a `ValueError` that names the first field that does not fit."""
    if isinstance(schema, Maybe):
        if value is not None:
            _check_schema(value, schema.schema, name)
    elif not _fits(value, schema):
        raise ValueError(f"{name} cannot be {value!r:.40}")
    elif isinstance(schema, dict):
        for key, inner in schema.items():
            if key != "*" and not key.endswith("?") and key not in value:
                raise ValueError(f"{key!r} is missing")
            for present in value if key == "*" else {key.removesuffix("?")} & value.keys():
                _check_schema(value[present], inner, repr(present))
    elif type(schema) in (list, tuple):
        for place, item in enumerate(value):
            _check_schema(item, schema[place % len(schema)], name)


def _fits(value: Any, schema: Any) -> bool:
    match schema:
        case Number(least, most):
            return type(value) in (int, float) and least <= value <= most
        case range():
            return type(value) is int and value in schema
        case set():
            return any(type(value) is type(allowed) and value == allowed for allowed in schema)
        case tuple():
            return type(value) is list and len(value) == len(schema)
        case dict() | list():
            return type(value) is type(schema)
    return type(value) is schema


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(f"it holds the number {text:.20}")
    return value
