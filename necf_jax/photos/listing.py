"""Listing the photos of a folder, a manifest, a list, a dict or a data set's rows, with their labels."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, TypeAlias

from necf_jax.errors import InputError, plain
from necf_jax.log import get_logger
from necf_jax.photos.benchmarks import with_benchmark_labels
from necf_jax.photos.entries import (
    PHOTO_SUFFIXES,
    Entry,
    Origin,
    PhotoInMemory,
    PhotoLike,
    is_path,
    is_several,
    origin_of,
)
from necf_jax.photos.manifest import is_named_flat, read_manifest
from necf_jax.photos.rows import Rows, require_cameras
from necf_jax.storage import Format, Place, StrPath, as_place
from necf_jax.storage.paths import Children, folder_lister, without_cached_status

logger = get_logger(__name__)

Photos: TypeAlias = PhotoLike | Iterable[PhotoLike] | Mapping[str, PhotoLike | Iterable[PhotoLike]]
"""A folder, a CSV manifest or one photo; a list of those; a dict from each camera's name to its photos; or
rows of image and label."""
# Where operating systems and network shares keep deleted files, snapshots and thumbnails.
SYSTEM_FOLDERS = frozenset((
    "__macosx", "network trash folder", "temporary items", "lost+found",
    "$recycle.bin", "recycler", "recycled", "system volume information", "dfsrprivate",
    "#recycle", "#snapshot", "@eadir", "@sharebin", "@sharesnap", "@tmp",  # Synology
    "@recycle", "@recently-snapshot", "@transcode", "network recycle bin",  # QNAP
    "recycle bin", "recyclebin", "trashbox", "~snapshot", "~snapsht",  # Netgear, Buffalo, NetApp and others
))  # fmt: skip
MANIFEST_SUFFIXES = frozenset({".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods"})
BURST_FOLDER = re.compile(r"burst(?![a-z])", re.IGNORECASE)
RECORD_START = re.compile(rb'\{\s*"format": "necf-([\w -]+)"')
# For each kind of necf record, the output files beside it that must not be listed as photos.
OUTPUTS = {
    "fingerprints": r"\w*-[0-9a-f]{16}\.(npy|cells)",
    "report": r"ncc(-[\w.-]+)?\.npy|unfinished",
    "groups": r"unfinished",
    "proved-photo": r"photo\.(dng|png|tif)",
    "dataset": r"necf_crops-.*",
    "run": r"checkpoints|tensorboard",
}
# Sidecars, videos and documents. Any other file that is not read is named in a warning.
COMPANION_SUFFIXES = MANIFEST_SUFFIXES | {
    f".{name}"
    for name in (
        "aae", "acr", "cos", "dop", "on1", "pp3", "thm", "xmp",
        "3gp", "avi", "lrv", "m4v", "mov", "mp", "mp3", "mp4", "mts", "wav",
        "circom", "db", "doc", "docx", "htm", "html", "ini", "json", "jsonl", "key", "log", "md", "pdf",
        "pem", "py", "safetensors", "sh", "toml", "xml", "yaml", "yml",
    )
}  # fmt: skip
COMPANION_NAMES = frozenset({"licence", "license", "readme", "icon\r"})
SIMULATION, SIMULATED_MANIFEST = Format("simulation", "simulation.json"), "manifest.csv"


def list_photos(photos: Photos, *, need_cameras: bool = True, position: int | None = None) -> list[Entry]:
    """Each photo with its labels, in a stable order. Without `need_cameras` its camera may be None.

    `position` is the place of `photos` in an enclosing list, which names a photo in memory.
    """
    if not is_several(photos):
        return _list_source(origin_of(photos, position), need_cameras)
    if isinstance(photos, Mapping):
        require_cameras(photos)
        return _joined([_of_camera(str(camera), own) for camera, own in photos.items()])
    rows, labelled, parts = Rows(photos, need_cameras), [], []
    for number, one in enumerate(rows):
        if isinstance(one, Entry):
            labelled.append(one)
        elif rows.is_row(one) or _is_pair(one):
            labelled.append(rows.entry(number, one))
        else:
            parts.append(list_photos(one, need_cameras=need_cameras, position=number))
    return _joined([labelled, *parts] if labelled else parts)


def is_one_photo(source: StrPath) -> bool:
    """Whether `source` is a single photo, and not a folder or a manifest."""
    place = as_place(source)
    return not place.is_dir() and place.suffix.lower() not in MANIFEST_SUFFIXES


def name_of(photos: Photos) -> str:
    """What messages and reports call these photos."""
    return str(photos) if is_path(photos) else "the photos given"


def _is_pair(item: object) -> bool:
    """Whether it is (image, label), and not two photos, folders or manifests."""
    if not isinstance(item, tuple) or len(item) != 2:
        return False
    image, label = item[0], plain(item[1])
    if not isinstance(label, str):
        return isinstance(label, int | float | None)
    names_a_file = PurePath(label).suffix.lower() in PHOTO_SUFFIXES | MANIFEST_SUFFIXES
    return not names_a_file and (is_one_photo(image) if is_path(image) else not is_several(image))


def _of_camera(camera: str, photos: Photos) -> list[Entry]:
    name = unicodedata.normalize("NFC", camera)
    return [replace(entry, camera=name) for entry in list_photos(photos, need_cameras=False)]


def _list_source(source: Origin, need_cameras: bool) -> list[Entry]:
    if not isinstance(source, PhotoInMemory):
        if source.is_dir():
            return _list_folder(source, need_cameras)
        if not source.exists():
            raise InputError(f"{source}: no such file or folder. Check the path.")
        if source.suffix.lower() in MANIFEST_SUFFIXES:
            return read_manifest(source, need_cameras=need_cameras)
        source = without_cached_status(source)  # The caller's path may come from an old listing.
    if need_cameras:
        raise InputError(
            f"{source}: is one file, with no camera. Give a folder of camera folders, a CSV manifest, or in "
            "Python a dict of each camera's photos or rows of image and label."
        )
    return [Entry(source, None, flat=is_named_flat(source.name))]


def _joined(parts: Sequence[list[Entry]]) -> list[Entry]:
    """Concatenate listings. Bursts get a prefix, since their names are unique only within one listing."""
    if not parts:
        raise InputError("No photos were given. Give a photo, a folder or a manifest.")
    return [
        replace(entry, burst=f"{number}/{entry.burst}") if number and entry.burst else entry
        for number, part in enumerate(parts)
        for entry in part
    ]


def _list_folder(root: Place, need_cameras: bool) -> list[Entry]:
    files = list(_walk(root, folder_lister(root, _without_sidecars), frozenset()))
    if unread := [path for path in files if path.suffix.lower() not in PHOTO_SUFFIXES]:
        examples = {path.suffix.lower(): str(path) for path in reversed(unread)}
        logger.warning(
            "Left out %d files in unsupported formats, or not named as photos, such as %s. Convert pictures "
            "to PNG or TIFF, or give them their usual extension.",
            len(unread), ", ".join(sorted(examples.values())[:5]),
        )  # fmt: skip
    entries = [_entry(root, path) for path in files if path.suffix.lower() in PHOTO_SUFFIXES]
    if not entries:
        if kinds := set(map(_record_kind, root.glob("*.json"))) - {None, SIMULATION.kind}:
            raise InputError(f"{root}: is necf's own output ({kinds.pop()}). Name a folder of photos.")
        raise InputError(f"{root}: holds no photos (RAW, TIFF, PNG, JPEG, HEIC or .npy). Check the path.")
    entries = with_benchmark_labels(entries)
    loose = [entry.path for entry in entries if entry.camera is None]
    if need_cameras and loose:
        raise InputError(
            f"{root}: {len(loose)} of its photos, such as {loose[0].name}, are in no camera's folder. "
            "Give each camera a sub-folder, or list the photos in a CSV manifest."
        )
    return _with_simulated_labels(root, entries)


def _with_simulated_labels(root: Place, entries: list[Entry]) -> list[Entry]:
    """The simulator knows bursts and camera models that its file names do not show."""
    manifest = root / SIMULATED_MANIFEST
    if not (manifest.is_file() and _record_kind(root / SIMULATION.name) == SIMULATION.kind):
        return entries
    labelled = {entry.path: entry for entry in read_manifest(manifest, need_cameras=False)}
    return [labelled.get(entry.path, entry) for entry in entries]


def _walk(folder: Place, children_of: Callable[[Any], Children], above: frozenset[Place]) -> Iterator[Place]:
    """Visible files that may be pictures, by name. Links are followed, except to a folder they are in."""
    children = sorted((one for one in children_of(folder) if one[0].name[0] != "."), key=lambda c: c[0].name)
    kinds = {_record_kind(path) for path, _ in children if path.name.endswith(".json")}
    ours = [pattern for kind, pattern in OUTPUTS.items() if kind in kinds]
    above |= {folder.resolve()}
    for path, is_folder in children:
        if any(re.fullmatch(pattern, path.name) for pattern in ours):
            continue
        if not is_folder:
            if path.suffix.lower() not in COMPANION_SUFFIXES and path.name.lower() not in COMPANION_NAMES:
                yield path
        elif path.name.casefold() not in SYSTEM_FOLDERS and path.resolve() not in above:
            yield from _walk(path, children_of, above)


def _without_sidecars(files: list[Place]) -> list[Place]:
    """Drop each JSON file that is named after a photo, which `_walk` would open to see if it is a record."""
    stems = {path: (path.parent, path.name.partition(".")[0]) for path in files}
    photos = {stems[path] for path in files if path.suffix.lower() in PHOTO_SUFFIXES - {".npy"}}
    return [path for path in files if path.suffix != ".json" or stems[path] not in photos]


def _record_kind(path: Place) -> str | None:
    """The format of a record that necf wrote."""
    try:
        with path.open("rb") as file:
            start = RECORD_START.match(file.read(80))
    except OSError:
        return None
    return start[1].decode() if start else None


def _entry(root: Place, path: Place) -> Entry:
    *folders, name = path.parts[len(root.parts) :]
    camera = unicodedata.normalize("NFC", folders[0]) if folders else None
    burst = "/".join(folders) if len(folders) > 1 and BURST_FOLDER.match(folders[-1]) else None
    return Entry(path, camera, burst, any(map(is_named_flat, [*folders[1:], name])))
