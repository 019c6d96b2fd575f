"""The pseudo ground truth: a classical estimate of a camera's pattern, for a network to learn from."""

from collections.abc import Iterable, Sequence
from itertools import chain, cycle

import jax
import numpy as np

from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.runner import EvidenceSums, fetched
from necf_jax.ops.images import PHASES
from necf_jax.photos.entries import Entry
from necf_jax.photos.photo import Photo, take_phase

HALF_MAX = float(np.finfo(np.float16).max)
MOSAIC_CONTRAST = 0.02  # Between the four phases' means, of their mean. A monochrome sensor has far less.


def reference_photos(entries: Sequence[Entry]) -> Sequence[Entry]:
    """The photos that the pseudo ground truth is made from: the flat fields, or all if there are none."""
    return [entry for entry in entries if entry.flat] or entries


def pseudo_ground_truth(wavelet: Extractor, photos: Iterable[Photo]) -> np.ndarray:
    """The paper's Eq. 3 over the photos' wavelet residuals, then zero-mean and Wiener filtering.

    A mosaic is filtered colour by colour. Whole, its pattern fills the finest wavelet bands, the filter takes
    those for the scene, and three quarters of K are lost.
    """
    photos = iter(photos)
    first = next(photos)
    if not _is_mosaic(first):
        estimate = wavelet.accumulate(chain([first], photos)).estimate()
    else:
        sums: dict[tuple[int, int], EvidenceSums] = {}
        colours = (take_phase(photo, *at) for photo in chain([first], photos) for at in PHASES)
        for at, (_, residual) in zip(cycle(PHASES), wavelet.runner.residuals(colours)):
            sums[at] = wavelet.runner.add(sums.get(at), residual)
        estimate = np.empty(first.pixels.shape, np.float32)
        for (row, column), own in sums.items():
            estimate[row::2, column::2] = jax.tree.map(fetched, own.evidence).estimate()
    return np.clip(wavelet.finish(estimate), -HALF_MAX, HALF_MAX).astype(np.float16)


def _is_mosaic(photo: Photo) -> bool:
    """A plain TIFF or array does not say."""
    if photo.kind != "raw" or photo.pixels.ndim != 2:
        return False
    if photo.cfa is not None:
        return True
    means = [take_phase(photo, *at).normalised().mean() for at in PHASES]
    return bool(np.ptp(means) > MOSAIC_CONTRAST * np.mean(means))
