"""Compression by the real encoders: JPEG by Pillow, and HEVC by x265."""

import io
from typing import Any

import numpy as np
from PIL import Image

from necf_jax.errors import InputError

# Blocks go down to 8 pixels and transforms to 4, as in a phone. One thread gives the same bytes every time.
X265 = {"preset": "ultrafast", "x265:min-cu-size": "8", "x265:pools": "none", "x265:frame-threads": "1"}


def encode_jpeg(image: np.ndarray, quality: int, subsampling: str) -> bytes:
    file = io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=quality, subsampling=subsampling)
    return file.getvalue()


def encode_heic(image: np.ndarray, quality: int) -> bytes:
    file = io.BytesIO()
    heif().encode("RGB", image.shape[1::-1], image.tobytes(), file, quality=quality, enc_params=dict(X265))
    return file.getvalue()


def decode(content: bytes) -> np.ndarray:
    """The 8-bit RGB pixels of what one of the encoders gave."""
    if content.startswith(b"\xff\xd8"):
        return np.asarray(Image.open(io.BytesIO(content)))
    return np.array(heif().open_heif(content))


def heif() -> Any:
    try:
        import pillow_heif
    except ImportError as error:
        raise InputError(
            "simulating HEVC takes the heic extra. In the checkout, run: pip install '.[heic]'"
        ) from error
    return pillow_heif
