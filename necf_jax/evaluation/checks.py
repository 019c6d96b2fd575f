"""Warnings about a finished matrix: repeated photos, blank fingerprints, and overlays such as a logo."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from scipy import ndimage

from necf_jax.evaluation.protocol import ENTRIES_AT_ONCE, Experiment, Pairs
from necf_jax.extraction.folder import INDEX
from necf_jax.extraction.repeats import repeat_warnings
from necf_jax.matching.cells import OVERLAY_CELL, cells_of, variance_inflation
from necf_jax.matching.geometry import Fingerprint
from necf_jax.matching.grouping import SIGNIFICANT_Z_SCORE
from necf_jax.matching.imitation import CAUSES, FIRST_SIGN, LEAST_SIDE, imitation_in
from necf_jax.matching.matrix import Stored, standardised
from necf_jax.photos.traits import Traits
from necf_jax.runtime.hosts import gather
from necf_jax.runtime.threads import spans

OVERLAY = "An overlay"
# PIXELS // (a photo's pixels) impostor pairs are examined, within these limits, and as many genuine ones.
PIXELS, LEAST_PAIRS, MOST_PAIRS = 1 << 24, 3, 12
GENUINE_SIGN = 4.0  # Many such pairs are examined, and each would give a weaker sign by chance now and then.
PLACES = (
    ("top left", "top", "top right"),
    ("left", "centre", "right"),
    ("bottom left", "bottom", "bottom right"),
)


def examples(stored: Sequence[Stored], places: Collection[int]) -> str:
    """Such as "(12), such as a.jpg, b.jpg, c.jpg"."""
    return f"({len(places)}), such as {', '.join(stored[place][1].path for place in sorted(places)[:3])}"


def sample_notes(experiment: Experiment, register: int | None, *, one_source: bool) -> list[str]:
    """What a reader should know about the samples before believing the figures.

    With `one_source`, a sample that is both a reference and a query is no repeat.
    """
    variant, matrix = experiment.variant, experiment.matrix
    indexes = [store.index for store in variant.sides]
    fate = "They are counted, as the preset asks." if experiment.every_entry else "Their pairs are left out."
    samples = [sample for index in indexes for sample in index.samples]
    if one_source and variant.references:
        samples = list({sample.path: sample for sample in samples}.values())
    notes = [f"{note} {fate}" for note in repeat_warnings(samples)]
    notes += [
        f"{index.path / INDEX} lacks {index.unlisted} of the {index.unlisted + len(index.samples)} "
        "fingerprints in its folder. Unless they were taken out on purpose, it is cut short: restore it."
        for index in indexes
        if index.unlisted
    ]
    if blank := np.flatnonzero(matrix.blank).tolist():
        notes.append(f"Blank fingerprints, which score 0 against all {examples(experiment.stored, blank)}.")
    if matrix.mixed_sizes:
        height, width = matrix.shape
        notes.append(f"The fingerprints differ in size, so their central {width}×{height} are compared.")
    counts = np.bincount(experiment.references.camera)
    short = len(counts[counts > 0]) - (len(experiment.registered) or int((counts >= (register or 0)).sum()))
    if register and short > 0:
        notes.append(f"Cameras with fewer than {register} photos ({short}) only query the registered ones.")
    return notes


def overlay_notes(experiment: Experiment) -> list[str]:
    """Warn of an overlay or other shared content, which makes photos match whatever their sensors.

    Overlays that two cameras share get one note, and those of one camera another. Every host makes this call.
    """
    pairs, shape = experiment.pairs, experiment.matrix.shape
    references, queries = experiment.stored, experiment.stored[experiment.first_query :]
    if min(shape) < LEAST_SIDE:
        return []
    pixels = math.prod(shape)
    most = int(np.clip(PIXELS // pixels, LEAST_PAIRS, MOST_PAIRS))
    highest = gather(_highest(pairs, SIGNIFICANT_Z_SCORE / math.sqrt(pixels), most))[0]
    notes, explained = [], set[str]()
    for genuine, chosen in enumerate(highest):
        found, sign = [], GENUINE_SIGN if genuine else FIRST_SIGN
        for row, column in chosen:
            one, other = references[row], queries[column]
            if genuine and one[1].camera in explained:
                continue
            traits = Traits.parse(one[1].traits)
            frame = math.prod(traits.shape) if traits else 0
            a, b = standardised(one, shape), standardised(other, shape)
            if where := gather(_imitated(a, b, frame, sign))[0]:
                found.append(f"{one[1].path} and {other[1].path} ({where})")
                explained |= {one[1].camera, other[1].camera}
        if found:
            whose, effect = (
                ("one camera", "flatters the genuine scores")
                if genuine
                else ("different cameras", "raises the impostor scores")
            )
            notes.append(
                f"{OVERLAY}, such as a logo, watermark or caption, or other shared content seems to make "
                f"photos of {whose} match, which {effect}: {'; '.join(found[:3])}. "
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


def _imitated(a: Fingerprint, b: Fingerprint, frame: int, least_sign: float) -> str:
    """What other than a sensor gives most of a significant correlation, and where. Empty if nothing does."""
    cells = cells_of(a, b)
    deviation = math.sqrt(variance_inflation(cells) * np.square(cells.scale).sum()) / OVERLAY_CELL
    z_score = float(cells.product.sum()) / (deviation or 1)
    found = imitation_in(a, b, frame=frame, least_sign=least_sign) if z_score >= SIGNIFICANT_Z_SCORE else None
    if found is None or found.z_score > z_score / 2:
        return ""
    if found.cause != "overlay" or not found.left_out.any():
        return f"their agreement {CAUSES[found.cause]}"
    thirds = [np.arange(length) * 3 // length for length in found.left_out.shape]
    ninths = 3 * thirds[0][:, None] + thirds[1]
    shares = np.array(ndimage.sum_labels(cells.product * found.left_out, ninths, range(9)))
    names = np.ravel(PLACES)[shares >= shares.max() / 4].tolist()
    return "all over the frame" if len(names) > 4 else f"at the {' and '.join(names)}"
