"""Whether two aligned fingerprints agree as only a sensor's do, and how much counts if they do not.

A sensor's pattern is the same noise everywhere. So any part of two fingerprints, be it some cells, pixels or
frequencies, adds to their product in proportion to the variance that chance gives it. A sign of an imitation
is a part that adds significantly more, and is measured as a z-score. But for overlays, the parts are chosen
by magnitudes alone, so leaving them out does not bias the rest. docs/reference/imitations.md has the method.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import ndimage

from necf_jax.matching.cells import (
    OVERLAY_CELL,
    CellMask,
    Cells,
    cell_products,
    cells_of,
    overlay_cells,
    without_cells,
)
from necf_jax.matching.geometry import Fingerprint
from necf_jax.matching.spectra import TINY, Spectra
from necf_jax.photos.photo import LARGE_PIXELS
from necf_jax.runtime.threads import prefetch, spans

Cause = Literal["overlay", "edges", "lattice", "pixels", "content", "repeats"]
CAUSES: dict[Cause, str] = {
    "overlay": "comes from parts of the frame, as with one scene or an overlay such as a logo or template",
    "edges": "lies on edges, as from an overlay such as a watermark, text or a drawing",
    "lattice": "rests on a regular pattern, such as a tiled watermark or a grid of autofocus pixels",
    "pixels": "rests on a few pixels, such as autofocus pixels or an editor's specks",
    "content": "is a broad peak: the pictures agree too, as with one scene or a blended-in texture",
    "repeats": "rests on a pattern that repeats across the frame, which only software can cause",
}

LEAST_SIDE, LEAST_CELLS = 32, 8  # Of a pair that can be examined, and of what is left of it.
PIECE_SIDE = 3072  # At most, of the pieces of a large pair.
# The z-score of a sign: in the whole frame, without its overlays, and the same if the whole showed it too.
FIRST_SIGN, FURTHER_SIGN, CONFIRMING_SIGN = 2.5, 2.0, 1.0
CLEAR_SIGN = 10.0  # From this sign on, outlying pixels count as scattered even if edges show more clearly.
MOST_OVERLAY_SHARE = 0.1  # Of the product.
MOST_COARSE_NCC = 0.65  # Above it the pictures agree in much of the frame, so the median may be an overlay's.
MOST_OVERLAP = 1.5  # See `_Pair.overlap`. Real photos reach 1.3.
LEAST_REST = 0.05  # The share of the frame that can show what is typical without an overlay.

# How much better than in proportion a sensor's parts may agree. Real cameras stay below each of these.
TOLERANCE, PEAK_TOLERANCE, NEIGHBOUR_TOLERANCE = 1.2, 1.1, 2.0
# The same, as ratios of z-scores: the finest 2 % of the variance to the rest, its lower 40 % to its upper
# quarter, and the outlying pixels to the others.
FINEST_RATIO, LOW_RATIO, OUTLIER_RATIO = 0.6, 1.7, 0.8
FAINT_NCC = 0.004  # So little at the lower frequencies needs nothing to show for it at the upper ones.
# A place in a cell of one of these periods is suspect if its z-score is GRID_SIGN above GRID_RATIO times the
# mean. Such places count from that share of the product, and their neighbours hold a little of it too.
GRID_PERIODS, GRID_SIGN, GRID_RATIO, LEAST_GRID_SHARE, LEAK_OF_GRID = (16, 24, 64), 5.0, 4.0, 0.25, 1.3
OUTLIER = 4  # Deviations of a product of two pixels.
MOST_PEAK_SHARE = 0.25  # The mean suspicion of the frequencies. Noise gives 0.18.
PLAIN_PEAKINESS, PLAIN_RANK, PLAIN_CELLS = 1.1, 0.95, 0.5
# What the plain part may still hold of an imitation: a share of its z-score, which grows with its NCC; with
# content, a share of the whole z-score; and a share of the sign itself.
LEAK, LEAK_OF_NCC, LEAK_OF_CONTENT, LEAK_OF_PEAKS = 0.1, 0.6, 0.4, 0.5
LEAK_OF_SIGN: dict[Cause, float] = {"overlay": 0.5, "content": 2.5}


@dataclass(frozen=True)
class Imitation:
    """What other than a sensor makes two fingerprints agree."""

    cause: Cause
    z_score: float
    """What is left to count, from 0."""
    left_out: CellMask = field(compare=False)
    """An overlay's cells or, where none carry most of the agreement, all that were not counted."""
    has_edges: bool = False
    """The edges of a mark agree, and were left out."""


def imitation_in(
    a: Fingerprint, b: Fingerprint, *, border: int = 0, frame: float = 0, least_sign: float = FIRST_SIGN
) -> Imitation | None:
    """None if two fingerprints that agree do so as a sensor's would. It needs neither photo.

    If they are a part of a frame, `frame` has the pixels of the whole.
    """
    if min(a.shape) < LEAST_SIDE:
        return None
    if a.size >= LARGE_PIXELS:
        return _in_pieces(a, b, border, max(frame, a.size), least_sign)
    whole = _Pair.of(a, b, border, frame)
    if whole.lit.sum() < LEAST_CELLS:
        return None
    is_suspect = _is_suspect(whole.cells, whole.signs, least_sign, whole.is_alike)
    found = _examined(whole, overlay_cells(whole.cells, LEAST_REST)) if is_suspect else None
    return found or _on_grid(whole)


def _on_grid(pair: "_Pair") -> Imitation | None:
    """Agreement at a few places of a repeating cell, as of autofocus pixels too faint to make peaks."""
    products, most = pair.a * pair.b, 0.0
    for period in GRID_PERIODS:
        height, width = (length // period for length in products.shape)
        cells = products[: height * period, : width * period].reshape(height, period, width, period)
        sums = cells.sum((0, 2), float)
        z_scores = sums / np.sqrt(np.einsum("aibj,aibj->ij", cells, cells) + TINY)
        most = max(most, sums[z_scores > GRID_SIGN + GRID_RATIO * max(z_scores.mean(), 0)].sum())
    share = most / max(float(pair.cells.product.sum()), TINY)
    if share < LEAST_GRID_SHARE:
        return None
    return Imitation("lattice", max(pair.z_score * (1 - LEAK_OF_GRID * share), 0.0), np.zeros_like(pair.lit))


def _is_suspect(cells: Cells, signs: Mapping[Cause, float], least_sign: float, is_alike: bool) -> bool:
    is_local = cells.product[overlay_cells(cells, 0.5)].sum() > MOST_OVERLAY_SHARE * cells.product.sum()
    return is_local or is_alike or max(signs.values()) >= least_sign


def _in_pieces(
    a: Fingerprint, b: Fingerprint, border: int, frame: float, least_sign: float
) -> Imitation | None:
    """For a large pair. Overlays are sought in the whole frame, and the pieces' z-scores are added up."""
    edge = -(-border // OVERLAY_CELL)
    cells = Cells(*(np.pad(x[edge : len(x) - edge, edge : x.shape[1] - edge], edge) for x in cells_of(a, b)))
    lit = cells.lit
    rows, columns = (spans(count, PIECE_SIDE // OVERLAY_CELL) for count in lit.shape)
    pieces = [(down, across) for down in rows for across in columns if lit[down, across].sum() >= LEAST_CELLS]
    if not pieces:
        return None

    def pair(piece: tuple[slice, slice]) -> _Pair:
        where = tuple(slice(OVERLAY_CELL * span.start, OVERLAY_CELL * span.stop) for span in piece)
        return _Pair.of(a[where], b[where], border, frame)

    # Each piece counts by its share of the variance, so that the sum is the whole frame's z-score.
    weights = np.array([np.linalg.norm(cells.scale[piece]) for piece in pieces]) / np.linalg.norm(cells.scale)
    each = [(one.signs, one.is_alike) for one in map(pair, pieces)]
    signs = {cause: float(weights @ [own[cause] for own, _ in each]) for cause in each[0][0]}
    if not _is_suspect(cells, signs, least_sign, any(is_alike for _, is_alike in each)):
        return None
    marked, left_out = overlay_cells(cells, LEAST_REST), np.zeros_like(lit)
    shown = [cause for cause, sign in signs.items() if sign > FURTHER_SIGN]
    z_score, losses = 0.0, []
    for piece, weight in zip(pieces, weights.tolist(), strict=True):
        whole = pair(piece)
        z_score += weight * whole.z_score
        if found := _examined(whole, marked[piece], shown):
            left_out[piece] = found.left_out
            losses.append((weight * max(whole.z_score - found.z_score, 0), found.cause, found.has_edges))
    if not losses:
        return None
    z_score -= sum(loss for loss, _, _ in losses)
    cause, has_edges = max(losses)[1], any(has_edges for _, _, has_edges in losses)
    return Imitation(cause, max(z_score, 0.0), left_out, has_edges)


def _examined(whole: "_Pair", marked: CellMask, shown: Collection[Cause] = ()) -> Imitation | None:
    """A suspect pair, with its overlays `marked`. A piece is also rid of what all together have `shown`."""
    a, b, frame, product = whole.a, whole.b, whole.spectra.frame, whole.cells.product
    marked = overlay_cells(cells_of(*whole.finest, side=OVERLAY_CELL // 2), LEAST_REST, marked)
    rest = _Pair(without_cells(a, marked), without_cells(b, marked), frame, whole) if marked.any() else whole
    if rest.lit.sum() < LEAST_CELLS:
        return Imitation("overlay", 0.0, marked)
    # Cutting cells out of a mark blurs its signs, so in the rest less confirms those that the whole showed.
    signs = {
        cause: sign
        for cause, sign in rest.signs.items()
        if cause in shown or sign > (CONFIRMING_SIGN if whole.signs[cause] > FIRST_SIGN else FURTHER_SIGN)
    }
    if not signs:
        is_found = marked.any() or whole.overlap >= MOST_OVERLAP
        return Imitation("overlay", max(rest.z_score, 0.0), marked) if is_found else None
    z_score, used = rest.plain_part(signs, 0 if shown else FURTHER_SIGN)
    found = Imitation(
        max(signs, key=signs.__getitem__), max(z_score, 0.0), whole.lit & ~used, "edges" in signs
    )
    is_local = product[marked].sum() > product.sum() / 2
    return replace(found, cause="overlay", left_out=marked) if is_local else found


class _Pair:
    """Two fingerprints of whole cells and variance 1, and their suspect parts.

    If cells were cut out of them, `whole` is the pair before that. Its peaks and edges are the clearer.
    """

    def __init__(self, a: Fingerprint, b: Fingerprint, frame: float, whole: "_Pair | None" = None) -> None:
        self._uncut = whole
        self.a, self.b, self.spectra = a, b, Spectra(a, b, frame)
        self._energies = [cell_products(x, x) for x in (a, b)]
        self.cells = Cells(cell_products(a, b), np.sqrt(self._energies[0] * self._energies[1]))
        self.lit = self.cells.lit
        first, second = (ndimage.uniform_filter(x, 3).clip(0) for x in self._energies)
        self._level = np.sqrt(first * second)
        # Where both are faint in the same places, chance gives this many times the variance of other shifts.
        self.overlap = max(float(np.mean(first * second) / (first.mean() * second.mean() + TINY)), 1)
        self._variance = self.overlap * self.spectra.variance + TINY
        self.z_score = float(self.cells.product.sum()) / math.sqrt(self._variance)
        shares = np.square(self.cells.scale, dtype=float)
        self._variances = self._variance * shares / (shares.sum() + TINY)

    @classmethod
    def of(cls, a: Fingerprint, b: Fingerprint, border: int, frame: float) -> "_Pair":
        a, b = prefetch(lambda x: _trimmed(x, border), (a, b))
        return cls(a, b, frame)

    @property
    def is_alike(self) -> bool:
        """The two pictures agree in much of the frame, or are faint in the same places."""
        return self.spectra.coarse.upper_quartile >= MOST_COARSE_NCC or self.overlap >= MOST_OVERLAP

    @cached_property
    def signs(self) -> dict[Cause, float]:
        def band(low: float, high: float) -> float:
            return self.spectra.band_z_score(low, high) / math.sqrt(self.overlap)

        finest = _contrast(band(0.98, 1), band(0, 0.98), FINEST_RATIO)
        # A phone's large frame has lost much of its pattern's finest detail.
        ratio = LOW_RATIO * max(self.spectra.frame / 2**20, 1) ** 0.25
        low = _contrast(band(0, 0.4) - FAINT_NCC * math.sqrt(self.a.size), band(0.75, 1), ratio)
        on_edges = (max(self._on_cells(fine), self._evenly((fine + step) ** 2)) for fine, step in self.edges)
        return {
            "overlay": self._on_cells(self.neighbours, NEIGHBOUR_TOLERANCE),
            "edges": max(finest, *on_edges),
            "lattice": self._on_peaks(PEAK_TOLERANCE),
            "pixels": self._on_outliers(),
            "content": max(low, self.spectra.coarse.excess),
        }

    def plain_part(self, signs: Mapping[Cause, float], least_sign: float) -> tuple[float, CellMask]:
        """The z-score without the suspect parts, less a margin, and the cells it uses."""
        spectra, a, used = self.spectra, self.a, self.lit.copy()
        is_fine = "edges" in signs or "lattice" in signs
        kept = spectra.band(0.5 * ("content" in signs), PLAIN_RANK if is_fine else 1)
        whole, margins = self._uncut or self, [LEAK_OF_SIGN.get(cause, 0) * x for cause, x in signs.items()]
        if is_fine and (on_peaks := self._on_peaks(1)) > least_sign:
            margins.append(LEAK_OF_PEAKS * on_peaks)
            kept &= self._with_peaks.spectra.peakiness < PLAIN_PEAKINESS
        if not kept.all():
            a = spectra.filtered(kept)
        # Outliers on a mark's edges are left out with those cells, below. Scattered ones are left out here.
        if signs.get("pixels", 0) > min(signs.get("edges", 0), CLEAR_SIGN):
            a = a * ~ndimage.maximum_filter(self._outliers(self.a * self.b), 3)
        suspicions = [self.neighbours] if "overlay" in signs else []
        edges = [fine + step for fine, step in whole.edges]
        weights = np.array([max(self._on_cells(one, 1), 0) for one in edges])
        if "edges" in signs or (is_fine and weights.max() > least_sign):
            suspicions.append(np.average(edges, 0, weights + 1))
        for suspicion in suspicions if used.any() else ():
            used &= suspicion <= np.quantile(suspicion[used], PLAIN_CELLS)
        product, scale = (x[used].astype(float) for x in cells_of(a, self.b))
        scatter = product - scale * product.sum() / (scale.sum() + TINY)
        z_score = product.sum() / math.sqrt(np.vdot(scatter, scatter) + TINY)
        share = spectra.share(kept) * self._variances[used].sum() / self._variance
        imitated = max(self.z_score - z_score / math.sqrt(share + TINY), 0)
        margins.append((LEAK + LEAK_OF_NCC * imitated / math.sqrt(self.a.size)) * imitated)
        margins.append(LEAK_OF_CONTENT * self.z_score * ("content" in signs))
        return float(z_score - max(margins)), used

    @cached_property
    def finest(self) -> tuple[Fingerprint, Fingerprint]:
        first, second = prefetch(_finest_detail, (self.a, self.b))
        return first, second

    @cached_property
    def edges(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each fingerprint, how far a cell differs from those round it: in finest detail, and in energy.

        A filter leaves more of an edge than of noise, and a network suppresses it. Either way it shows.
        """
        found = []
        for detail, energy in zip(self.finest, self._energies, strict=True):
            level = np.log(energy + 1e-6)
            fine = np.log(cell_products(detail, detail, OVERLAY_CELL // 2) + 1e-6) - level
            fine, step = (x - self._around(x, 7) / (self._around(1, 7) + 1e-3) for x in (fine, level))
            found.append((fine.clip(0, 1), np.square(step).clip(0, 1)))
        return found

    @cached_property
    def neighbours(self) -> np.ndarray:
        """How far the cells near each one agree above the mean. The adjacent ones share its noise."""
        ncc = self.cells.ncc - self.cells.ncc[self.lit].mean()
        sums, counts = (self._around(x, 7) - self._around(x, 3) for x in (ncc, 1))
        z_scores = sums / np.sqrt(np.maximum(counts, 1))
        return np.asarray(z_scores / (z_scores[self.lit].std() + TINY)).clip(0, 2)

    def _on_cells(self, suspicion: np.ndarray, tolerance: float = TOLERANCE) -> float:
        return _excess(self.cells.product, self._variances, suspicion, tolerance)

    def _evenly(self, suspicion: np.ndarray) -> float:
        """`_on_cells`, with the faint cells counting as much as any."""
        z_scores = self.cells.product[self.lit] / np.sqrt(self._variances[self.lit] + TINY)
        return _excess(z_scores, np.ones_like(z_scores), suspicion[self.lit], TOLERANCE)

    @property
    def _with_peaks(self) -> "_Pair":
        """An overlay without peaks of its own would make those of the rest seem to agree."""
        return self._uncut if self._uncut and self._uncut.signs["lattice"] > FIRST_SIGN else self

    def _on_peaks(self, tolerance: float) -> float:
        spectra, whole = self.spectra, self._with_peaks
        peaks = np.square((whole.spectra.peakiness - 1).clip(0, 1))
        ncc = float(self.cells.product.sum() / (self.cells.scale.sum() + TINY))
        most = MOST_PEAK_SHARE * (whole.overlap + ncc**2)  # Either makes the two spectra peak together.
        excess = _excess(spectra.products, spectra.variances, peaks, tolerance, most)
        return excess / math.sqrt(self.overlap)

    def _on_outliers(self) -> float:
        products = self.a * self.b
        outlying, energy = products[self._outliers(products)], float(np.vecdot(products, products).sum())
        total, variance = float(outlying.sum()), float(np.vdot(outlying, outlying))
        # Neighbouring pixels are correlated. That widens the sum of many more than that of a scattered few.
        inflation = math.sqrt(max(self._variance / (energy + TINY), 1))
        others = (self.cells.product.sum() - total) / math.sqrt(inflation * max(energy - variance, TINY))
        return _contrast(total / math.sqrt(variance + TINY), others, OUTLIER_RATIO)

    def _outliers(self, products: np.ndarray) -> np.ndarray:
        limits = (OUTLIER / OVERLAY_CELL**2 * self._level).repeat(OVERLAY_CELL, 1)[:, None]
        is_outlier = np.abs(products).reshape(len(limits), OVERLAY_CELL, -1) > limits
        return np.asarray(is_outlier).reshape(self.a.shape)

    def _around(self, x: np.ndarray | float, side: int) -> np.ndarray:
        """The sum over the lit cells of the square round each cell."""
        return np.asarray(side**2 * ndimage.uniform_filter(self.lit * np.float32(x), side))


def _excess(
    products: np.ndarray,
    variances: np.ndarray,
    suspicion: np.ndarray,
    tolerance: float,
    most: float = math.inf,
) -> float:
    """The z-score of the products weighted by suspicion, beyond `tolerance` times a sensor's.

    The mean suspicion counts up to `most`, so that an imitation cannot hide by being all that there is.
    """
    mean = float(np.vdot(suspicion, variances)) / (float(variances.sum()) + TINY)
    weights = suspicion - tolerance * min(mean, most)
    return float(np.vdot(weights, products)) / math.sqrt(np.vdot(weights * weights, variances) + TINY)


def _contrast(suspect: float, rest: float, ratio: float) -> float:
    """How significantly one z-score exceeds `ratio` times an independent one."""
    return float(suspect - ratio * rest) / math.hypot(1, ratio)


def _trimmed(x: Fingerprint, border: int) -> Fingerprint:
    """The whole cells, with variance 1 and zeros in the border."""
    result = np.zeros([length - length % OVERLAY_CELL for length in x.shape], np.float32)
    inner = tuple(slice(border, min(n - border, kept)) for n, kept in zip(x.shape, result.shape, strict=True))
    np.divide(x[inner], math.sqrt(np.vecdot(x[inner], x[inner]).sum() / result.size) + TINY, result[inner])
    return result


def _finest_detail(x: Fingerprint) -> Fingerprint:
    """The second difference along both axes, at every other pixel. A sensor's peak is wider than that."""
    rows = np.zeros((x.shape[0] // 2, x.shape[1]), np.float32)
    rows[:-1] = x[:-2:2] + x[2::2] - 2 * x[1:-1:2]
    return np.pad(rows[:, :-2:2] + rows[:, 2::2] - 2 * rows[:, 1:-1:2], ((0, 0), (0, 1)))
