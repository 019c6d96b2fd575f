"""Identification on real photos, and the stated false-accept rate against real impostors.

    python -m benchmarks.accuracy.identification PHOTOS [--model M] [--crop N] [--altered]

PHOTOS has one sub-folder a camera. Each camera with more than six photos is enrolled from its first six,
and its other photos are the genuine queries. Every photo is also an impostor, against the gallery without its
own camera, which still has the others of its model. `--altered` repeats a quarter of both, cropped and
resized.
"""

import argparse
import logging
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from necf_jax import Answer, Gallery
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Entry
from necf_jax.photos.listing import list_photos
from necf_jax.photos.photo import Photo, turned

ENROLLED = 6
RATES = (1e-1, 1e-2, 1e-3, 1e-4)

Change = Callable[[Photo], Photo]


def with_pixels(photo: Photo, pixels: np.ndarray) -> Photo:
    return replace(photo, pixels=pixels, full_shape=pixels.shape[:2])


def cropped(photo: Photo) -> Photo:
    """Half the height and width, off centre, turned."""
    height, width = photo.full_shape
    return turned(
        with_pixels(photo, photo.pixels[height // 5 :, width // 3 :][: height // 2, : width // 2]), 1
    )


def resized(photo: Photo) -> Photo:
    """Three quarters of the height and width."""
    height, width = photo.full_shape
    return with_pixels(
        photo, np.asarray(Image.fromarray(photo.pixels).resize((width * 3 // 4, height * 3 // 4)))
    )


def impostor_answers(folder: Path, model: str, entries: Sequence[Entry], change: Change) -> Iterator[Answer]:
    copy = shutil.copytree(folder, folder.with_name("others"))
    gallery = Gallery(copy, model)
    names = {camera.name for camera in gallery.cameras()}
    for name in sorted({str(entry.camera) for entry in entries}):
        if name in names:
            gallery.remove(name)
        yield from (gallery.identify(change(read_photo(one.path))) for one in entries if one.camera == name)
        shutil.copytree(folder, copy, dirs_exist_ok=True)
    shutil.rmtree(copy)


def report(title: str, genuine: Mapping[Entry, Answer], impostors: Sequence[Answer]) -> None:
    print(title)
    for label, flat in (("scenes", False), ("flat fields", True)):
        if pairs := [(entry.camera, one.camera) for entry, one in genuine.items() if entry.flat == flat]:
            right, unnamed = sum(truth == name for truth, name in pairs), sum(not name for _, name in pairs)
            print(f"  {label}: {right} of {len(pairs)} named rightly, {len(pairs) - right - unnamed} wrongly")
    best = [answer.scores[0] for answer in impostors if answer.scores]
    counts = ", ".join(f"{sum(one.false_accept < rate for one in best)} at {rate:g}" for rate in RATES)
    print(
        f"  of {len(impostors)} impostors, accepted: {counts}; top PCE {max(one.pce for one in best):.1f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--model", default="default")
    parser.add_argument("--crop", type=int)
    parser.add_argument("--altered", action="store_true")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    entries, by_camera = list_photos(args.photos), defaultdict(list)
    for entry in entries:
        by_camera[entry.camera].append(entry)
    queries = [entry for photos in by_camera.values() for entry in photos[ENROLLED:]]
    changes: dict[str, tuple[Change, int]] = {"whole": (lambda photo: photo, 1)}
    if args.altered:
        changes |= {"cropped": (cropped, 4), "resized": (resized, 4)}
    with tempfile.TemporaryDirectory() as scratch:
        gallery = Gallery(Path(scratch) / "gallery", args.model, crop=args.crop)
        for name, photos in by_camera.items():
            if len(photos) > ENROLLED:
                gallery.enroll([entry.path for entry in photos[:ENROLLED]], name)
        for title, (change, step) in changes.items():
            genuine = {entry: gallery.identify(change(read_photo(entry.path))) for entry in queries[::step]}
            report(
                title, genuine, list(impostor_answers(gallery.folder, args.model, entries[::step], change))
            )


if __name__ == "__main__":
    main()
