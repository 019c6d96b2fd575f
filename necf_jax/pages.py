"""Charts and pictures as data addresses, for pages that need no other file."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

STYLE: Any = {"font.size": 10, "svg.hashsalt": "necf", "axes.spines.top": False, "axes.spines.right": False}
BLUE, RED, AMBER, GREY = "#0072b2", "#d55e00", "#e69f00", "#999999"
LINE_COLOURS = (BLUE, RED, "#009e73", "#cc79a7", AMBER, "#56b4e9", "#000000", "#7f7f7f")


def _address(kind: str, content: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"


def new_axes(width: float, height: float, **options: Any) -> Axes:
    """The axes of a new figure, whose size is given in inches."""
    axes = Figure((width, height), layout="constrained").add_subplot(**options)
    axes.grid(color="#e8e8e8")
    axes.set_axisbelow(True)
    return axes


def chart_address(axes: Axes) -> str:
    content = io.BytesIO()
    figure = axes.get_figure(root=True)
    assert figure is not None
    metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    figure.savefig(content, format="svg", dpi=150, metadata=metadata)
    return _address("svg+xml", content)


def image_address(values: np.ndarray, kind: str = "png") -> str:
    """A data URL that holds an image of grey, RGB or RGBA values from 0 to 1."""
    content = io.BytesIO()
    Image.fromarray(np.rint(255 * values.clip(0, 1)).astype(np.uint8)).save(content, kind)
    return _address(kind, content)
