"""Splitting a photo's rows into a half to publish and a half to keep."""

from dataclasses import replace

import numpy as np

from necf_jax.data.photo import Photo


def half_rows(height: int, half: str, split: str) -> np.ndarray:
    """The rows of one half. The public half starts at row 0 and takes every other row, or pair of rows."""
    rows = np.arange(height)
    return rows[rows // (2 if split == "pairs" else 1) % 2 == (half == "private")]


def take_half(photo: Photo, half: str, split: str) -> Photo:
    """The photo of those rows alone. Single rows of a mosaic hold two of its colours only."""
    rows = half_rows(len(photo.pixels), half, split)
    phases = rows[:2] % 2
    cfa = photo.cfa and "".join(photo.cfa[2 * phase : 2 * phase + 2] for phase in phases)
    return replace(photo, pixels=photo.pixels[rows], black=photo.black[phases], cfa=cfa)
