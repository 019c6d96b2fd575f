"""Real impostors' scores against the normal tail that the thresholds rest on.

    python -m benchmarks.accuracy.impostors GALLERY PHOTOS... [--search-every N] [--plot PNG]

PHOTOS have one sub-folder a camera. Each photo is scored against the enrolled cameras of its size that did
not take it: whole, and as a crop of half its height and width, in its own place, where a shared pattern would
line up. Every Nth crop is also searched for over all offsets and turns, as `identify` would.
"""

import argparse
import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from scipy.special import ndtr

from benchmarks.accuracy.identification import RATES, with_pixels
from necf_jax import Camera, Gallery
from necf_jax.gallery.answer import Identification
from necf_jax.gallery.candidates import comparison_for
from necf_jax.gallery.search import SearchOptions
from necf_jax.gallery.thresholds import Comparison, DecisionRule, same_model
from necf_jax.matching.decision import DEFAULT_FALSE_ACCEPT_RATE
from necf_jax.matching.geometry import AS_STORED, Box, Placement
from necf_jax.pages import AMBER, BLUE, RED, STYLE
from necf_jax.photos.decode import read_photo
from necf_jax.photos.listing import list_photos
from necf_jax.photos.photo import Photo
from necf_jax.photos.tags import read_tags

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


def report(scores: Scores) -> None:
    print(f"| Scores | Count | Mean | Deviation | Highest | Above {', '.join(map(str, LEVELS))} (normal) |")
    for (kind, group), values in sorted(scores.items()):
        x = np.array(values)
        tail = ", ".join(f"{(x > level).sum()} ({len(x) * ndtr(-level):.2g})" for level in LEVELS)
        print(f"| {kind}, {group} | {len(x)} | {x.mean():.2f} | {x.std():.2f} | {x.max():.1f} | {tail} |")


def plot(scores: Scores, path: Path) -> None:
    with rc_context(STYLE):
        figure, grid = Figure((8, 2.9), layout="constrained"), np.linspace(0, 4.5)
        for axes, kind in zip(figure.subplots(1, 2, sharey=True), ("Whole frames", "Crops"), strict=True):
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
        for kind, one in in_place(gallery, photo, [x for x in others if x.sensor == photo.full_shape]):
            is_unit, pair = same_model(model, one.camera.model), (str(entry.camera), one.camera.name)
            scores[kind, "same model" if is_unit else "another model"].append(one.peak.z_score)
            if is_unit:
                scores[kind, list(COLOURS)[2]].append(one.peak.z_score / rule.deviation(one))
            highest[pair] = max(highest[pair], one.peak.z_score)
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
