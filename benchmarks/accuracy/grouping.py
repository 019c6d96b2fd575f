"""How many pairs of photos `necf cluster` puts together, rightly and wrongly.

python -m benchmarks.accuracy.grouping PHOTOS  # One sub-folder a camera, or their fingerprint folder.
python -m benchmarks.accuracy.grouping DATA/jpeg --edits DATA  # With each edit on all photos, and on half.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import product
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from PIL import Image
from sklearn.metrics import pair_confusion_matrix

from benchmarks.accuracy import edits
from necf_jax import cluster

SIDE = 512  # Of the edited photos. Each camera gives its first three and its last two.


def pairs(found: Mapping[str, Any], cameras: Sequence[Hashable] | None = None) -> str:
    """`cameras` are in the order of the paths. Without them a photo's folder is its camera."""
    groups = {photo["path"]: group["name"] for group in found["groups"] for photo in group["photos"]}
    paths = sorted([*groups, *found["alone"]])
    cameras = cameras or [str(PurePath(path).parent) for path in paths]
    (_, wrong), (apart, together) = pair_confusion_matrix(cameras, [groups.get(x, x) for x in paths]) // 2
    return (
        f"{len(paths):,} photos of {len(set(cameras)):,} cameras: {len(found['groups']):,} groups, "
        f"{len(found['alone']):,} photos alone, {together:,} of {together + apart:,} same-camera pairs "
        f"together ({together / (together + apart):.1%}), {wrong:,} wrong pairs"
    )


def with_edits(photos: Path, data: Path, work: Path) -> None:
    folders = [sorted(folder.iterdir()) for folder in sorted(photos.iterdir()) if folder.is_dir()]
    paths = [path for own in folders for path in (*own[:3], *own[-2:])]
    box = SIDE // 2, SIDE // 2, 3 * SIDE // 2, 3 * SIDE // 2
    crops = [np.asarray(Image.open(path).convert("RGB").crop(box)) for path in paths]
    pictures = edits.pictures_in(data)
    logging.disable(logging.WARNING)

    def run(name: str, edit: Callable[[np.ndarray], np.ndarray], every: int) -> None:
        for number, pixels in enumerate(crops):
            edited = edits.saved(pixels) if number % every else edit(pixels)
            Image.fromarray(edited).save(work / f"{number:03}.png", compress_level=0)
        found = cluster(work, work / "groups", correct_turns=False)
        print(f"{name}, on 1 in {every}: {pairs(found, [x.parent.name for x in paths])}", flush=True)

    run("no edit", edits.saved, 1)
    for name, (layer_of, strengths) in edits.edits(pictures).items():
        for strength, every in product(strengths, (1, 2)):
            run(f"{name} {strength}", layer_of((SIDE, SIDE), strength).over, every)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--edits", type=Path, metavar="DATA", help="the folder with scenes/")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        if args.edits:
            with_edits(args.photos, args.edits, Path(work))
        else:
            print(pairs(cluster(args.photos, work)))


if __name__ == "__main__":
    main()
