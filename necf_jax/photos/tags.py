"""What a photo's EXIF says about the camera and the moment. All is optional, and none is proof."""

import math
import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime
from numbers import Real
from typing import BinaryIO, NamedTuple

from PIL import Image

from necf_jax.photos.entries import Origin
from necf_jax.photos.formats import bitmap, isobmff

MAKE, MODEL, EXIF_FOLDER = 271, 272, 0x8769
TAKEN, TAKEN_FRACTION = 0x9003, 0x9291
CUSTOM_RENDERED, DIGITAL_ZOOM_RATIO, SCENE_CAPTURE_TYPE = 0xA401, 0xA404, 0xA406
APPLE_PORTRAIT, PORTRAIT_SCENE = (7, 8), 2
XMP_PORTRAIT_MARKS = (b"SpecialType.PORTRAIT", b"SPECIAL_TYPE_PORTRAIT", b"GDepth:", b"GFocus:")
PILLOW_PLUGINS = {b"\xff\xd8": "Jpeg", b"\x89PNG": "Png", b"RIFF": "WebP"}
TIME = re.compile(r"(\d{4})\D(\d\d)\D(\d\d)\D(\d\d)\D(\d\d)\D(\d\d)(\.\d+)?", re.ASCII)

# Pillow warns of each broken tag. `catch_warnings` is not safe in the threads that read photos.
warnings.filterwarnings("ignore", category=UserWarning, module=r"PIL\.TiffImagePlugin")


class Tags(NamedTuple):
    model: str = ""
    """Make and model, such as "Apple iPhone 13"."""
    portrait_mode: bool = False
    """The phone blurred the background. It then adds noise of its own, which its whole model may share."""
    taken: float = math.nan
    """In seconds, by the camera's clock."""
    zoom: float = 1.0
    """The ratio of digital zoom."""


def read_tags(path: Origin) -> Tags:
    """RAW formats that are not built on TIFF have none here, and nor have arrays."""
    try:
        with path.open("rb") as file:
            return _read(path, file)
    except Exception:  # Pillow reports other formats and broken tags by many types.
        return Tags()


def _read(path: Origin, file: BinaryIO) -> Tags:
    start, exif, info = file.read(64), Image.Exif(), {}
    plugin = next((name for mark, name in PILLOW_PLUGINS.items() if start.startswith(mark)), None)
    file.seek(0)
    if start.startswith(bitmap.FITS_MARK):
        header, _ = next(bitmap.fits_headers(path, file.read(16 * bitmap.FITS_BLOCK)))
        return Tags(header.get("INSTRUME", ""), taken=_seconds(header.get("DATE-OBS", "")))
    if plugin := "Avif" if isobmff.is_avif(start) else plugin:
        info = bitmap.open_with_pillow(file, plugin).info
    elif isobmff.is_heic(start):
        import pillow_heif

        info = pillow_heif.open_heif(file).info
    elif start.startswith(isobmff.JXL_BOXES):
        info = {"exif": bytes(dict(isobmff.boxes(path, file.read()))[b"Exif"][4:])}
    else:
        exif.load_from_fp(file)
    if info.get("exif"):
        exif.load(info["exif"])
    make, model = (str(exif.get(tag, "")).split("\0")[0].strip() for tag in (MAKE, MODEL))
    shot, brand = exif.get_ifd(EXIF_FOLDER), make.split(" ")[0]
    zoom = shot.get(DIGITAL_ZOOM_RATIO)
    return Tags(
        model if not model or model.casefold().startswith(brand.casefold()) else f"{brand} {model}",
        shot.get(CUSTOM_RENDERED) in APPLE_PORTRAIT
        or shot.get(SCENE_CAPTURE_TYPE) == PORTRAIT_SCENE
        or any(mark in (info.get("xmp") or b"") for mark in XMP_PORTRAIT_MARKS),
        _seconds(f"{shot.get(TAKEN) or exif.get(TAKEN)!s:.19}.{shot.get(TAKEN_FRACTION, '')}"),
        float(zoom) if isinstance(zoom, Real) and 1 < float(zoom) < math.inf else 1.0,
    )


def _seconds(text: str) -> float:
    if found := TIME.match(text):
        year, month, day, hour, minute, second = map(int, found.groups()[:6])
        with suppress(ValueError):  # A camera whose clock was never set writes zeros.
            whole = datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
            return whole + float(found[7] or 0)
    return math.nan
