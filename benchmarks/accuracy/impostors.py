"""Real impostors' scores against the normal tail that the thresholds rest on.

    python -m benchmarks.accuracy.impostors GALLERY PHOTOS... [--search-every N] [--plot PNG]

PHOTOS have one sub-folder a camera. Each photo is scored against the enrolled cameras of its size that did
not take it: whole, and as a crop of half its height and width, in its own place, where a shared pattern would
line up. The photo and its web copy are also searched over all warps, and the best one's score is given as the
z that is as unlikely in one trial. Every Nth crop is searched for over all offsets and turns, as `identify`
would.
"""

import argparse
import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import jax
import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from PIL import Image
from scipy.special import log_ndtr, ndtr, ndtri_exp

from benchmarks.accuracy.identification import RATES, with_pixels
from benchmarks.accuracy.phones import WEB_QUALITY, WEB_SIDE
from necf_jax import Camera, Gallery, ops
from necf_jax.gallery.answer import Identification
from necf_jax.gallery.candidates import comparison_for
from necf_jax.gallery.search import SearchOptions
from necf_jax.gallery.thresholds import Comparison, DecisionRule, same_model
from necf_jax.matching.decision import DEFAULT_FALSE_ACCEPT_RATE
from necf_jax.matching.geometry import AS_STORED, Box, Placement, band_shape, can_warp, clipped, from_cosines
from necf_jax.pages import AMBER, BLUE, RED, STYLE
from necf_jax.photos.decode import read_photo
from necf_jax.photos.listing import list_photos
from necf_jax.photos.photo import Photo
from necf_jax.photos.tags import read_tags
from necf_jax.simulator.pipeline import encode_jpeg

LEVELS = (2, 3, 4)
COLOURS = {"another model": BLUE, "same model": RED, "same model, over its threshold's spread": AMBER}

Scores = Mapping[tuple[str, str], list[float]]


def crop_of(photo: Photo) -> tuple[Photo, Box]:
    height, width = photo.full_shape
    top, left = height // 5, width // 3
    pixels = photo.pixels[top : top + height // 2, left : left + width // 2]
    return with_pixels(photo, pixels), Box(top, left, *pixels.shape[:2])


def in_place(gallery: Gallery, photo: Photo, cameras: Sequence[Camera]) -> Iterator[tuple[str, Comparison]]:
    for kind, (part, box) in (("Whole frames", (photo, None)), ("Crops", crop_of(photo))):
        query = gallery._query(part)
        gallery._search.cache.next_photo()
        for camera in cameras:
            if found := comparison_for(
                query, gallery._search.cache, camera, Placement(AS_STORED, box, 1), None
            ):
                yield kind, found


def at_best_warp(
    gallery: Gallery, photo: Photo, cameras: Sequence[Camera]
) -> Iterator[tuple[str, Comparison]]:
    """`ops.best_warp` and then the exact score, however low its estimate is."""
    cache, pixels = gallery._search.cache, np.rint(255 * photo.normalised()).astype(np.uint8)
    small = Image.fromarray(pixels)
    small.thumbnail((WEB_SIDE, WEB_SIDE), Image.Resampling.LANCZOS, reducing_gap=None)
    copy = read_photo(encode_jpeg(np.asarray(small), WEB_QUALITY, "4:2:0"))
    for kind, one, box in (
        ("Warps", photo, None),
        ("Warps of web copies", copy, Box(0, 0, *photo.full_shape)),
    ):
        query, band = gallery._query(one), band_shape(photo.full_shape)
        factor, own = max(photo.full_shape) / max(band), clipped(from_cosines(query.cosines(0, band), band))
        for camera in cameras:
            enrolled = clipped(from_cosines(np.asarray(cache.cosines(camera)), band))
            warp, _, trials = jax.tree.map(float, ops.best_warp(own, enrolled))
            warp = warp._replace(down=factor * warp.down, across=factor * warp.across) if any(warp) else None
            if found := comparison_for(query, cache, camera, Placement(AS_STORED, box, trials, warp), None):
                yield kind, found


def as_one_trial(z_score: float, trials: float) -> float:
    """The z-score with the same false-accept rate. It is 0 where that is over a half."""
    return (
        max(-float(ndtri_exp(min(log_ndtr(-z_score) + math.log(trials), -1e-9))), 0)
        if trials > 1
        else z_score
    )


def report(scores: Scores) -> None:
    print(f"| Scores | Count | Mean | Deviation | Highest | Above {', '.join(map(str, LEVELS))} (normal) |")
    for (kind, group), values in sorted(scores.items()):
        x = np.array(values)
        tail = ", ".join(f"{(x > level).sum()} ({len(x) * ndtr(-level):.2g})" for level in LEVELS)
        print(f"| {kind}, {group} | {len(x)} | {x.mean():.2f} | {x.std():.2f} | {x.max():.1f} | {tail} |")


def plot(scores: Scores, path: Path) -> None:
    kinds = dict.fromkeys(kind for kind, _ in scores)
    with rc_context(STYLE):
        figure, grid = Figure((10, 2.9), layout="constrained"), np.linspace(0, 4.5)
        for axes, kind in zip(figure.subplots(1, len(kinds), sharey=True), kinds, strict=True):
            axes.plot(grid, ndtr(-grid), color="black", linewidth=1, label="normal tail")
            for group, colour in COLOURS.items():
                x = np.sort(scores.get((kind, group), []))[::-1]
                axes.plot(x, np.arange(1, len(x) + 1) / max(len(x), 1), ".", color=colour, label=group)
            axes.set(title=kind, yscale="log", xlabel="√PCE", xlim=(0, None), ylim=(1e-4, 1))
        figure.axes[0].set_ylabel("Share of impostors at or above")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
        figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gallery", type=Path)
    parser.add_argument("photos", type=Path, nargs="+")
    parser.add_argument("--search-every", type=int, default=4)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    gallery, scores, searched = Gallery(args.gallery), defaultdict(list), []
    highest: dict[tuple[str, str], float] = defaultdict(lambda: -math.inf)
    for index, entry in enumerate(list_photos(args.photos)):
        photo, model = read_photo(entry.path), entry.camera_model or read_tags(entry.path).model
        others = [camera for camera in gallery.cameras() if camera.name != entry.camera]
        # Without the photo's own camera, as for a stranger: it would be evidence on the others.
        correlation_for = partial(gallery._shared_patterns.correlation_for, cameras=others, calibration=None)
        rule = DecisionRule(
            DEFAULT_FALSE_ACCEPT_RATE,
            1,
            lambda one, of=correlation_for: of(one.camera, repeats=one.repeats).shared,
        )
        alike = [x for x in others if x.sensor == photo.full_shape]
        warped = alike and can_warp(photo.full_shape, photo.kind, gallery._extractor.settings)
        for kind, one in chain(
            in_place(gallery, photo, alike), at_best_warp(gallery, photo, alike) if warped else ()
        ):
            z_score = as_one_trial(one.peak.z_score, one.placement.trials)
            is_unit, pair = same_model(model, one.camera.model), (str(entry.camera), one.camera.name)
            scores[kind, "same model" if is_unit else "another model"].append(z_score)
            if is_unit:
                scores[kind, list(COLOURS)[2]].append(
                    as_one_trial(one.peak.z_score / rule.deviation(one), one.placement.trials)
                )
            highest[pair] = max(highest[pair], z_score)
        if index % args.search_every == 0:
            query, options = gallery._query(crop_of(photo)[0]), SearchOptions(DEFAULT_FALSE_ACCEPT_RATE)
            answer = Identification(query, others, gallery._search, options, correlation_for).answer(
                calibrated=False
            )
            searched += [score.false_accept for score in answer.scores[:1]]
    report(scores)
    for pair in sorted(highest, key=highest.__getitem__, reverse=True)[:4]:
        print(f"Photos of {pair[0]} reach {highest[pair]:.1f} against {pair[1]}")
    counts = ", ".join(f"{sum(one < rate for one in searched)} at {rate:g}" for rate in RATES)
    print(f"Of {len(searched)} crops searched for, accepted: {counts}")
    if args.plot:
        plot(scores, args.plot)


if __name__ == "__main__":
    main()
