"""What a photo's EXIF says about the camera. All of it is optional, and none of it is proof."""

import warnings
from typing import NamedTuple

from PIL import Image, JpegImagePlugin

from necf_jax.photos.entries import Origin

MAKE, MODEL, EXIF_FOLDER = 271, 272, 0x8769
CUSTOM_RENDERED, SCENE_CAPTURE_TYPE = 0xA401, 0xA406
APPLE_PORTRAIT, PORTRAIT_SCENE = (7, 8), 2
XMP_PORTRAIT_MARKS = (b"SpecialType.PORTRAIT", b"SPECIAL_TYPE_PORTRAIT", b"GDepth:", b"GFocus:")


class Tags(NamedTuple):
    model: str = ""
    """Make and model, such as "Apple iPhone 13"."""
    portrait_mode: bool = False
    """The phone blurred the background. It then adds noise of its own, which its whole model may share."""


def read_tags(path: Origin) -> Tags:
    """From a JPEG, a HEIC, or a TIFF and the RAW formats built on it. Other photos have none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _read(path)
    except Exception:  # Pillow reports other formats and broken tags by many types.
        return Tags()


def _read(path: Origin) -> Tags:
    with path.open("rb") as file:
        start, exif, xmp = file.read(12), Image.Exif(), b""
        file.seek(0)
        if start.startswith(b"\xff\xd8"):
            jpeg = JpegImagePlugin.JpegImageFile(file)
            exif, xmp = jpeg.getexif(), jpeg.info.get("xmp") or b""
        elif start[4:8] == b"ftyp":
            import pillow_heif

            info = pillow_heif.open_heif(file).info
            exif.load(info["exif"])
            xmp = info.get("xmp") or b""
        else:
            exif.load_from_fp(file)
        make, model = (str(exif.get(tag, "")).split("\0")[0].strip() for tag in (MAKE, MODEL))
        shot = exif.get_ifd(EXIF_FOLDER)
    brand = make.split(" ")[0]
    return Tags(
        model if not model or model.casefold().startswith(brand.casefold()) else f"{brand} {model}",
        shot.get(CUSTOM_RENDERED) in APPLE_PORTRAIT
        or shot.get(SCENE_CAPTURE_TYPE) == PORTRAIT_SCENE
        or any(mark in xmp for mark in XMP_PORTRAIT_MARKS),
    )
