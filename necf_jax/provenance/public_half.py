"""The public half of a photo, as a file that other programs open. No other byte of the original is copied."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from necf_jax.errors import InputError
from necf_jax.photos.dng_writer import write_dng
from necf_jax.photos.photo import Photo, take_half

LOSSY_SUFFIXES = (".jpg", ".jpeg", ".heic", ".heif", ".webp", ".avif")


def natural_suffix(photo: Photo) -> str:
    if photo.pixels.dtype == np.float32:
        return ".tif"
    return ".dng" if photo.kind == "raw" and photo.pixels.ndim == 2 else ".png"


def suffix_for(photo: Photo, out: Path) -> str:
    """The format that `out` names, or the photo's natural one if it names none."""
    suffix, natural = out.suffix.lower().replace(".tiff", ".tif"), natural_suffix(photo)
    unfit = (suffix == ".dng" and natural != ".dng") or (suffix == ".png" and natural == ".tif")
    if unfit or suffix in LOSSY_SUFFIXES:
        raise InputError(f"{out}: a {out.suffix} file cannot hold these pixels exactly. Name it *{natural}.")
    return suffix if suffix in (".dng", ".png", ".tif") else natural


def encode_public_half(photo: Photo, split: str, suffix: str) -> tuple[bytes, dict[str, Any]]:
    """The file's bytes, and a description of its pixels."""
    half = take_half(photo, "public", split)
    description = {
        "shape": list(half.pixels.shape),
        "photo_shape": list(photo.pixels.shape),
        "split": split,
        "kind": half.kind,
        "cfa": half.cfa,
        "black": np.asarray(half.black, float).tolist(),
        "white": float(half.white),
    }
    return _encode(half, suffix), description


def _encode(half: Photo, suffix: str) -> bytes:
    file, pixels = io.BytesIO(), np.ascontiguousarray(half.pixels)
    if suffix == ".dng":
        write_dng(file, pixels, cfa=half.cfa, black=half.black, white=half.white)
    elif suffix == ".png":
        import imagecodecs

        file.write(imagecodecs.png_encode(pixels, level=1))
    else:
        import tifffile

        tifffile.imwrite(file, pixels, photometric="rgb" if pixels.ndim == 3 else "minisblack", metadata=None)
    return file.getvalue()
