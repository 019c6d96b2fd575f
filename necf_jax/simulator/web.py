"""Resizing, as a phone does to its own photo and a web site to an upload."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageFilter

from necf_jax.simulator.codecs import encode_jpeg
from necf_jax.simulator.draws import Plane, Rng, log_uniform, pick

Box = tuple[float, float, float, float]  # Left, top, right and bottom.
SMALLEST_SCALE = 0.32
FILTERS = (*2 * (Image.Resampling.LANCZOS, Image.Resampling.BICUBIC), Image.Resampling.BILINEAR)


@dataclass(frozen=True)
class Site:
    """What one web site or messenger does to a photo."""

    scale: float
    resampling: Image.Resampling
    sharpening: int  # Percent.
    quality: int


def random_site(rng: Rng) -> Site:
    return Site(
        scale=log_uniform(rng, SMALLEST_SCALE, 0.75) if rng.random() < 0.9 else 1.0,
        resampling=pick(rng, FILTERS),
        sharpening=int(rng.integers(20, 80)) if rng.random() < 0.15 else 0,
        quality=round(100 - log_uniform(rng, 7, 28)),
    )


def resized(image: np.ndarray, side: int, box: Box, resampling: Image.Resampling) -> np.ndarray:
    return np.asarray(Image.fromarray(image).resize((side, side), resampling, box))


def resized_pattern(pattern: Plane, side: int, box: Box) -> Plane:
    """Shrinking averages a white pattern away, so it is scaled back up to its deviation."""
    return resized(pattern, side, box, Image.Resampling.LANCZOS) * max((box[2] - box[0]) / side, 1)


def upload(image: np.ndarray, site: Site, side: int, box: Box) -> bytes:
    """The JPEG file that the site makes of a box of a decoded photo."""
    small = Image.fromarray(resized(image, side, box, site.resampling))
    if site.sharpening:
        small = small.filter(ImageFilter.UnsharpMask(1, site.sharpening, 0))
    return encode_jpeg(np.asarray(small), site.quality, "4:2:0")
