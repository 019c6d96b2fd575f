"""Figures and rows in words, for the page and the terminal alike."""

from collections.abc import Mapping
from typing import Any


def percent(fraction: float | None, unit: str = "") -> str:
    return "–" if fraction is None else f"{100 * fraction:.3f}{unit}"


def row_title(row: Mapping[str, Any]) -> str:
    """Such as "default (default-raw), no post-processing, 40 photos registered"."""
    name, methods = row["model"] or "fingerprints", " and ".join(row["methods"])
    parts = [name if methods in ("", name) else f"{name} ({methods})"]
    if row["postprocess"] is False:
        parts.append("no post-processing")
    if row["register"] > 1:
        parts.append(
            f"{row['register']} photos registered" + (" by mean" if row["reference"] == "mean" else "")
        )
    return ", ".join(parts)


def results_table(metrics: Mapping[str, Any]) -> str:
    """One line for each result, and one more for its same-model impostors."""
    lines = []
    for row in metrics["results"]:
        lines.append((row_title(row), row, f"  top-1 {percent(row['top1'], ' %'):>9}"))
        if row["same_model_impostors"]:
            lines.append(("  against the same camera model", row["same_model_impostors"], ""))
    width = max(len(title) for title, _, _ in lines)
    return "\n".join(
        f"{title:{width}}  AUC {percent(part['auc']):>7} %  EER {percent(part['eer']):>6} %{rest}"
        for title, part, rest in lines
    )
