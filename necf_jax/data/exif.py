"""The camera model that a photo's metadata names."""

import warnings
from pathlib import Path

from PIL import Image, JpegImagePlugin

MAKE, MODEL = 271, 272


def camera_model(path: Path) -> str:
    """Make and model from a JPEG, or a TIFF and the RAW formats built on it; otherwise empty."""
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            is_jpeg = file.read(2) == b"\xff\xd8"
            file.seek(0)
            if is_jpeg:
                tags = JpegImagePlugin.JpegImageFile(file).getexif()
            else:
                tags = Image.Exif()
                tags.load_from_fp(file)
            make, model = (str(tags.get(tag, "")).split("\0")[0].strip() for tag in (MAKE, MODEL))
    except (
        Exception
    ):  # Pillow reports other formats and broken tags by many types, and the label is optional.
        return ""
    brand = make.split(" ")[0]
    return model if not model or model.casefold().startswith(brand.casefold()) else f"{brand} {model}"
