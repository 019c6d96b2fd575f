"""The private and public halves of a photo's rows: the fingerprint of either, and the public one's file."""

import io
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import WAVELET_DIGEST, Extractor
from necf_jax.extraction.programs import grey
from necf_jax.model_names import MODEL_FILE, shipped
from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.dng_writer import write_dng
from necf_jax.photos.photo import Photo, take_half
from necf_jax.storage import StrPath

if TYPE_CHECKING:
    from necf_jax.models.model import Model

Pixels = Float[np.ndarray, "height width"]

NEIGHBOURHOOD = 9  # The side of the square over which noise power is averaged.
POWER_FLOOR = 0.05  # A share of the typical local power. Areas below it count as having no noise.
TINY = 1e-30
LOSSY_SUFFIXES = (".jpg", ".jpeg", ".heic", ".heif", ".webp", ".avif")


@dataclass(frozen=True)
class HalfExtractor:
    """Extracts fingerprints. Each half is cut out before any filter runs, so the other cannot affect it."""

    base: Extractor
    split: str

    def evidence(self, window: Photo, half: str) -> Evidence:
        """Eq. 3's terms, weighted by the inverse of the local noise, so that texture counts for little."""
        ((photo, residual),) = self.base.residuals([take_half(window, half, self.split)])
        terms = self.base.evidence(photo, residual)
        if self.base.estimates_k:  # It has weighted each pixel itself.
            return terms
        luminance = grey(photo)
        varying = _local_mean(luminance != np.roll(luminance, 2, axis=1)) > 0.1
        noise = _local_mean(np.square(_standardised(terms)))
        median_noise = np.median(noise[varying]) if varying.any() else 0
        weight = varying / np.maximum(noise, POWER_FLOOR * median_noise + 1e-12)
        return Evidence(terms.numerator * weight, terms.denominator * weight)

    def fingerprint(self, photos: Iterable[Evidence], fill: bool = False) -> Pixels:
        """At unit local variance. `fill` puts random bits in blank areas, which an outsider could guess."""
        estimate = self.base.finish(_standardised(sum(photos, Evidence())))
        power = _local_mean(np.square(estimate))
        scale = np.maximum(power, POWER_FLOOR * power.mean() + TINY)
        normalised = estimate / np.sqrt(scale)
        if fill:
            bits = np.frombuffer(os.urandom(power.size), np.uint8).reshape(power.shape) & 1
            normalised += np.where(bits, 1, -1) * np.sqrt(1 - power / scale)
        return normalised


def new_half_extractor(model: "StrPath | Model", kind: str, split: str) -> HalfExtractor:
    """Uses the wavelet filter, or the one network that `model` has for photos of this kind."""
    extractor = Extractor(model)
    if extractor.record()["digest"] == WAVELET_DIGEST:
        return HalfExtractor(extractor, split)
    from necf_jax.models.model_file import load_model  # Flax takes a while to import.

    name = shipped(model)
    loaded = load_model(name.of_kind(kind).name if name else model)
    return HalfExtractor(Extractor(loaded), split)


def open_half_extractor(record: Mapping[str, Any], folder: Path, split: str) -> HalfExtractor:
    """The extractor that `folder` was enrolled with, checked against the recorded digest."""
    if record.get("digest") == WAVELET_DIGEST:
        return HalfExtractor(Extractor.from_record(record, "wavelet", folder), split)
    from necf_jax.models.model_file import load_model

    loaded = load_model(folder / MODEL_FILE)
    return HalfExtractor(Extractor.from_record(record, loaded, folder), split)


def _standardised(terms: Evidence) -> Pixels:
    return terms.numerator / np.sqrt(np.maximum(terms.denominator, TINY))


def _local_mean(values: np.ndarray) -> Pixels:
    return np.maximum(ndimage.uniform_filter(values.astype(np.float32), NEIGHBOURHOOD), 0)


def encode_public_half(photo: Photo, split: str, suffix: str) -> tuple[bytes, dict[str, Any]]:
    """A file that other programs open, and a description of it. Only the public rows are copied into it."""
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


def default_suffix(photo: Photo) -> str:
    if photo.pixels.dtype == np.float32:
        return ".tif"
    return ".dng" if photo.kind == "raw" and photo.pixels.ndim == 2 else ".png"


def suffix_for(photo: Photo, out: Path) -> str:
    """The format that `out` names, or the photo's default one if it names none."""
    suffix, default = out.suffix.lower().replace(".tiff", ".tif"), default_suffix(photo)
    unfit = (suffix == ".dng" and default != ".dng") or (suffix == ".png" and default == ".tif")
    if unfit or suffix in LOSSY_SUFFIXES:
        raise InputError(f"{out}: a {out.suffix} file cannot hold these pixels exactly. Name it *{default}.")
    return suffix if suffix in (".dng", ".png", ".tif") else default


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
