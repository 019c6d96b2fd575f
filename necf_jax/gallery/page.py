"""The evidence for people: one HTML page that needs no other file, with a section for each answer.

Every name is escaped where it enters the page.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from importlib.resources import files
from string import Template

from necf_jax import __version__
from necf_jax.errors import InputError
from necf_jax.gallery.identification import Answer, Identification, Score, position_of
from necf_jax.gallery.sharing import Basis
from necf_jax.log import get_logger
from necf_jax.storage import StrPath, atomic_write, local_path

logger = get_logger(__name__)

MARK = b'<meta name="generator" content="necf evidence">'
BASES: dict[Basis, str] = {
    "none": "strict, for lack of evidence on other units of its model",
    "family": "its model family was measured to share no pattern",
    "other units": "from other units of its model in the gallery",
    "calibration": "from the calibration",
    "shared pattern": "strict, since other cameras share a pattern with it",
    "portrait mode": "strict, because of portrait mode",
    "repeating pattern": "strict, since its fingerprint repeats itself",
}


class Page:
    """Checks its place when it is made, so that no search is wasted. `reword` is applied to the warnings."""

    def __init__(self, out: StrPath, reword: Callable[[str], str]) -> None:
        path = local_path(out, "a page")
        is_page = path.suffix.lower() in (".html", ".htm") and not path.is_dir()
        self.path, self._reword = path if is_page else path / "report.html", reword
        self._sections: list[str] = []
        if blocking := next((one for one in self.path.parents if one.exists() and not one.is_dir()), None):
            raise InputError(f"{blocking}: is a file. Give `out` as a folder, or a name that ends in .html.")
        if self.path.exists() and not self._is_replaceable():
            raise InputError(f"{self.path}: is not a page of evidence, and is kept. Choose another `out`.")

    def add(self, inquiry: Identification, answer: Answer, title: str) -> None:
        notes = "".join(f"<li>{escape(self._reword(x[:1].upper() + x[1:]))}.</li>" for x in answer.warnings)
        self._sections.append(
            f'<section class="{answer.verdict.replace(" ", "-")}"><h2>{escape(title)}</h2>'
            + (_cards(answer) if answer.scores else "")
            + (f'<ul class="notes">{notes}</ul>' if notes else "")
            + (_figures(inquiry, answer) + _table(answer) if answer.scores else "")
            + "</section>"
        )

    def write(self) -> None:
        """Write the page for its owner alone, since it shows the photos and a patch of a fingerprint."""
        if not self._sections:
            return
        text = _template("page.html").substitute(sections="\n".join(self._sections), version=__version__)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(self.path, private=True) as file:
            file.write(text.encode("utf-8", "backslashreplace"))
        logger.info("The evidence is in %s", self.path)

    def _is_replaceable(self) -> bool:
        if not self.path.is_file():
            return False
        with self.path.open("rb") as file:
            start = file.read(1024)
        return not start or MARK in start


@contextmanager
def page_for(out: StrPath | Page | None, reword: Callable[[str], str] = str) -> Iterator[Page | None]:
    """The page to add answers to. One that this opens is written at the end, with the answers so far."""
    if out is None or isinstance(out, Page):
        yield out
        return
    page = Page(out, reword)
    try:
        yield page
    finally:
        page.write()


def _template(name: str) -> Template:
    return Template((files("necf_jax.gallery") / name).read_text("utf-8"))


def _chance(score: Score) -> str:
    return "under 1e-30" if score.false_accept < 1e-30 else f"{score.false_accept:.2g}"


def _cards(answer: Answer) -> str:
    best = answer.scores[0]
    cards = (
        ("PCE", f"{best.pce:,.1f}", f"against {best.camera}"),
        ("Needed", f"{best.threshold:,.1f}", BASES[best.basis]),
        ("False-accept rate", _chance(best), f"{answer.false_accept_rate:g} was allowed"),
        ("Pixels compared", f"{best.pixels:,}", position_of(best) or "the same frame, pixel for pixel"),
    )
    each = (f"<div>{name}<b>{value}</b><small>{escape(more)}</small></div>" for name, value, more in cards)
    return f'<div class="cards">{"".join(each)}</div>'


def _figures(inquiry: Identification, answer: Answer) -> str:
    from necf_jax.gallery.pictures import pictures_of  # Matplotlib would slow every command's start.

    if (pictures := pictures_of(inquiry, inquiry.found[0])) is None:
        return ""
    legend = (
        '<i class="holds"></i>The match holds. <i class="missing"></i>It is expected but missing, as in a '
        "pasted-in or retouched part, but also in small patches of dense texture. Where the photo is grey, "
        "it cannot tell."
        if answer.camera
        else "Without a match there is nothing to map."
    )
    if inquiry.has_overlay(inquiry.found[0]):
        legend += ' <i class="overlay"></i>An overlay, which is left out.'
    return _template("figures.html").substitute(
        pictures._asdict(), legend=legend, photo=escape(answer.path), camera=escape(answer.scores[0].camera)
    )


def _table(answer: Answer) -> str:
    if len(answer.scores) < 2:
        return ""
    head = "".join(f"<th>{name}</th>" for name in ("Camera", "NCC", "PCE", "Needed", "Basis", "Position"))
    rows = (
        (x.camera, f"{x.ncc:.4f}", f"{x.pce:,.1f}", f"{x.threshold:,.1f}", x.basis, position_of(x) or "–")
        for x in answer.scores
    )
    body = "\n".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead>{body}</table></div>'
