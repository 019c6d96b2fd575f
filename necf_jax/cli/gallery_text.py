"""A gallery's results, worded for the terminal."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from necf_jax.gallery.calibration import Calibration
    from necf_jax.gallery.enrolment import Enrolment
    from necf_jax.gallery.identification import Answer, Score


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _table(rows: Sequence[Sequence[object]], alignments: str, indent: str = "") -> str:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    formats = [f"{alignment}{width}" for alignment, width in zip(alignments, widths, strict=True)]
    return "\n".join(indent + "  ".join(map(format, map(str, row), formats)).rstrip() for row in rows)


def enrolment(result: "Enrolment") -> str:
    parts = [f"added {_count(len(result.added), 'photo')}"]
    if result.repeated:
        parts.append(f"{len(result.repeated)} already counted")
    if result.skipped:
        parts.append(f"{len(result.skipped)} skipped")
    return f"{result.camera}: {', '.join(parts)}; {result.total} in all"


def answer(result: "Answer") -> str:
    outcome = result.camera or {"no match": "no enrolled camera"}.get(result.verdict, result.verdict)
    basis = f"{_count(result.cameras, 'camera')}, false-accept rate {result.false_accept_rate:g}"
    line = f"{result.path}: {outcome} ({basis}{', calibrated' if result.calibrated else ''})"
    rows = [
        (one.rank, one.camera, f"{one.ncc:.4f}", f"{one.pce:.1f}", f"{one.threshold:.1f}", _position(one))
        for one in result.scores
    ]
    header = ("rank", "camera", "NCC", "PCE", "needed", "position")
    return f"{line}\n{_table([header, *rows], '><>>><', '  ')}" if rows else line


def _position(score: "Score") -> str:
    parts = [f"turned {score.rotation}° clockwise"] if score.rotation else []
    if score.offset:
        parts.append(f"cropped at row {score.offset[0]}, column {score.offset[1]}")
    if score.scale:
        parts.append(f"resized to {score.scale:.1%}")
    return ", ".join(parts) or "as enrolled"


def cameras(rows: Sequence[Mapping[str, object]]) -> str:
    return _table([list(rows[0]), *(list(row.values()) for row in rows)], "<>>><") if rows else "no cameras"


def calibration(result: "Calibration") -> str:
    photo, camera = result.highest_pair
    return (
        f"Calibrated on {_count(result.comparisons, 'impostor comparison')}: thresholds now allow for a "
        f"correlation of {result.shared_correlation:.5f} between different sensors.\n"
        f"The highest PCE was {result.highest_pce:.1f}, for {photo} against {camera!r}. "
        "If that camera took that photo, mend its label and calibrate again."
    )
