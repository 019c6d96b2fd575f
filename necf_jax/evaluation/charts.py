"""The report's pictures, as data addresses. They hold no names: those stay text in the page."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.colors import to_hex

from necf_jax.evaluation.summary import Summary
from necf_jax.figures import AMBER, BLUE, GREY, RED, STYLE, chart_address, image_address, new_axes

LINE_COLOURS = (BLUE, RED, "#009e73", "#cc79a7", AMBER, "#56b4e9", "#000000", "#7f7f7f")
HEAT = colormaps["Blues"].with_extremes(bad="#eeeeee")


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
