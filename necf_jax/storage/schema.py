"""Checking that a record's fields are of the kind that their reader expects.

A schema is a type; a `range` of whole numbers; a `Number`; a set of allowed values; a `Maybe`; a list of one
schema, for any length; a tuple of schemas; or a dict of them. There `name?` may be missing, and `*` stands
for every key.
"""

from typing import Any, NamedTuple

COUNT = range(2**63)


class Number(NamedTuple):
    least: float
    most: float


class Maybe(NamedTuple):
    """None, or what `schema` allows."""

    schema: Any


def check(value: Any, schema: Any, name: str = "the record") -> None:
    """Raise a `ValueError` that names the first field that does not fit."""
    if isinstance(schema, Maybe):
        if value is not None:
            check(value, schema.schema, name)
    elif not _fits(value, schema):
        raise ValueError(f"{name} cannot be {value!r:.40}")
    elif isinstance(schema, dict):
        for key, inner in schema.items():
            if key != "*" and not key.endswith("?") and key not in value:
                raise ValueError(f"{key!r} is missing")
            for present in value if key == "*" else {key.removesuffix("?")} & value.keys():
                check(value[present], inner, repr(present))
    elif type(schema) in (list, tuple):
        for place, item in enumerate(value):
            check(item, schema[place % len(schema)], name)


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
