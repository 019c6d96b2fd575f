"""The report's charts, as data addresses. A result has one colour in all of them, by its row."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import rc_context
from scipy.special import ndtri

from necf_jax.evaluation.summary import Summary
from necf_jax.pages import BLUE, GREY, LINE_COLOURS, RED, STYLE, chart_address, new_axes

DET_TICKS = (0.0001, 0.001, 0.01, 0.05, 0.2, 0.5, 0.8, 0.95)
STRENGTH_LABELS = {"jpeg": "JPEG quality", "resize": "Resized to this share", "crop": "Cropped to this share"}


def line_colour(row: int) -> str:
    return LINE_COLOURS[row % len(LINE_COLOURS)]


def roc_chart(summaries: Sequence[Summary]) -> str:
    """All curves, down to the false-accept rate that one impostor pair makes."""
    with rc_context(STYLE):
        axes = new_axes(5.2, 3.8)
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


def det_chart(summaries: Sequence[Summary]) -> str:
    """On the scale of normal deviates, where normal scores give straight lines."""
    with rc_context(STYLE):
        axes = new_axes(5.2, 3.8)
        for row, summary in reversed(list(enumerate(summaries))):
            start = np.searchsorted(summary.roc.far, DET_TICKS[0], "right") - 1
            x, y = ndtri(np.clip(summary.roc.det, DET_TICKS[0], 1 - DET_TICKS[0]))[:, start:]
            axes.plot(x, y, color=line_colour(row), linewidth=2.5 if row == 0 else 1.5)
        ticks, limits = ndtri(DET_TICKS), (ndtri(DET_TICKS[0]) - 0.1, 2)
        for set_ticks in (axes.set_xticks, axes.set_yticks):
            set_ticks(ticks, [f"{100 * rate:g}" for rate in DET_TICKS])
        axes.set(xlabel="False-accept rate (%)", ylabel="False-reject rate (%)", xlim=limits, ylim=limits)
        return chart_address(axes)


def robustness_chart(kind: str, curves: Mapping[int, Sequence[float]], strengths: Sequence[float]) -> str:
    """`curves` has each row's EER without degradation, and then at each strength."""
    with rc_context(STYLE):
        axes, places = new_axes(3.6, 3.2), [105 if kind == "jpeg" else 1, *strengths]
        for row, errors in curves.items():
            axes.plot(places, 100 * np.array(errors), "o-", color=line_colour(row), clip_on=False)
        axes.set_xticks(places, ["as is", *(f"{strength:g}" for strength in strengths)])
        axes.set(xlabel=STRENGTH_LABELS[kind], ylabel="EER (%)", ylim=(0, None))
        axes.invert_xaxis()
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
