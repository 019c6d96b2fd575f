"""The labels of the field's public data sets, from the names that their files are downloaded with."""

import re
from collections.abc import Sequence
from dataclasses import replace

from necf_jax.log import get_logger
from necf_jax.photos.entries import EVALUATE_AS, PLATFORM, SHOT_ID, Entry
from necf_jax.photos.manifest import is_named_flat

logger = get_logger(__name__)

DRESDEN_BRANDS = (
    "Agfa|Canon|Casio|FujiFilm|Kodak|Nikon|Olympus|Panasonic|Pentax|Praktica|Ricoh|Rollei|Samsung|Sony"
)
# The end of a photo's path, without its extension.
LAYOUTS = {
    "VISION": r"(?P<camera>(?P<id>D\d\d)_(?P<model>[^/]+))/images/(?P<kind>flat|nat|natFBH|natFBL|natWA)/"
    r"(?P=id)_I_(?P=kind)_(?P<number>\d+)",
    "FODB": r"(?P<camera>(?P<id>D\d\d)_(?P<model>[^/]+)_\d)/"
    r"(?P<kind>orig|facebook|instagram|telegram|twitter|whatsapp)/"
    r"(?P=id)_img_(?P=kind)_(?P<scene>(?P<number>\d+))",
    "FloreView": r"(?P<camera>(?P<id>D\d\d)_(?P<model>[^/]+))/(?P<kind>Flat|Nat)/(jpeg-h264|heic-h265)/"
    r"(L\d+/S\d+/)?(?P=id)_(I\d+|(?P<scene>L\d+S\d+)C\d+)",
    "Dresden": rf"(?P<camera>(?P<model>({DRESDEN_BRANDS})_[^/]+)_\d)_[1-9]\d*",
    "PRNU-Bench": r"(?P<camera>camera_\d+)/view_(?P<view>[12])/capture_[^/]*",
}
PATTERNS = {name: re.compile(rf"/{layout}\.\w+$", re.IGNORECASE) for name, layout in LAYOUTS.items()}
PLATFORMS = dict.fromkeys(("flat", "nat", "orig"), "original") | {
    "natfbh": "facebook_high",
    "natfbl": "facebook_low",
    "natwa": "whatsapp",
}


def with_benchmark_labels(entries: Sequence[Entry]) -> list[Entry]:
    """A folder's photos, with a data set's labels if most are named as in that.

    Where each camera has a sub-folder to itself, the folder still names it.
    """
    paths = [str(entry.path.absolute()).replace("\\", "/") for entry in entries]
    for name, pattern in PATTERNS.items():
        found = {n: match.groupdict("") for n, path in enumerate(paths) if (match := pattern.search(path))}
        if 2 * len(found) <= len(entries):
            continue
        pairs = {(entries[n].camera, parts["camera"]) for n, parts in found.items()}
        folders, cameras = map(set, zip(*pairs, strict=True))
        logger.info("Read as %s: %d photos of %d cameras.", name, len(found), len(cameras))
        by_folder = None not in folders and len(pairs) == len(folders) == len(cameras)
        return [_labelled(one, found[n], by_folder) if n in found else one for n, one in enumerate(entries)]
    return list(entries)


def _labelled(entry: Entry, parts: dict[str, str], by_folder: bool) -> Entry:
    kind = parts.get("kind", "").lower()
    columns: dict[str, str] = {name: parts[name] for name in ("scene", "view") if name in parts}
    flat = kind == "flat" if kind else entry.flat or (not by_folder and is_named_flat(entry.camera or ""))
    if "number" in parts:  # A copy has its original's number. Flat fields are numbered apart.
        columns |= {PLATFORM: PLATFORMS.get(kind, kind), SHOT_ID: "" if flat else parts["number"]}
        columns[EVALUATE_AS] = "" if columns[PLATFORM] == "original" else "query"
    if "view" in parts:
        columns[EVALUATE_AS] = "reference" if parts["view"] == "1" else "query"
    return replace(
        entry,
        camera=entry.camera if by_folder else parts["camera"],
        flat=flat,
        camera_model=parts.get("model", "").replace("_", " ") or None,
        columns=tuple(columns.items()),
    )
