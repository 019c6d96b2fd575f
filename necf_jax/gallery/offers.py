"""Sorting the photos that are offered to a gallery under their cameras' names."""

import unicodedata
import zlib
from collections import defaultdict
from dataclasses import replace

from necf_jax.errors import InputError, printable
from necf_jax.log import get_logger
from necf_jax.photos.duplicates import find_duplicates
from necf_jax.photos.entries import Entry
from necf_jax.photos.listing import Photos, list_photos

logger = get_logger(__name__)

MAX_NAME_LENGTH = 200


def by_camera(photos: Photos, camera: str | None) -> tuple[dict[str, list[Entry]], dict[str, list[Entry]]]:
    """Each camera's photos, and those left out as copies of their files."""
    if camera is not None and camera_name(camera) != unicodedata.normalize("NFC", camera):
        raise InputError(f"{camera!r} cannot name a camera. Use 1 to {MAX_NAME_LENGTH} printable characters.")
    entries = list_photos(photos, need_cameras=False)
    if camera is None and (loose := next((entry for entry in entries if entry.camera is None), None)):
        raise InputError(
            f"{loose.path}: has no camera. Name it with `camera`, or give a folder of camera folders."
        )
    names = {label: camera_name(label) for label in {str(camera or entry.camera) for entry in entries}}
    for label, name in names.items():
        if camera is None and name != label:
            logger.warning("%r cannot name a camera as it is, and is enrolled as '%s'.", label, name)
    entries = [replace(entry, camera=names[str(camera or entry.camera)]) for entry in entries]
    owners = {entry.path: entry.camera for entry in entries}
    copies = {copy for copy, original in find_duplicates(entries).items() if owners[copy] == owners[original]}
    offered: dict[str, list[Entry]] = defaultdict(list)
    repeats: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        (repeats if entry.path in copies else offered)[str(entry.camera)].append(entry)
    return offered, repeats


def camera_name(label: str) -> str:
    """A label as a gallery keeps it: escaped where it cannot be printed, and shortened, but still its own."""
    name = unicodedata.normalize("NFC", label)
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        name = printable(name)
    if not name.strip() or len(name) > MAX_NAME_LENGTH:
        return f"{name.strip()[: MAX_NAME_LENGTH - 9]}-{zlib.crc32(name.encode()):08x}"
    return name
