"""A gallery's results, as lines for the terminal."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from necf_jax.gallery.calibration import Calibration
    from necf_jax.gallery.enrolment import Enrolment
    from necf_jax.gallery.identification import Answer, Score
    from necf_jax.gallery.pairing import PairAnswer
    from necf_jax.gallery.strength import Strength

SCORE_COLUMNS = ("NCC", "PCE", "needed", "basis", "position")
FORECASTS = {
    "faint": "most of its photos will be missed",
    "fair": "most originals should match, but few resized copies",
    "strong": "originals should match, and many resized copies",
}


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _table(rows: Sequence[Sequence[object]], alignments: str, indent: str = "") -> list[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    formats = [f"{alignment}{width}" for alignment, width in zip(alignments, widths, strict=True)]
    return [indent + "  ".join(map(format, map(str, row), formats)).rstrip() for row in rows]


def enrolment(result: "Enrolment") -> list[str]:
    parts = [f"added {_count(len(result.added), 'photo')}"]
    if result.turned:
        parts.append(f"{len(result.turned)} turned to fit")
    if result.repeated:
        parts.append(f"{len(result.repeated)} already counted")
    if result.skipped:
        parts.append(f"{len(result.skipped)} skipped")
    return [f"{result.camera}: {', '.join(parts)}; {result.total} in all", f"  {_strength(result.strength)}"]


def _strength(strength: "Strength | None") -> str:
    if strength is None:
        return "Add more photos, which strengthen it and show how strong it is."
    advice = "More photos would add little."
    if strength.pce_if_doubled < 1:
        advice = "Its photos hardly match each other. Try bright, smooth ones, with no zoom or night mode."
    elif strength.more_photos_help:
        advice = f"More photos would help: twice as many should give {strength.pce_if_doubled:,.0f}."
    level = strength.level
    return f"{level.capitalize()}, with a typical PCE of {strength.pce:,.0f}: {FORECASTS[level]}. {advice}"


def answer(result: "Answer") -> list[str]:
    from necf_jax.gallery.identification import headline

    basis = f"{_count(result.cameras, 'camera')}, false-accept rate {result.false_accept_rate:g}"
    line = f"{result.path}: {headline(result)} ({basis}{', calibrated' if result.calibrated else ''})"
    rows = [(one.rank, one.camera, *_cells(one, "as enrolled")) for one in result.scores]
    return [line, *_table([("rank", "camera", *SCORE_COLUMNS), *rows], "><>>><<", "  ")] if rows else [line]


def pair(result: "PairAnswer") -> list[str]:
    from necf_jax.gallery.pairing import HEADLINES

    line = (
        f"{result.a} and {result.b}: {HEADLINES[result.verdict]} "
        f"(false-accept rate {result.false_accept_rate:g})"
    )
    if result.score is None:
        return [line]
    return [line, *_table([SCORE_COLUMNS, _cells(result.score, "alike")], ">>><<", "  ")]


def _cells(score: "Score", unchanged: str) -> tuple[str, ...]:
    from necf_jax.gallery.identification import position_of

    figures = f"{score.ncc:.4f}", f"{score.pce:.1f}", f"{score.threshold:.1f}"
    return *figures, score.basis, position_of(score) or unchanged


def cameras(rows: Sequence[Mapping[str, object]]) -> list[str]:
    cells = [["-" if value is None else value for value in row.values()] for row in rows]
    return _table([list(rows[0]), *cells], "<>>><<<>") if rows else ["no cameras"]


def calibration(result: "Calibration") -> list[str]:
    photo, camera = result.highest_pair
    return [
        f"Calibrated on {_count(result.comparisons, 'impostor comparison')}: thresholds now allow for a "
        f"correlation of {result.shared_correlation:.5f} between different sensors.",
        f"The highest PCE was {result.highest_pce:.1f}, for {photo} against {camera!r}. "
        "If that camera took that photo, mend its label and calibrate again.",
    ]
