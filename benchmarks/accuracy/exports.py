"""The exports' scores against `compare`'s on real photos. It needs the `litert` extra too.

python -m benchmarks.accuracy.exports DATA/jpeg default-processed
python -m benchmarks.accuracy.exports DATA/raw default-raw

The photos have one size, and a folder for each camera. Each is compared with the next, at the turn that
`compare` chose.
"""

import argparse
import math
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.speed.exports import FILES, loaded, stored
from necf_jax import Extractor, compare
from necf_jax.matching.geometry import Orientation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", type=Path)
    parser.add_argument("model")
    args = parser.parse_args()
    paths = sorted(args.photos.glob("*/*"))
    photos = list(map(Extractor(args.model).read, paths))
    reported = [compare(*pair, args.model, aligned_only=True).score for pair in pairwise(paths)]
    with mock.patch("necf_jax.matching.peak.imitation_in", return_value=None):
        plain = [compare(*pair, args.model, aligned_only=True).score for pair in pairwise(paths)]
    discounted = sum(
        not math.isclose(a.pce, b.pce, rel_tol=0.01) for a, b in zip(reported, plain, strict=True)
    )
    print(f"{len(plain)} pairs. In {discounted}, compare discounts an imitation, which is turned off below.")
    print("| File | Within 1 % | Worst NCC | Worst PCE | Worst PCE above 10 |\n|---|--:|--:|--:|--:|")
    expected = np.array([(score.ncc, score.pce) for score in plain])
    for file in FILES:
        extract = loaded(file, args.model, "fingerprint", photos[0].pixels.shape, mask=True)[0]
        score = loaded(file, args.model, "score", photos[0].pixels.shape)[0]
        fingerprints, found = (extract(stored(photo))[0] for photo in photos), []
        for (a, b), best in zip(pairwise(fingerprints), plain, strict=True):
            turned = Orientation(best.rotation // 90, best.mirrored).apply(b[0])
            found.append(np.ravel(score({"fingerprint": turned[None].copy(), "references": a})))
        errors = abs(np.divide(found, expected) - 1)
        worst = " | ".join(f"{100 * x:.3f} %" for x in (*errors.max(0), errors[expected[:, 1] > 10, 1].max()))
        print(f"| {file} | {(errors < 0.01).all(1).sum()} | {worst} |", flush=True)


if __name__ == "__main__":
    main()
