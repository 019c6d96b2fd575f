"""Rows of image and label, as the data sets of Hugging Face and torchvision give them.

Neither library is imported. Their data sets are known by their attributes.
"""

import copy
import threading
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from necf_jax.errors import InputError, plain
from necf_jax.log import get_logger
from necf_jax.photos.entries import Entry, PhotoInMemory, file_name_of, is_indexed, origin_of
from necf_jax.photos.manifest import NO, YES, is_named_flat

logger = get_logger(__name__)

FETCHING = threading.Lock()  # Photos are read in threads, which a data set need not allow.


def require_cameras(photos: Mapping[Any, Any]) -> None:
    """Refuse a dict whose keys are a data set's splits or columns, which would pass for cameras."""
    if hasattr(photos, "cast_column"):
        raise InputError(
            f"this {type(photos).__name__} holds the splits {list(photos)}, and rows are needed. "
            f"Name a split, as in dataset[{next(iter(photos), 'train')!r}]."
        )
    if "image" in photos and "label" in photos:
        raise InputError(
            "a dict of 'image' and 'label' is one row or a slice of a data set. Give the data set itself, "
            "or a list of its rows."
        )


class Rows:
    """A collection's items, and the entry of each one that is a row."""

    def __init__(self, items: Any, need_cameras: bool) -> None:
        self._is_hugging_face, self._has_warned = hasattr(items, "cast_column"), False
        self._items, self._names = _as_stored(items)
        self._need_cameras, self._counts = need_cameras, Counter[str]()

    def __iter__(self) -> Iterator[Any]:
        if isinstance(self._items, Iterable):
            return iter(self._items)
        return (self._items[number] for number in range(len(self._items)))

    def is_row(self, item: object) -> bool:
        """Whether it is a dict of columns, and not one of cameras."""
        if not isinstance(item, Mapping):
            return False
        return self._is_hugging_face or any(column in item for column in ("image", "label", "camera"))

    def entry(self, number: int, row: Any) -> Entry:
        try:
            return self._entry(number, _columns(row))
        except InputError as error:
            raise InputError(f"row {number}: {error}") from error

    def _entry(self, number: int, row: Mapping[str, Any]) -> Entry:
        label = "camera" if "camera" in row else "label"
        for column in ("image", label) if self._need_cameras else ("image",):
            if column not in row:
                raise InputError(f"has no column {column!r}, only {list(row)}. Rename or add one.")
        camera, burst, model = (self._text(row, column) for column in (label, "burst", "camera_model"))
        if self._need_cameras and not camera:
            raise InputError(f"its {label} is {row[label]!r}, which names no camera. Label it or drop it.")
        flat = self._text(row, "flat") if "flat" in row else str(is_named_flat(file_name_of(row["image"])))
        if flat.casefold() not in YES | NO:
            raise InputError(f"flat is {flat!r}. Give True or False.")
        if self._is_hugging_face and hasattr(row["image"], "getbands") and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "The data set gives decoded images, which Hugging Face has turned by their EXIF orientation, "
                "so they may not align. Cast the column to Image(decode=False) before any map or filter."
            )
        # Counted within its camera, so that a row added or dropped leaves the other cameras up to date.
        place = f"{self._counts[camera]} of {camera}" if camera else self._counts[camera]
        self._counts[camera] += 1
        photo = origin_of(row["image"], place)
        can_fetch = is_indexed(self._items) and not isinstance(self._items, list | tuple)
        if can_fetch and isinstance(photo, PhotoInMemory):
            photo = _PhotoInRow(photo, partial(_fetch, self._items, number, place))
        return Entry(
            photo,
            camera or None,
            f"{camera}/{burst}" if burst else None,
            flat.casefold() in YES,
            model or None,
        )

    def _text(self, row: Mapping[str, Any], column: str) -> str:
        """A label as text, or its class's name. Empty for None, NaN and the -1 of an unlabelled row."""
        value, names = plain(row.get(column)), self._names.get(column)
        if value is None or (isinstance(value, float) and np.isnan(value)):
            return ""
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if not isinstance(value, str | int):
            raise InputError(f"its {column} is {value!r:.40}. Give text or a whole number.")
        if names and isinstance(value, int):
            value = names[value] if 0 <= value < len(names) else ""
        return unicodedata.normalize("NFC", str(value))


class _PhotoInRow(PhotoInMemory):
    """Fetched from its data set whenever it is read, so that the data set need not fit in memory."""

    _fetch: Callable[[], PhotoInMemory]

    def __init__(self, photo: PhotoInMemory, fetch: Callable[[], Any]) -> None:
        vars(self).update(name=photo.name, suffix=photo.suffix, _fetch=fetch)

    @property
    def content(self) -> bytes | np.ndarray:
        if (photo := self._fetch()).name != self.name:
            raise InputError(
                f"{self}: its row now gives another image. Turn off the data set's random transforms."
            )
        return photo.content


def _fetch(items: Any, number: int, place: int | str) -> Any:
    with FETCHING:
        return origin_of(_columns(items[number])["image"], place)


def _columns(row: Any) -> Mapping[str, Any]:
    return row if isinstance(row, Mapping) else dict(zip(("image", "label"), row, strict=True))


def _as_stored(items: Any) -> tuple[Any, dict[str, Sequence[str]]]:
    """The rows with their files undecoded if the data set can give them so, and each column's class names.

    Hugging Face turns an image by its EXIF orientation, and torchvision's loader makes it 8-bit RGB.
    """
    names, is_transformed = {"label": getattr(items, "classes", ())}, False
    if hasattr(items, "cast_column"):
        features = items.features or {}
        names = {column: getattr(feature, "names", ()) for column, feature in features.items()}
        if hasattr(features.get("image"), "decode"):
            undecoded = copy.copy(features["image"])
            undecoded.decode = False
            is_transformed = getattr(items, "format", {}).get("type") == "custom"
            items = items.with_format(None).cast_column("image", undecoded)
    elif hasattr(items, "samples") and hasattr(items, "loader"):
        is_transformed = any(getattr(items, name, None) for name in ("transform", "target_transform"))
        items = items.samples
    if is_transformed:
        logger.warning("The data set's transform is not applied: its photos are read as they are stored.")
    return items, names
