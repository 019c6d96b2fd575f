"""The results for people: one HTML page that needs no other file, and a table for the terminal.

Every name is escaped where it enters the page.
"""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.colors import to_hex

from necf_jax import __version__
from necf_jax.evaluation.summary import FALSE_ACCEPT_RATES, Result, Summary
from necf_jax.ops.blocks import BlockFilter
from necf_jax.pages import BLUE, GREY, LINE_COLOURS, RED, STYLE, chart_address, image_address, new_axes

MOST_NAMED_CAMERAS = 40

Figures = Mapping[str, Any]

HEAT = colormaps["Blues"].with_extremes(bad="#eeeeee")


def render(metrics: Figures, results: Sequence[Result]) -> str:
    template = Template((files("necf_jax.evaluation") / "report.html").read_text("utf-8"))
    rows = metrics["results"]
    skipped = [item["reason"] for item in metrics["skipped"]]
    return template.substitute(
        source=escape(metrics["protocol"]["source"]),
        description=escape(_description(metrics)),
        cards=_cards(metrics),
        notes=_list(
            metrics["notes"] + ([f"Photos skipped, listed below: {len(skipped)}."] if skipped else [])
        ),
        results=_results(rows),
        same_model=_same_model(rows),
        roc=roc_chart([result.summary for result in results]),
        details="\n".join(_details(result) for result in results),
        skipped=f"<h2>Skipped photos</h2>{_list(skipped)}" if skipped else "",
        version=__version__,
    )


def _description(metrics: Figures) -> str:
    protocol, first = metrics["protocol"], metrics["results"][0]
    settings = (first["extractor"] or {}).get("settings", {})
    source = protocol["source"] + (f" against {protocol['against']}" if protocol["against"] else "")
    parts = [
        f"{metrics['queries']:,} fingerprints of {first['width']}×{first['height']}",
        f"{metrics['cameras']:,} cameras",
        settings.get("half") and f"{settings['half']} half",
        protocol["bursts"] and "bursts integrated",
        protocol["blocks"] and str(BlockFilter(**protocol["blocks"])),
        protocol["storage"] != "float32" and f"as {protocol['storage']}",
    ]
    left_out = metrics["left_out_pairs"]
    pairs = f"{left_out:,} pairs of one burst, twins or copies are left out." if left_out else ""
    if protocol["pairs"] == "every entry":
        pairs = "As in the paper, every entry counts, the diagonal and bursts too, and no mean is removed."
    return f"{source}: {', '.join(filter(None, parts))}. {pairs}"


def _cards(metrics: Figures) -> str:
    cards = {
        "AUC": percent(metrics["auc"], " %"),
        "EER": percent(metrics["eer"], " %"),
        "Top-1": percent(metrics["top1"], " %"),
        "Same-camera pairs": f"{metrics['genuine_pairs']:,}",
        "Different-camera pairs": f"{metrics['impostor_pairs']:,}",
    }
    return "".join(f"<div>{name}<b>{value}</b></div>" for name, value in cards.items())


def _list(items: Sequence[str]) -> str:
    return f'<ul class="notes">{"".join(f"<li>{escape(item)}</li>" for item in items)}</ul>' if items else ""


def _table(columns: Sequence[str], rows: Iterable[tuple[int, Figures, Sequence[str]]]) -> str:
    head = "".join(f"<th>{column}</th>" for column in ("Method", *columns))
    body = "\n".join(
        f'<tr><th><span class="key" style="background:{line_colour(number)}"></span>'
        f"{escape(row_title(row))}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for number, row, cells in rows
    )
    return f'<div class="scroll"><table class="figures"><thead><tr>{head}</tr></thead>{body}</table></div>'


def _results(rows: Sequence[Figures]) -> str:
    def values(figures: Figures) -> list[Any]:
        return [figures["auc"], figures["eer"], *figures["tar_at_far"].values(), figures["top1"]]

    def cells(row: Figures) -> list[str]:
        intervals = values(row["intervals"]) if row["intervals"] else [None] * len(values(row))
        return [
            percent(value) + (f"<small>{percent(ends[0])}–{percent(ends[1])}</small>" if ends else "")
            for value, ends in zip(values(row), intervals, strict=True)
        ]

    columns = ["AUC", "EER", *(f"TAR at {100 * float(far):g} %" for far in FALSE_ACCEPT_RATES), "Top-1"]
    return _table(columns, ((number, row, cells(row)) for number, row in enumerate(rows)))


def _same_model(rows: Sequence[Figures]) -> str:
    def cells(part: Figures | None) -> list[str]:
        return (
            [f"{part['impostor_pairs']:,}", percent(part["auc"]), percent(part["eer"])] if part else ["–"] * 3
        )

    known = [
        (number, row, cells(row["same_model_impostors"]) + cells(row["other_impostors"]))
        for number, row in enumerate(rows)
        if row["same_model_impostors"]
    ]
    columns = ("Same-model pairs", "AUC", "EER", "Other pairs", "AUC", "EER")
    return f"<h2>Impostors of the same camera model</h2>{_table(columns, known)}" if known else ""


def _details(result: Result) -> str:
    summary = result.summary
    few = len(summary.cameras) <= MOST_NAMED_CAMERAS
    caption = (
        "Mean score of each camera's queries (rows) against each camera's references (columns), from 0 to "
        f"{np.nanmax(summary.camera_means, initial=0):.3g} on a square-root scale."
    )
    if not few:
        caption += f" The first {len(summary.cameras)} cameras, in index order."
    image = f'<img class="heat" alt="Mean scores by camera" src="{heat_image(summary.camera_means)}">'
    return (
        f'<h2>{escape(row_title(result.setup))}</h2><div class="pair">'
        f'<figure><img alt="Histograms of the scores" src="{histogram_chart(summary)}"></figure>'
        f"<figure>{_heat_table(summary) if few else image}<figcaption>{caption}</figcaption></figure></div>"
    )


def _heat_table(summary: Summary) -> str:
    names, levels = [escape(name) for name in summary.cameras], heat_levels(summary.camera_means)

    def cell(row: int, column: int) -> str:
        mean = summary.camera_means[row, column]
        title = f"{names[row]} against {names[column]}: {'no pairs' if np.isnan(mean) else f'{mean:.4f}'}"
        return f'<td style="background:{heat_colour(levels[row, column])}" title="{title}"></td>'

    numbers, side = range(len(names)), max(0.9, min(3.5, 18 / len(names)))
    head = "".join(f"<th>{number + 1}</th>" for number in numbers)
    body = "\n".join(
        f"<tr><th>{name}</th><th>{row + 1}</th>{''.join(cell(row, other) for other in numbers)}</tr>"
        for row, name in enumerate(names)
    )
    return (
        f'<div class="scroll"><table class="heat" style="--cell:{side:.2f}rem">'
        f"<thead><tr><th></th><th></th>{head}</tr></thead>{body}</table></div>"
    )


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


def line_colour(row: int) -> str:
    return LINE_COLOURS[row % len(LINE_COLOURS)]


def roc_chart(summaries: Sequence[Summary]) -> str:
    """All curves, down to the false-accept rate that one impostor pair makes."""
    with rc_context(STYLE):
        axes = new_axes(9.5, 3.8)
        lowest = 1.0
        for row, summary in reversed(list(enumerate(summaries))):
            floor = min(1 / summary.figures["impostor_pairs"], 0.1)
            far, tar = np.maximum(summary.roc.far, floor), summary.roc.tar
            start = np.searchsorted(far, floor, "right") - 1
            axes.plot(
                far[start:], 100 * tar[start:], color=line_colour(row), linewidth=2.5 if row == 0 else 1.5
            )
            lowest = min(lowest, tar[start])
        axes.set(xscale="log", xlabel="False-accept rate", ylabel="True-accept rate (%)")
        bottom = min(100 * lowest, 95)
        axes.set(xlim=(None, 1), ylim=(bottom - (100 - bottom) / 40, 100 + (100 - bottom) / 40))
        return chart_address(axes)


def histogram_chart(summary: Summary) -> str:
    kinds = (
        ("impostor", "Different cameras", GREY),
        ("same_model", "Of those, same model", RED),
        ("genuine", "Same camera", BLUE),
    )
    with rc_context(STYLE):
        axes = new_axes(5.2, 3.6)
        for name, title, colour in kinds:
            if (counts := summary.histograms[name]).any():
                axes.stairs(counts, summary.bins, fill=True, alpha=0.65, color=colour, label=title)
        axes.set(yscale="log", xlabel="Score", ylabel="Pairs", ylim=(0.5, None))
        axes.legend(frameon=False)
        return chart_address(axes)


def heat_levels(means: np.ndarray) -> np.ndarray:
    """Colour levels from 0 to 1. A square root lets weak likeness between cameras show."""
    return np.sqrt(np.clip(means / max(float(np.nanmax(means, initial=0)), 1e-12), 0, 1))


def heat_colour(level: float) -> str:
    return to_hex(HEAT(level))


def heat_image(means: np.ndarray) -> str:
    """One pixel for each two cameras."""
    return image_address(HEAT(heat_levels(means)))
