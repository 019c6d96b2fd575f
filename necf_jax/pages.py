"""Parts of pages that need no other file: tables, and charts and pictures as data addresses."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

STYLE: Any = {"font.size": 10, "svg.hashsalt": "necf", "axes.spines.top": False, "axes.spines.right": False}
BLUE, RED, AMBER, GREY = "#0072b2", "#d55e00", "#e69f00", "#999999"
LINE_COLOURS = (BLUE, RED, "#009e73", "#cc79a7", AMBER, "#56b4e9", "#000000", "#7f7f7f")
HEAT = colormaps["Blues"].with_extremes(bad="#eeeeee")


def page(title: str, *parts: str) -> str:
    """The whole page. Like the cells of a `table`, its parts are HTML, in which names are already escaped."""
    template = Template((files("necf_jax") / "page.html").read_text("utf-8"))
    return template.substitute(title=escape(title), body="\n".join(filter(None, parts)))


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Each row's first cell names it."""
    head = "".join(f"<th>{column}</th>" for column in columns)
    body = "\n".join(
        f"<tr><th>{name}</th>{''.join(f'<td>{x}</td>' for x in cells)}</tr>" for name, *cells in rows
    )
    return f'<div class="scroll"><table class="figures"><thead><tr>{head}</tr></thead>{body}</table></div>'


def cards(values: Mapping[str, str]) -> str:
    each = "".join(f"<div>{name}<b>{value}</b></div>" for name, value in values.items())
    return f'<div class="cards">{each}</div>'


def notes(items: Sequence[str]) -> str:
    return f'<ul class="notes">{"".join(f"<li>{escape(item)}</li>" for item in items)}</ul>' if items else ""


def remark(text: str) -> str:
    return f'<p class="quiet">{escape(text)}</p>'


def heat_levels(scores: np.ndarray) -> np.ndarray:
    """Levels for `HEAT`, from 0 to 1. A square root lets weak likeness show."""
    return np.sqrt(np.clip(scores / max(float(np.nanmax(scores, initial=0)), 1e-12), 0, 1))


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
