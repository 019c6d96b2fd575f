"""The groups for people: one HTML page with the ordered matrices and each group's evidence."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.colors import PowerNorm
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from necf_jax import __version__
from necf_jax.clustering.merging import Merging
from necf_jax.extraction.stores import Shape
from necf_jax.pages import HEAT, RED, STYLE, cards, chart_address, new_axes, notes, page, remark, table

MOST_DRAWN, MOST_LABELS, MOST_ROWS = 800, 30, 200


def matrix_chart(merging: Merging, groups: Sequence[Sequence[int]], names: Sequence[str]) -> str:
    """The matrix in the order of the `groups`, of which the first have `names`. A large one is sampled."""
    order, sizes = np.concatenate(groups), np.array([len(members) for members in groups[: len(names)]])
    drawn, ends = order[:: -(-len(order) // MOST_DRAWN)].tolist(), np.cumsum(sizes)
    scores = merging.between(drawn, drawn)
    scale = PowerNorm(0.5, 0, max(float(np.quantile(scores, 0.999)), 1e-6), clip=True)
    np.fill_diagonal(scores, np.nan)
    with rc_context(STYLE):
        axes = new_axes(6.4, 5)
        image = axes.imshow(scores, HEAT, scale, extent=(0, len(order), len(order), 0), interpolation="none")
        for start, size in zip(ends - sizes, sizes, strict=True):
            axes.add_patch(Rectangle((start, start), size, size, fill=False, color=RED, linewidth=0.8))
        labelled = np.flatnonzero(sizes * MOST_LABELS >= len(order)).tolist()
        axes.set_yticks((ends - sizes / 2)[labelled], [names[n] for n in labelled])
        axes.set(xlabel="Photos")
        axes.grid(False)
        axes.figure.colorbar(image, label="NCC", shrink=0.8, ticks=MaxNLocator(5))
        return chart_address(axes)


def render(record: Mapping[str, Any], charts: Mapping[Shape, str]) -> str:
    groups, alone = record["groups"], record["alone"]
    counts = {
        "Groups": len(groups),
        "Photos in groups": sum(len(group["photos"]) for group in groups),
        "Photos left alone": len(alone),
    }
    figures = "".join(
        f'<figure><img alt="Ordered matrix" src="{address}">'
        f"<figcaption>{width}×{height}</figcaption></figure>"
        for (height, width), address in charts.items()
    )
    skipped = [item["reason"] for item in record["skipped"]]
    return page(
        f"Photos by camera: {record['source']}",
        "<h1>Photos by camera</h1>",
        remark(
            f"{record['source']}, at a false-accept rate of {record['false_accept_rate']:g} for each photo. "
            "A group is evidence of one camera. Two groups, or a photo alone, do not prove another camera."
        ),
        cards({name: f"{count:,}" for name, count in counts.items()}),
        notes(record["notes"] + [f"Photos skipped, listed below: {len(skipped)}."] * bool(skipped)),
        f'<h2>Ordered matrix</h2><div class="pair wide">{figures}</div>' if figures else "",
        "<h2>Evidence</h2>",
        remark(
            "Each photo after the first joined with the PCE shown, alone or with the smaller group that it "
            "led. A PCE marked ≈ is estimated from the matrix, for a photo typical of a checked group."
        ),
        *(_evidence(group, len(groups) == 1) for group in groups),
        _listed("Left alone", alone),
        _listed("Skipped", skipped),
        remark(f"necf {__version__}. The groups are in groups.csv, and this evidence in groups.json."),
    )


def _evidence(group: Mapping[str, Any], is_open: bool) -> str:
    def cells(photo: Mapping[str, Any]) -> list[str]:
        own = [
            escape(photo["path"]),
            f"{photo['turn']}°{', warped' * bool(photo['warp'])}",
            f"{photo['ncc']:.4f}",
        ]
        if not (link := photo["link"]):
            return [*own, "–", "–", "–"]
        pce = f"{'' if link['checked'] else '≈ '}{link['pce']:,.0f}"
        return [*own, f"{link['photos']:,}", pce, f"{link['threshold']:,.0f}"]

    photos = group["photos"]
    weakest = min((one["link"] for one in photos[1:]), key=lambda link: link["pce"] - link["threshold"])
    title = (
        f"{group['name']}: {len(photos):,} photos of {group['width']}×{group['height']}. Weakest link: PCE "
        f"{weakest['pce']:,.0f}, needing {weakest['threshold']:,.0f}"
    )
    columns = ("Photo", "Turn", "Mean NCC with the others", "Photos joining", "PCE", "Needed")
    shown = table(columns, map(cells, photos[:MOST_ROWS])) + _more(len(photos))
    return f"<details{' open' * is_open}><summary>{title}</summary>{shown}</details>"


def _listed(title: str, items: Sequence[str]) -> str:
    each = "".join(f"<li>{escape(item)}</li>" for item in items[:MOST_ROWS])
    return f"<h2>{title}</h2><ul>{each}</ul>{_more(len(items))}" if items else ""


def _more(count: int) -> str:
    return remark(f"And {count - MOST_ROWS:,} more.") if count > MOST_ROWS else ""
