"""A quarter or half turn of a fingerprint, and finding the one that makes two fingerprints match."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from necf_jax.evaluation.inspection import SIGNIFICANT, Fingerprint, centre
from necf_jax.ops.overlay import cells_of

# A central crop starts on an even pixel, so its far margin is up to 3 wider than its near one. The crop of
# a turned photo is off by that much along each axis that the turn reverses.
SHIFTS = range(4)
REVERSED = {1: (True, False), 2: (True, True), 3: (False, True)}
# With up to 24 trials, chance passes this less often than it passes SIGNIFICANT in one.
THRESHOLD = SIGNIFICANT + 0.6
PERIOD = 16  # Mosaics and JPEG blocks repeat after this many pixels, and a sensor's pattern does not.


class Alignment(NamedTuple):
    """Quarter turns anticlockwise, and then a shift in pixels."""

    quarters: int = 0
    down: int = 0
    across: int = 0

    def apply(self, x: Fingerprint) -> Fingerprint:
        """The shift wraps round. A constant filling would make all turned fingerprints of bits agree."""
        return np.roll(np.rot90(x, self.quarters), (self.down, self.across), (0, 1))


def best_alignment(
    x: Fingerprint, reference: Fingerprint, quarters: Sequence[int], *, cropped: bool
) -> Alignment | None:
    """What makes the centre of `x` match `reference`: no turn, one of `quarters`, or None if nothing does.

    Both have mean 0. `cropped` says that they may be central crops of their photos.
    """
    height, width = reference.shape
    sums: dict[Alignment, float] = {}
    for count in quarters:
        part = np.ascontiguousarray(centre(np.rot90(x, count), reference.shape)).ravel()
        for down, across in product(*(SHIFTS if cropped and flip else [0] for flip in REVERSED[count])):
            start = min(down * width + across, height * width)
            sums[Alignment(count, down, across)] = float(
                reference.ravel()[start:] @ part[: part.size - start]
            )
    best = max(sums, key=sums.__getitem__)
    turned = centre(best.apply(x), reference.shape)
    found, as_stored = _evidence(turned, reference), _evidence(centre(x, reference.shape), reference)
    if found > max(THRESHOLD, as_stored):
        periodic = _evidence(np.roll(turned, (PERIOD, PERIOD), (0, 1)), reference)
        if found > 2 * periodic:
            return best
    return Alignment() if as_stored > SIGNIFICANT else None


def _evidence(a: Fingerprint, b: Fingerprint) -> float:
    """Σ a·b in deviations. Those are taken from its cells, so neither colour nor a local mark inflates it."""
    cells = cells_of(a, b).product.astype(np.float64)
    return float(cells.sum()) / (math.sqrt(np.square(cells).sum()) or 1)
