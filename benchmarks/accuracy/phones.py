"""A quick comparison of models on real phones, for choosing between them.

python -m benchmarks.accuracy.phones PHOTOS [PHOTOS ...] --model default-v1 --model RUN

Each PHOTOS has a folder for each phone. The middle of each photo, and of its web copy, is scored against the
sum of that phone's other photos. The score z is the signed root of the PCE. Ratios are to the first model.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from necf_jax import Extractor, ops
from necf_jax.photos.decode import read_photo
from necf_jax.runtime.threads import prefetch
from necf_jax.simulator import pipeline

CROP, MOST_PHOTOS = 1024, 10
WEB_SIDE, WEB_QUALITY = 2048, 85
FAINT = 2.5  # Below this z, a phone's ratio is mostly chance.


class Middle(NamedTuple):
    shape: tuple[int, ...]  # Of the whole photo.
    original: np.ndarray
    web: np.ndarray
    box: pipeline.Box  # Where `web` lies in `original`.


def middle_of(path: Path) -> Middle:
    pixels = np.rint(255 * read_photo(path).normalised()).astype(np.uint8)
    small = Image.fromarray(pixels)
    small.thumbnail((WEB_SIDE, WEB_SIDE), Image.Resampling.LANCZOS, reducing_gap=None)
    copy = pipeline.decode_image(pipeline.encode_jpeg(np.asarray(small), WEB_QUALITY, "4:2:0"))
    corner, step = (np.array(pixels.shape[:2]) - CROP) // 32 * 16, np.divide(pixels.shape[:2], copy.shape[:2])
    start, side = (corner / step).astype(int) + 2, int(CROP / step.max() - 10) // 8 * 8
    (top, left), (bottom, right) = (np.array([start, start + side]) * step - corner).tolist()
    original, part = (
        image[y : y + size, x : x + size].copy()
        for image, (y, x), size in ((pixels, corner, CROP), (copy, start, side))
    )
    return Middle(pixels.shape, original, part, (left, top, right, bottom))


def phones_in(folders: Sequence[Path]) -> Iterator[tuple[str, list[Middle]]]:
    """Each phone that has three photos of one size, with those."""
    paths = defaultdict(list)
    for path in (path for folder in folders for path in sorted(folder.glob("*/*"))):
        paths[path.parent.name].append(path)
    for name, own in paths.items():
        photos = list(prefetch(middle_of, own[:MOST_PHOTOS]))
        ((shape, count),) = Counter(photo.shape for photo in photos).most_common(1)
        if count >= 3:
            yield name, [photo for photo in photos if photo.shape == shape]


def own_scores(extractor: Extractor, photos: list[Middle]) -> tuple[float, float]:
    """The mean z of the originals, and of the web copies."""
    originals = np.stack([extractor.fingerprint(photo.original) for photo in photos])
    others, scores = originals.sum(0) - originals, []
    for photo, own, reference in zip(photos, originals, others, strict=True):
        shrunk = pipeline.resized_pattern(reference, len(photo.web), photo.box)
        pairs = (own, reference), (extractor.fingerprint(photo.web), shrunk)
        scores.append([np.sign(np.vdot(*pair)) * abs(float(ops.pce(*pair))) ** 0.5 for pair in pairs])
    original, copy = np.mean(scores, axis=0)
    return original, copy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", type=Path, nargs="+")
    parser.add_argument("--model", action="append", required=True, metavar="M")
    args = parser.parse_args()
    extractors, rows = [Extractor(model) for model in args.model], []
    print(f"| Phone | {' | '.join(f'{model}: z of originals / web copies' for model in args.model)} |")
    print(f"|---|{'---|' * len(extractors)}")
    for name, photos in phones_in(args.photos):
        rows.append([own_scores(extractor, photos) for extractor in extractors])
        print(f"| {name} | {' | '.join(f'{a:.1f} / {b:.1f}' for a, b in rows[-1])} |", flush=True)
    clear = np.array([row for row in rows if row[0][0] > FAINT]).reshape(-1, len(extractors), 2)
    cells = (f"{a:.2f} / {b:.2f}" for a, b in np.median(clear / clear[:, :1], axis=0))
    print(f"| Median ratio, {len(clear)} phones with a clear trace | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
