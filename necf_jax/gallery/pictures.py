"""The pictures of one comparison, as data addresses. They hold no names: those stay text in the page."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.colors import to_rgb
from matplotlib.ticker import ScalarFormatter
from scipy import fft

from necf_jax.extraction.methods import grey
from necf_jax.figures import AMBER, BLUE, GREY, RED, STYLE, chart_address, image_address, new_axes
from necf_jax.gallery.decision import Comparison
from necf_jax.gallery.identification import Identification
from necf_jax.gallery.leads import comparison_for, pair_for
from necf_jax.gallery.locality import local_odds
from necf_jax.gallery.peak import overlay_of
from necf_jax.gallery.placements import Orientation
from necf_jax.gallery.query import border_of, oriented, used_part
from necf_jax.gallery.resampling import overlap, resampled, scaled
from necf_jax.ops.correlation import PEAK_RADIUS
from necf_jax.ops.overlay import OVERLAY_CELL, without_cells
from necf_jax.runtime.threads import core_count, prefetch

PATCH, SHIFTS_SHOWN, MAP_SIDE = 48, 16, 640
MOST_IMPOSTORS = 24
FAINT_ODDS, SURE_ODDS = 2.0, 8.0  # The logs of the odds at which the map's colour begins, and is full.
LINEAR_UP_TO = 8


class Pictures(NamedTuple):
    photo_patch: str
    camera_patch: str
    peak: str
    scores: str
    map: str


def pictures_of(inquiry: Identification, one: Comparison) -> Pictures | None:
    """The pictures for one camera, or None if it has gone. They ignore block weights, to show it all."""
    query, bank, (orientation, box, _) = inquiry.query, inquiry.search.bank, one.placement
    pair, on_sensor = pair_for(query, bank, one.camera, one.placement, None), bank.on_sensor(one.camera)
    if pair is None or on_sensor is None:
        return None
    a, b = pair
    if box is None:
        light, border = grey(used_part(query.photo, query.settings, orientation)), border_of(a.shape)
        a = np.pad(a[border:-border, border:-border], border)
    else:
        light = overlap(np.ascontiguousarray(grey(oriented(query.photo, orientation))), box, on_sensor)[0]
    marked = np.zeros([length // OVERLAY_CELL for length in a.shape], bool)
    if inquiry.has_overlay(one):
        marked = overlay_of(a, b)
        a, b = without_cells(a, marked), without_cells(b, marked)
    light = np.ascontiguousarray(light, np.float32)
    odds = local_odds(a, b, light, marked) * (one in inquiry.matches)
    shown = light.clip(0) ** (1 / 2.2) if query.photo.kind == "raw" else light
    stretch = 2 if query.settings.half and box is None else 1
    z_scores = _shifted_z_scores(a, b)
    with rc_context(STYLE):
        return Pictures(
            _patch(a),
            _patch(b),
            _peak_chart(z_scores),
            _score_chart(z_scores, _impostors(inquiry, one), one.peak.z_score, inquiry.rule.threshold(one)),
            _map(shown, odds, marked, orientation, stretch),
        )


def _shifted_z_scores(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The root of the PCE at every circular shift. No shift is at the centre."""
    spectra = [fft.rfft2(x - x.mean(), workers=core_count()) for x in (a, b)]
    correlation = fft.fftshift(fft.irfft2(spectra[0] * spectra[1].conj(), a.shape, workers=core_count()))
    return np.asarray(correlation / (_off_peak(correlation).std(dtype=float) + 1e-30), np.float32)


def _centre(shape: tuple[int, ...], radius: int) -> tuple[slice, ...]:
    radius = min(radius, (min(shape) - 1) // 2)
    return tuple(slice(length // 2 - radius, length // 2 + radius + 1) for length in shape)


def _off_peak(correlation: np.ndarray) -> np.ndarray:
    away = np.ones(correlation.shape, bool)
    away[_centre(away.shape, min(PEAK_RADIUS, min(away.shape) // 4))] = False
    return np.asarray(correlation[away])


def _impostors(inquiry: Identification, one: Comparison) -> list[float]:
    """The other cameras that the search scored, and more of this one's size in the same placement."""
    scored, search = {other.camera: other for other in inquiry.found}, inquiry.search
    more = [x for x in inquiry.cameras if x.sensor == one.camera.sensor and x not in scored][:MOST_IMPOSTORS]
    found = prefetch(
        lambda x: comparison_for(inquiry.query, search.bank, x, one.placement, search.blocks), more
    )
    return [other.peak.z_score for other in (*scored.values(), *found) if other and other is not one]


def _patch(fingerprint: np.ndarray) -> str:
    patch = fingerprint[_centre(fingerprint.shape, PATCH // 2)]
    return image_address(0.5 + patch / (5 * patch.std() + 1e-30))


def _peak_chart(z_scores: np.ndarray) -> str:
    near = z_scores[_centre(z_scores.shape, SHIFTS_SHOWN)]
    down, across = np.indices(near.shape) - len(near) // 2
    axes: Any = new_axes(5.2, 3.6, projection="3d")
    highest = max(float(near.max()), LINEAR_UP_TO)
    axes.plot_surface(across, down, near, color="#7db8dc", rstride=1, cstride=1, rasterized=True)
    axes.set(xlabel="Shift across", ylabel="Shift down", zlabel="√PCE", zlim=(min(near.min(), -4), highest))
    axes.set_box_aspect((4, 4, 3), zoom=0.95)
    axes.view_init(14, -55)
    axes.locator_params(nbins=4)
    return chart_address(axes)


def _score_chart(z_scores: np.ndarray, impostors: Sequence[float], own: float, threshold: float) -> str:
    shifted, needed, step = _off_peak(z_scores), math.sqrt(threshold), 0.25
    edges = np.arange(-LINEAR_UP_TO, LINEAR_UP_TO + step, step)
    axes = new_axes(5.2, 3.6)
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
    return chart_address(axes)


def _map(light: np.ndarray, odds: np.ndarray, marked: np.ndarray, way: Orientation, stretch: int) -> str:
    """Over the compared part of the photo, as it is stored."""
    size = (stretch * light.shape[0], light.shape[1])
    shape = scaled(size, MAP_SIDE / max(size))
    light, odds, marks = (resampled(x.astype(np.float32), shape)[..., None] for x in (light, odds, marked))
    image = 0.15 + 0.8 * light.clip(0, 1)
    holds, missing = ((x - FAINT_ODDS) / (SURE_ODDS - FAINT_ODDS) for x in (odds, -odds))
    for colour, most, cover in ((BLUE, 0.5, holds), (RED, 0.75, missing), (AMBER, 0.7, marks)):
        image = image + most * cover.clip(0, 1) * (to_rgb(colour) - image)
    return image_address(way.undo(image), "jpeg")
