"""Warning of a logo, watermark or caption, which makes photos match whatever their sensors."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from necf_jax.evaluation.matrix import Stored
from necf_jax.evaluation.pairs import ENTRIES_AT_ONCE, Pairs
from necf_jax.extraction.device_store import ResidentFolder
from necf_jax.extraction.stored_arrays import StoredArray
from necf_jax.matching.geometry import Fingerprint, central_window, centre
from necf_jax.matching.grouping import SIGNIFICANT
from necf_jax.matching.peak import OVERLAY_CELL, cells_of, overlay_cells, variance_inflation, without_cells
from necf_jax.ops.bits import unpack_signs
from necf_jax.runtime.hosts import gather, together
from necf_jax.runtime.threads import spans

OVERLAY = "An overlay"
# Of each kind, impostor and genuine: as many pairs as have this many pixels a photo, within these limits.
PIXELS, LEAST_PAIRS, MOST_PAIRS = 1 << 24, 3, 12
PLACES = (
    ("top left", "top", "top right"),
    ("left", "centre", "right"),
    ("bottom left", "bottom", "bottom right"),
)


def overlay_notes(
    pairs: Pairs, references: Sequence[Stored], queries: Sequence[Stored], shape: tuple[int, int]
) -> list[str]:
    """A note on marks that two cameras share, and one on those of one camera. Every host makes this call."""
    if min(shape) < 2 * OVERLAY_CELL:
        return []
    pixels = math.prod(shape)
    most = int(np.clip(PIXELS // pixels, LEAST_PAIRS, MOST_PAIRS))
    notes, explained = [], set[str]()
    for genuine, chosen in enumerate(gather(_highest(pairs, SIGNIFICANT / math.sqrt(pixels), most))[0]):
        found = []
        for row, column in chosen:
            one, other = references[row], queries[column]
            if genuine and one[1].camera in explained:
                continue
            if where := gather(_marked_places(fetch(one, shape), fetch(other, shape)))[0]:
                found.append(f"{one[1].path} and {other[1].path} ({where})")
                explained |= {one[1].camera, other[1].camera}
        if found:
            whose, effect = (
                ("one camera", "flatters the genuine scores")
                if genuine
                else ("different cameras", "raises the impostor scores")
            )
            notes.append(
                f"{OVERLAY}, such as a logo, watermark or caption, seems to make photos of {whose} match, "
                f"which {effect}: {'; '.join(found[:3])}. "
                "Use photos without it, or a crop that leaves it out."
            )
    return notes


def _highest(pairs: Pairs, least: float, most: int) -> list[list[tuple[int, int]]]:
    """The rows and columns of the best impostor and genuine pairs, one for each camera or two cameras."""
    references, queries = pairs.references, pairs.queries
    columns, scores = np.zeros((2, len(references)), int), np.zeros((2, len(references)), np.float32)
    for span in spans(len(references), max(1, ENTRIES_AT_ONCE // len(queries))):
        rows = references[span]
        values = pairs.matrix[span, : len(queries)] * (rows.shot[:, None] != queries.shot)
        same = rows.camera[:, None] == queries.camera
        for kind, own in enumerate((values * ~same, values * same)):
            columns[kind, span], scores[kind, span] = own.argmax(1), own.max(1)
    chosen = []
    for partner, score in zip(columns, scores, strict=True):
        best: dict[frozenset[int], tuple[int, int]] = {}
        for row in np.argsort(-score, kind="stable")[: (score > least).sum()].tolist():
            cameras = frozenset((references.camera[row], queries.camera[partner[row]]))
            best.setdefault(cameras, (row, int(partner[row])))
        chosen.append(list(best.values())[:most])
    return chosen


def _marked_places(a: Fingerprint, b: Fingerprint) -> str:
    """Where the cells are that carry most of a significant correlation; empty if there are none."""
    cells = cells_of(a, b)
    marked, total = overlay_cells(cells), float(cells.product.sum())
    deviation = math.sqrt(variance_inflation(cells) * np.square(cells.scale).sum()) / OVERLAY_CELL
    if not marked.any() or total < SIGNIFICANT * deviation:
        return ""
    if np.vdot(without_cells(a, marked), without_cells(b, marked)) > total / 2:
        return ""
    thirds = [np.arange(length) * 3 // length for length in marked.shape]
    shares = np.array(
        ndimage.sum_labels(cells.product * marked, 3 * thirds[0][:, None] + thirds[1], range(9))
    )
    names = np.ravel(PLACES)[shares >= shares.max() / 4].tolist()
    return "all over the frame" if len(names) > 4 else f"at the {' and '.join(names)}"


def shape_of(stored: Stored) -> tuple[int, ...]:
    folder, sample = stored
    if isinstance(folder, ResidentFolder):
        return folder.shelf.shape
    with together():
        return folder.array(sample).shape


def fetch(stored: Stored, shape: tuple[int, ...] | None = None) -> Fingerprint:
    """A fingerprint, or its centre of that `shape`, with mean 0 and variance 1 unless it is constant.

    Its stripes are removed, since they would pass for a match. Every host makes this call, and gets it.
    """
    x = _values(stored, shape)
    x = x - x.mean()
    if not np.isfinite(x[0, 0]):  # Possible outside the part that the matrix compared.
        return np.zeros_like(x)
    if not stored[0].setting("postprocess"):
        x = without_cells(x, np.zeros([length // OVERLAY_CELL for length in x.shape], bool))
    x /= math.sqrt(np.vdot(x, x) / x.size) or 1
    return x


def _values(stored: Stored, shape: tuple[int, ...] | None) -> Fingerprint:
    folder, sample = stored
    if isinstance(folder, ResidentFolder):
        whole = decoded(folder.shelf.fetch(folder.rows[sample.fingerprint]), folder.shelf.shape[1])
        return centre(whole, shape or whole.shape)
    with together():
        return read(folder.array(sample), shape)


def read(array: StoredArray, shape: tuple[int, ...] | None = None) -> Fingerprint:
    values = np.empty(shape or array.shape, np.float32)
    rows, columns = central_window(array.shape, values.shape)
    array.values(rows, columns, values)
    return values


def decoded(values: np.ndarray, width: int) -> Fingerprint:
    """A fingerprint's values, from whichever way a shelf stores them. Bits become ±1."""
    return np.asarray(unpack_signs(values, width) if values.dtype == np.uint8 else values, np.float32)
