"""The evidence for people: one HTML page that needs no other file, with a section for each answer.

Every name is escaped where it enters the page, and no picture holds one. Matplotlib is imported only to draw,
since it would slow every command's start.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from html import escape
from importlib.resources import files
from pathlib import PurePath
from string import Template
from typing import Any

import numpy as np
from scipy import fft, ndimage

from necf_jax import __version__
from necf_jax.errors import InputError
from necf_jax.extraction.programs import grey
from necf_jax.gallery.answer import Answer, Identification, Score, headline, position_of
from necf_jax.gallery.candidates import pair_for
from necf_jax.gallery.thresholds import Basis, Comparison
from necf_jax.gallery.together import JointAnswer, contribution_cells
from necf_jax.log import get_logger
from necf_jax.matching.cells import OVERLAY_CELL, cells_of, local_log_odds, without_cells
from necf_jax.matching.geometry import overlap, resampled, scaled
from necf_jax.matching.query import used_part, without_border
from necf_jax.ops.correlation import PEAK_RADIUS
from necf_jax.runtime.threads import core_count, prefetch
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

PATCH, SHIFTS_SHOWN, MAP_SIDE = 48, 16, 640
MOST_IMPOSTORS = 24
FAINT_ODDS, SURE_ODDS = 2.0, 8.0  # The logs of the odds at which the map's colour begins, and is full.
LINEAR_UP_TO = 8


class Page:
    """Checks its path when it is made, so that no search is wasted. `reword` is applied to the warnings."""

    def __init__(self, out: StrPath, reword: Callable[[str], str]) -> None:
        path = local_path(out, "a page")
        is_page = path.suffix.lower() in (".html", ".htm") and not path.is_dir()
        self.path, self._reword = path if is_page else path / "report.html", reword
        self._sections: list[str] = []
        if blocking := next((one for one in self.path.parents if one.exists() and not one.is_dir()), None):
            raise InputError(f"{blocking}: is a file. Give `out` as a folder, or a name that ends in .html.")
        if self.path.exists() and not self._is_replaceable():
            raise InputError(f"{self.path}: is not a page of evidence, and is kept. Choose another `out`.")

    def add(self, identification: Identification, answer: Answer, title: str, paths: Sequence[str]) -> None:
        """The title gives the `paths` in full. Below it they go by their names."""
        answer = _with_names(answer, paths)
        cards, rest = "", ""
        if answer.scores:
            cards = _cards(identification, answer)
            rest = _figures(identification, answer) + _score_table(answer)
        self._sections.append(self._section(answer, title, cards, rest))

    def add_together(self, answer: JointAnswer) -> None:
        """It goes before the sections of its photos, which must be the last that were added."""
        cards = []
        if score := answer.score:
            cards = [
                ("Joint PCE", f"{score.pce:,.1f}", f"against {score.camera}"),
                ("Needed", f"{score.threshold:,.1f}", BASES[score.basis]),
                ("Without the strongest", f"{score.rest_pce:,.1f}", f"{score.rest_threshold:,.1f} is needed"),
            ]
        table = _table(("Photo", "PCE", "Carries the match", "Alone"), map(contribution_cells, answer.photos))
        section = self._section(answer, f"The photos together: {headline(answer)}", _card_row(cards), table)
        self._sections.insert(-len(answer.photos), section)

    def _section(self, answer: Answer | JointAnswer, title: str, cards: str, rest: str) -> str:
        notes = "".join(f"<li>{escape(self._reword(x[:1].upper() + x[1:]))}.</li>" for x in answer.warnings)
        return (
            f'<section class="{answer.verdict.replace(" ", "-")}"><h2>{escape(title)}</h2>{cards}'
            + (f'<ul class="notes">{notes}</ul>' if notes else "")
            + f"{rest}</section>"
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


def _with_names(answer: Answer, paths: Sequence[str]) -> Answer:
    """Each of the paths shortened to the last parts that tell it from the others."""
    parts, count = {path: PurePath(path).parts for path in paths}, 1
    while len({one[-count:] for one in parts.values()}) < len(set(parts.values())):
        count += 1
    names = {path: str(PurePath(*one[-count:])) for path, one in parts.items()}
    warnings = answer.warnings
    for path, name in names.items():
        warnings = tuple(text.replace(repr(path), repr(name)) for text in warnings)
    scores = tuple(replace(score, camera=names.get(score.camera, score.camera)) for score in answer.scores)
    return replace(answer, path=names.get(answer.path, answer.path), scores=scores, warnings=warnings)


def _template(name: str) -> Template:
    return Template((files("necf_jax.gallery") / name).read_text("utf-8"))


def _false_accept_text(score: Score) -> str:
    return "under 1e-30" if score.false_accept < 1e-30 else f"{score.false_accept:.2g}"


def _cards(identification: Identification, answer: Answer) -> str:
    best, one = answer.scores[0], identification.found[0]
    set_aside = f", of {one.peak.pce:,.0f} in all" if identification.is_set_aside(one) else ""
    cards = (
        ("PCE", f"{best.pce:,.1f}", f"against {best.camera}{set_aside}"),
        ("Needed", f"{best.threshold:,.1f}", BASES[best.basis]),
        ("False-accept rate", _false_accept_text(best), f"{answer.false_accept_rate:g} was allowed"),
        ("Pixels compared", f"{best.pixels:,}", position_of(best) or "the same frame, pixel for pixel"),
    )
    return _card_row(cards)


def _card_row(cards: Iterable[tuple[str, str, str]]) -> str:
    each = (f"<div>{name}<b>{value}</b><small>{escape(more)}</small></div>" for name, value, more in cards)
    return f'<div class="cards">{"".join(each)}</div>'


def _figures(identification: Identification, answer: Answer) -> str:
    if (pictures := _pictures_of(identification, identification.found[0])) is None:
        return ""
    legend = (
        '<i class="holds"></i>The match holds. <i class="missing"></i>It is expected but missing, as in a '
        "pasted-in or retouched part, but also in small patches of dense texture. Where the photo is grey, "
        "it cannot tell."
        if answer.camera
        else "Without a match there is nothing to map."
    )
    if (found := identification.found[0].peak.imitation) and found.left_out.any():
        legend += ' <i class="overlay"></i>Left out, as an overlay or as edges that may be one.'
    return _template("figures.html").substitute(
        pictures, legend=legend, photo=escape(answer.path), camera=escape(answer.scores[0].camera)
    )


def _score_table(answer: Answer) -> str:
    if len(answer.scores) < 2:
        return ""
    rows = (
        (x.camera, f"{x.ncc:.4f}", f"{x.pce:,.1f}", f"{x.threshold:,.1f}", x.basis, position_of(x) or "–")
        for x in answer.scores
    )
    return _table(("Camera", "NCC", "PCE", "Needed", "Basis", "Position"), rows)


def _table(names: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{name}</th>" for name in names)
    body = "\n".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def _pictures_of(identification: Identification, one: Comparison) -> dict[str, str] | None:
    """One comparison's pictures as data URLs, without block weights. None if its camera was removed."""
    from matplotlib import rc_context

    from necf_jax.pages import STYLE, chart_address, image_address, new_axes

    query, cache, (orientation, box, *_) = identification.query, identification.search.cache, one.placement
    pair, on_sensor = pair_for(query, cache, one.camera, one.placement, None), cache.on_sensor(one.camera)
    if pair is None or on_sensor is None:
        return None
    a, b, _ = pair
    if box is None:
        light, a = grey(used_part(query.photo, query.settings, orientation)), without_border(a)
    else:
        upright = orientation.apply_to_photo(query.photo)
        light = overlap(np.ascontiguousarray(grey(upright)), box, on_sensor)[0]
    marked = np.zeros([length // OVERLAY_CELL for length in a.shape], bool)
    if found := one.peak.imitation:
        rows, columns = found.left_out.shape  # Of whole blocks, in a gallery that weighs them.
        marked[:rows, :columns] = found.left_out
        a, b = without_cells(a, marked), without_cells(b, marked)
    light = np.ascontiguousarray(light, np.float32)
    odds = local_log_odds(a, b, light, marked) * (one in identification.matches)
    shown = light.clip(0) ** (1 / 2.2) if query.photo.kind == "raw" else light
    stretch = 2 if query.settings.half and box is None else 1
    z_scores = _shifted_z_scores(a, b)
    scores = _impostors(identification, one), one.peak.z_score, identification.rule.threshold(one)
    patch = _clearest_patch(a, b)
    with rc_context(STYLE):
        return {
            "photo_patch": image_address(_shaded(a[patch])),
            "camera_patch": image_address(_shaded(b[patch])),
            "peak": chart_address(_peak_chart(new_axes(5.2, 3.6, projection="3d"), z_scores)),
            "scores": chart_address(_score_chart(new_axes(5.2, 3.6), z_scores, *scores)),
            "map": image_address(orientation.undo(_map(shown, odds, marked, stretch)), "jpeg"),
        }


def _shifted_z_scores(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The z-score at every circular shift, with shift zero at the centre."""
    spectra = [fft.rfft2(x - x.mean(), workers=core_count()) for x in (a, b)]
    correlation = fft.fftshift(fft.irfft2(spectra[0] * spectra[1].conj(), a.shape, workers=core_count()))
    return np.asarray(correlation / (_off_peak(correlation).std(dtype=float) + 1e-30), np.float32)


def _central_square(shape: tuple[int, ...], radius: int) -> tuple[slice, ...]:
    radius = min(radius, (min(shape) - 1) // 2)
    return tuple(slice(length // 2 - radius, length // 2 + radius + 1) for length in shape)


def _off_peak(correlation: np.ndarray) -> np.ndarray:
    away = np.ones(correlation.shape, bool)
    away[_central_square(away.shape, min(PEAK_RADIUS, min(away.shape) // 4))] = False
    return np.asarray(correlation[away])


def _impostors(identification: Identification, one: Comparison) -> list[float]:
    """The z-scores of the other scored cameras, and of more of this one's size in the same placement."""
    scored, search = {other.camera: other for other in identification.found}, identification.search
    more = [x for x in identification.cameras if x.sensor == one.camera.sensor and x not in scored]
    found = prefetch(lambda x: search.compare(identification.query, x, one.placement), more[:MOST_IMPOSTORS])
    return [other.peak.z_score for other in (*scored.values(), *found) if other and other is not one]


def _clearest_patch(a: np.ndarray, b: np.ndarray) -> tuple[slice, ...]:
    """The square whose faintest cell holds the most of both fingerprints, so none that is saturated."""
    side = PATCH // OVERLAY_CELL
    faintest = ndimage.minimum_filter(cells_of(a, b).scale, side, mode="constant", origin=-(side // 2))
    corner = np.unravel_index(faintest.argmax(), faintest.shape) if faintest.size else (0, 0)
    return tuple(slice(OVERLAY_CELL * start, OVERLAY_CELL * start + PATCH) for start in corner)


def _shaded(patch: np.ndarray) -> np.ndarray:
    return 0.5 + patch / (5 * patch.std() + 1e-30)


def _peak_chart(axes: Any, z_scores: np.ndarray) -> Any:
    near = z_scores[_central_square(z_scores.shape, SHIFTS_SHOWN)]
    down, across = np.indices(near.shape) - len(near) // 2
    highest = max(float(near.max()), LINEAR_UP_TO)
    axes.plot_surface(across, down, near, color="#7db8dc", rstride=1, cstride=1, rasterized=True)
    axes.set(xlabel="Shift across", ylabel="Shift down", zlabel="√PCE", zlim=(min(near.min(), -4), highest))
    axes.set_box_aspect((4, 4, 3), zoom=0.95)
    axes.view_init(14, -55)
    axes.locator_params(nbins=4)
    return axes


def _score_chart(axes: Any, shifts: np.ndarray, impostors: list[float], own: float, threshold: float) -> Any:
    from matplotlib.ticker import ScalarFormatter

    from necf_jax.pages import BLUE, GREY, RED

    shifted, needed, step = _off_peak(shifts), math.sqrt(threshold), 0.25
    edges = np.arange(-LINEAR_UP_TO, LINEAR_UP_TO + step, step)
    axes.stairs(np.histogram(shifted, edges)[0], edges, fill=True, color=GREY, label="Wrong shifts")
    chance = shifted.size * step * np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi)
    axes.plot(edges, chance, color="black", linewidth=1, label="Normal curve")
    if impostors:
        axes.plot(impostors, np.ones(len(impostors)), "|", color=RED, markersize=16, label="Other cameras")
    axes.axvline(needed, color="black", linestyle="--", linewidth=1, label="Threshold")
    axes.axvline(own, color=BLUE, linewidth=2.5, label="This score")
    right = 1.3 * max(own, needed, *impostors, LINEAR_UP_TO)
    axes.set_xscale("symlog", linthresh=LINEAR_UP_TO, linscale=2)
    axes.set_xticks([x for x in (-4, 0, 4, 8, 30, 100, 300, 1000, 3000) if x < right])
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.set(yscale="log", xlabel="√PCE", ylabel="Shifts", xlim=(-6, right), ylim=(0.4, shifted.size))
    axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1)
    return axes


def _map(light: np.ndarray, odds: np.ndarray, marked: np.ndarray, stretch: int) -> np.ndarray:
    """The compared part of the photo in grey, tinted where the match holds, is missing or is an overlay."""
    from matplotlib.colors import to_rgb

    from necf_jax.pages import AMBER, BLUE, RED

    size = (stretch * light.shape[0], light.shape[1])
    shape = scaled(size, MAP_SIDE / max(size))
    light, odds, marks = (resampled(x.astype(np.float32), shape)[..., None] for x in (light, odds, marked))
    image = 0.15 + 0.8 * light.clip(0, 1)
    holds, missing = ((x - FAINT_ODDS) / (SURE_ODDS - FAINT_ODDS) for x in (odds, -odds))
    for colour, most, cover in ((BLUE, 0.5, holds), (RED, 0.75, missing), (AMBER, 0.7, marks)):
        image = image + most * cover.clip(0, 1) * (to_rgb(colour) - image)
    return image
