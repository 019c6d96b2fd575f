"""The results for people: one HTML page that needs no other file, and a table for the terminal.

Every name is escaped where it enters the page.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from PIL import Image

from necf_jax import __version__
from necf_jax.evaluation.charts import det_chart, histogram_chart, line_colour, robustness_chart, roc_chart
from necf_jax.evaluation.summary import Figures, Summary
from necf_jax.extraction.folder_writer import PhotoGroup
from necf_jax.ops.blocks import BlockFilter
from necf_jax.pages import HEAT, cards, heat_levels, image_address, notes, page, remark, table
from necf_jax.photos.decode import photo_or_fault
from necf_jax.runtime.threads import prefetch
from necf_jax.simulator.pipeline import as_8_bits

MOST_NAMED_CAMERAS, MOST_ROWS = 40, 200
THUMBNAIL_SIDE = 128
WORST = {"worst_genuine": "Lowest same-camera pairs", "worst_impostors": "Highest different-camera pairs"}
DEGRADATIONS = {"jpeg": "JPEG quality", "resize": "resized to", "crop": "cropped to"}


def render(metrics: Figures, summaries: Sequence[Summary], thumbnails: Mapping[str, str]) -> str:
    rows = _undegraded(metrics)
    summaries, skipped = summaries[: len(rows)], [item["reason"] for item in metrics["skipped"]]
    headline = {
        name: percent(metrics[name.lower().replace("-", "")], " %") for name in ("AUC", "EER", "Top-1")
    }
    pairs = {
        "Same-camera pairs": metrics["genuine_pairs"],
        "Different-camera pairs": metrics["impostor_pairs"],
    }
    return page(
        f"Camera identification: {metrics['protocol']['source']}",
        "<h1>Camera identification</h1>",
        remark(_description(metrics)),
        cards(headline | {name: f"{count:,}" for name, count in pairs.items()}),
        notes(metrics["notes"] + ([f"Photos skipped, listed below: {len(skipped)}."] if skipped else [])),
        "<h2>Results</h2>",
        _by_method(rows, _columns(metrics), _cells),
        remark(
            "All figures are percentages. Below each is its 95 % interval from resampling cameras. TAR is "
            "the true-accept rate at a false-accept rate; a dash means too few impostor pairs to measure it."
        ),
        *_differences(metrics),
        *_same_model(rows),
        "<h2>ROC and DET</h2>",
        _figures({"ROC curves": roc_chart(summaries), "DET curves": det_chart(summaries)}),
        *_robustness(metrics["results"]),
        *_decisions(rows),
        *(part for row, one in zip(rows, summaries, strict=True) for part in _details(row, one, thumbnails)),
        f"<h2>Skipped photos</h2>{notes(skipped)}" if skipped else "",
        remark(
            f"necf {__version__}. The figures are in metrics.json, and the scores in ncc.npy and samples.csv."
        ),
    )


def thumbnails_of(metrics: Figures, sources: Iterable[Sequence[PhotoGroup]]) -> dict[str, str]:
    """A data address for each photo of the worst pairs that can still be read, by its path."""
    origins = {str(one.path.absolute()): one.path for groups in sources for group in groups for one in group}
    paths = list(
        {path for row in _undegraded(metrics) for key in WORST for pair in row[key] for path in pair["paths"]}
    )

    def thumbnail(path: str) -> str:
        if isinstance(photo := photo_or_fault(origins.get(path, path)), str):
            return ""
        image = Image.fromarray(as_8_bits(photo))
        image.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
        return image_address(np.asarray(image) / 255, "jpeg")

    return dict(zip(paths, prefetch(thumbnail, paths), strict=True))


def _undegraded(metrics: Figures) -> list[Figures]:
    return [row for row in metrics["results"] if not row["degradation"]]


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


def _figures(charts: Mapping[str, str], style: str = "") -> str:
    each = "".join(f'<figure><img alt="{name}" src="{address}"></figure>' for name, address in charts.items())
    return f'<div class="pair {style}">{each}</div>'


def _method(number: int, row: Figures) -> str:
    return f'<span class="key" style="background:{line_colour(number)}"></span>{escape(row_title(row))}'


def _by_method(rows: Sequence[Figures], columns: Iterable[str], cells: Callable[[Figures], list[str]]) -> str:
    return table(["Method", *columns], ([_method(n, row), *cells(row)] for n, row in enumerate(rows)))


def _rate(far: str) -> str:
    return f"{100 * float(far):g} %"


def _columns(figures: Figures) -> list[str]:
    return ["AUC", "EER", *(f"TAR at {_rate(far)}" for far in figures["tar_at_far"]), "Top-1"]


def _values(figures: Figures) -> list[Any]:
    return [figures["auc"], figures["eer"], *figures["tar_at_far"].values(), figures["top1"]]


def _cells(figures: Figures) -> list[str]:
    """The figures under `_columns`, with their intervals if they have any."""
    values = _values(figures)
    intervals = _values(figures["intervals"]) if figures.get("intervals") else [None] * len(values)
    return [
        percent(value) + (f"<small>{percent(ends[0])} to {percent(ends[1])}</small>" if ends else "")
        for value, ends in zip(values, intervals, strict=True)
    ]


def _comparable(metrics: Figures) -> Iterator[tuple[Figures, Figures, Figures]]:
    """The differences worth showing, with their two results: these differ in model or in post-processing."""
    for found in metrics["differences"]:
        a, b = (metrics["results"][found[side]] for side in ("first", "second"))
        alike = a["postprocess"] == b["postprocess"] or a["extractor"]["digest"] == b["extractor"]["digest"]
        if alike and not a["degradation"]:
            yield found, a, b


def _differences(metrics: Figures) -> Iterator[str]:
    rows = [
        [f"{_method(found['first'], a)}<br>{_method(found['second'], b)}", *_cells(found)]
        for found, a, b in _comparable(metrics)
    ]
    if rows:
        yield "<h2>Paired differences</h2>" + table(["The first less the second", *_columns(metrics)], rows)
        yield remark(
            "In percentage points. Both methods get the same resamples, so an interval that leaves out 0 "
            "shows a difference even where their own intervals overlap."
        )


def _same_model(rows: Sequence[Figures]) -> Iterator[str]:
    def cells(part: Figures | None) -> list[str]:
        return (
            [f"{part['impostor_pairs']:,}", percent(part["auc"]), percent(part["eer"])] if part else ["–"] * 3
        )

    if any(row["same_model_impostors"] for row in rows):
        columns = ("Same-model pairs", "AUC", "EER", "Other pairs", "AUC", "EER")
        yield "<h2>Impostors of the same camera model</h2>"
        yield _by_method(
            rows, columns, lambda row: cells(row["same_model_impostors"]) + cells(row["other_impostors"])
        )


def _robustness(results: Sequence[Figures]) -> Iterator[str]:
    """Each degraded result continues the curve of the undegraded one with its model and registration."""
    setups = [(row["extractor"], row["register"]) for row in results]
    curves: dict[str, dict[int, dict[float, float]]] = {}
    for row, setup in zip(results, setups, strict=True):
        if degradation := row["degradation"]:
            curve = curves.setdefault(degradation["kind"], {}).setdefault(setups.index(setup), {})
            curve[degradation["strength"]] = row["eer"]
    if not curves:
        return
    charts, columns, cells = {}, ["As is"], dict[int, list[str]]()
    for kind, own in curves.items():
        strengths = list(next(iter(own.values())))
        errors = {number: [results[number]["eer"], *curve.values()] for number, curve in own.items()}
        charts[f"EER against {kind} strength"] = robustness_chart(kind, errors, strengths)
        columns += [f"{kind.replace('jpeg', 'JPEG')}<br>{strength:g}" for strength in strengths]
        for number, (first, *rest) in errors.items():
            cells.setdefault(number, [percent(first)]).extend(map(percent, rest))
    yield "<h2>Robustness</h2>" + _figures(charts, "narrow")
    yield table(
        ["EER", *columns], ([_method(number, results[number]), *own] for number, own in cells.items())
    )
    yield remark(
        "Only the queries are degraded. Their size and place on the sensor are known, and not searched for."
    )


def _decisions(rows: Sequence[Figures]) -> Iterator[str]:
    def thresholds(row: Figures) -> list[str]:
        return ["–" if value is None else f"{value:.4g}" for value in row["threshold_at_far"].values()]

    def identification(row: Figures) -> list[str]:
        named = (row["open_set"][far] or {} for far in rates)
        return [
            *(percent(row["rank_k"].get(k)) for k in ranks),
            *(percent(x.get("identified")) for x in named),
        ]

    ranks, rates = rows[0]["rank_k"], [far for far, found in rows[0]["open_set"].items() if found]
    yield "<h2>Thresholds</h2>" + _by_method(
        rows, (f"At {_rate(far)}" for far in rows[0]["tar_at_far"]), thresholds
    )
    yield remark("The score that a pair must exceed, at each false-accept rate.")
    columns = [*(f"Rank {k}" for k in ranks), *(f"Open set at {_rate(far)}" for far in rates)]
    yield "<h2>Identification</h2>" + _by_method(rows, columns, identification)
    yield remark(
        "Rank k: the query's camera is among the k best. Open set: it is the best, and above the threshold "
        "at which that share of strangers gets a name."
    )


def _details(row: Figures, summary: Summary, thumbnails: Mapping[str, str]) -> Iterator[str]:
    few = len(summary.cameras) <= MOST_NAMED_CAMERAS
    caption = (
        "Mean score of each camera's queries (rows) against each camera's references (columns), from 0 to "
        f"{np.nanmax(summary.camera_means, initial=0):.3g} on a square-root scale."
    )
    if few:
        heat = _heat_table(summary)
    else:
        caption += f" The first {len(summary.cameras)} cameras, in index order."
        address = image_address(HEAT(heat_levels(summary.camera_means)))
        heat = f'<img class="heat" alt="Mean scores by camera" src="{address}">'
    yield (
        f'<h2>{escape(row_title(row))}</h2><div class="pair">'
        f'<figure><img alt="Histograms of the scores" src="{histogram_chart(summary)}"></figure>'
        f"<figure>{heat}<figcaption>{caption}</figcaption></figure></div>"
    )
    for column, groups in (*row["by"].items(), ("camera", row["per_camera"])):
        worst = sorted(groups, key=lambda value: -(groups[value]["eer"] or 0))[:MOST_ROWS]
        rows = (
            [escape(value) or "(none)", f"{groups[value]['queries']:,}", *_cells(groups[value])]
            for value in worst
        )
        title = (
            f"Queries by {escape(column)}, the highest EER first"
            + f", {MOST_ROWS} of {len(groups):,}" * (len(groups) > MOST_ROWS)
        )
        shown = table([escape(column.capitalize()), "Queries", *_columns(row)], rows)
        yield f"<details{' open' * (column != 'camera')}><summary>{title}</summary>{shown}</details>"
    for key, title in WORST.items():
        shown = table(["Camera and file", "Score", ""], (_pair_cells(pair, thumbnails) for pair in row[key]))
        yield f"<details{' open' * bool(thumbnails)}><summary>{title}</summary>{shown}</details>"


def _pair_cells(pair: Figures, thumbnails: Mapping[str, str]) -> list[str]:
    names = (
        f"<b>{escape(camera)}</b> {escape(path)}"
        for camera, path in zip(pair["cameras"], pair["paths"], strict=True)
    )
    images = (
        f'<img alt="{escape(PurePath(path).name)}" src="{thumbnails[path]}">'
        for path in pair["paths"]
        if thumbnails.get(path)
    )
    return ["<br>".join(names), f"{pair['score']:.4g}", "".join(images)]


def _heat_table(summary: Summary) -> str:
    names, levels = [escape(name) for name in summary.cameras], heat_levels(summary.camera_means)

    def cell(row: int, column: int) -> str:
        mean = summary.camera_means[row, column]
        title = f"{names[row]} against {names[column]}: {'no pairs' if np.isnan(mean) else f'{mean:.4f}'}"
        return f'<td style="background:{to_hex(HEAT(levels[row, column]))}" title="{title}"></td>'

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
    if degradation := row["degradation"]:
        parts.append(f"{DEGRADATIONS[degradation['kind']]} {degradation['strength']:g}")
    return ", ".join(parts)


def results_table(metrics: Mapping[str, Any]) -> str:
    """One line for each result, and one more for its same-model impostors."""
    lines = []
    for row in metrics["results"]:
        lines.append((row_title(row), row, f"  top-1 {percent(row['top1'], ' %'):>9}"))
        if row["same_model_impostors"] and not row["degradation"]:
            lines.append(("  against the same camera model", row["same_model_impostors"], ""))
    width = max(len(title) for title, _, _ in lines)
    return "\n".join(
        f"{title:{width}}  AUC {percent(part['auc']):>7} %  EER {percent(part['eer']):>6} %{rest}"
        for title, part, rest in lines
    )


def differences_table(metrics: Figures) -> list[str]:
    """A line for the paired difference in EER between each two models."""
    return [
        f"{row_title(a)} less {b['model']}: EER {100 * found['eer']:+.3f} points"
        + (
            " [{:+.3f}, {:+.3f}]".format(*100 * np.array(found["intervals"]["eer"]))
            if found["intervals"]
            else ""
        )
        for found, a, b in _comparable(metrics)
        if a["postprocess"] == b["postprocess"]
    ]
