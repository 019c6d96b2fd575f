"""The way PhotoNecf's released code reads a photo, kept to reproduce its figures."""

from dataclasses import replace

import numpy as np

from necf_jax.data.photo import Photo, check_crop

CROP = 2048
LUMA = np.array([0.299, 0.587, 0.114])


def as_photonecf(photo: Photo, with_margins: np.ndarray | None, crop: int | None) -> Photo:
    """Eight bits of the centre, turned to landscape, with no regard for black level or mosaic phase.

    A RAW readout is taken with its margins and as 12-bit, so deeper files wrap round. That code reads nothing
    else: other photos give their top eight bits, as grey.
    """
    pixels = photo.pixels if with_margins is None else with_margins
    if pixels.shape[0] > pixels.shape[1]:
        pixels = np.rot90(pixels)
    (height, width), crop = pixels.shape[:2], crop or CROP
    check_crop(photo.path, pixels.shape, crop)
    top, left = (height - crop) // 2, (width - crop) // 2
    pixels = pixels[top : top + crop, left : left + crop]
    if with_margins is not None and pixels.dtype.kind == "u":
        pixels = (pixels >> 4).astype(np.uint8)
    else:
        pixels = _grey_bytes(pixels, photo.white)
    black = np.zeros((2, 2), np.float32)
    return replace(photo, pixels=pixels, black=black, white=255.0, cfa=None, full_shape=(height, width))


def _grey_bytes(pixels: np.ndarray, white: float) -> np.ndarray:
    if pixels.dtype.kind == "f":
        values = pixels * (255 / white)
    else:
        values = pixels >> max(int(white).bit_length() - 8, 0)
    return np.rint(values @ LUMA if values.ndim == 3 else values).clip(0, 255).astype(np.uint8)
