"""From one camera's photos to its examples: aligned crops, each with the camera's pseudo ground truth."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from necf_jax.data.entry import Entry
from necf_jax.data.photo import Photo
from necf_jax.fingerprint.extractor import Extractor
from necf_jax.fingerprint.residual import grey
from necf_jax.training import levels
from necf_jax.training.catalogue import Layout

HALF_MAX = float(np.finfo(np.float16).max)


def reference_photos(entries: Sequence[Entry]) -> Sequence[Entry]:
    """Those that the pseudo ground truth is made from: the flat fields, or all if there are none."""
    return [entry for entry in entries if entry.flat] or entries


def pseudo_ground_truth(wavelet: Extractor, photos: Iterable[Photo]) -> np.ndarray:
    """The paper's Eq. 3 over the photos' wavelet residuals, then zero-mean and Wiener filtering."""
    evidence = reduce(add, (wavelet.evidence(*pair) for pair in wavelet.residuals(photos)))
    return np.clip(wavelet.finish(evidence.estimate()), -HALF_MAX, HALF_MAX).astype(np.float16)


def examples_of(photo: Photo, target: np.ndarray, camera: str, layout: Layout) -> Iterator[dict[str, Any]]:
    """The photo's crops, row by row."""
    pixels = grey(photo) if layout.channels == 1 else photo.normalised()
    codes = levels.encode(np.broadcast_to(np.atleast_3d(pixels), (*target.shape, layout.channels)))
    name = camera.encode(errors="backslashreplace").decode()  # A folder's name need not be valid Unicode.
    for position in range(layout.positions):
        top, left = (layout.crop * index for index in divmod(position, layout.grid))
        window = np.s_[top : top + layout.crop, left : left + layout.crop]
        yield {"image": codes[window], "target": target[window], "camera": name, "position": position}
