"""Keys for faint simulated sensors whose neighbouring pixels share part of their pattern.

    python -m benchmarks.provenance.key_neighbours [--size 1024] [--model M] [--strength 0.0017]

Each sensor has a Bayer mosaic and takes flat fields, of which six are enrolled. The pattern is made so faint
that one photo correlates with the enrolled fingerprint by about 0.04.
"""

import argparse
import logging
import math
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.provenance.key import ENROLLED, EnrolledKey, summary
from benchmarks.provenance.key_simulated import capture
from necf_jax import InputError
from necf_jax.photos.photo import half_rows
from necf_jax.provenance.key.margin import public_predictors
from necf_jax.simulator.sensor import coupling_for, random_camera_model, random_sensor

CORRELATIONS = (-0.25, 0, 0.25)
FURTHER_PHOTOS = 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=int, default=1024)
    parser.add_argument("--model", default="default")
    parser.add_argument("--strength", type=float, default=0.0017, help="the deviation of the pattern")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    print(
        "| Neighbours | Threshold | Forecast | Own photos (lowest) | Their public halves (highest) "
        "| The true public pattern | The enrolled halves |\n" + "|---" * 7 + "|"
    )
    for correlation in CORRELATIONS:
        rng = np.random.default_rng(0)
        design = random_camera_model(rng, (args.size, args.size))
        design = replace(
            design, well=10_000, prnu_strength=args.strength, prnu_coupling=coupling_for(correlation)
        )
        sensor = random_sensor(rng, design)
        with tempfile.TemporaryDirectory() as folder:
            own = [capture(rng, sensor, Path(folder, f"{n}.dng")) for n in range(ENROLLED + FURTHER_PHOTOS)]
            try:
                key = EnrolledKey([photo.path for photo in own[:ENROLLED]], args.model, args.size)
            except InputError as error:
                print(f"| {correlation} | refused: {error} |")
                continue
        genuine = [key.attempt(key.private(photo)) for photo in own[ENROLLED:]]
        public, margin = [key.attempt(bands) for bands in key.public_estimates(own[ENROLLED:])], key.margin
        pattern = sensor.prnu[half_rows(args.size, "public", "pairs")]
        leak = math.hypot(*(key.attempt(bands)[1] for bands in public_predictors(pattern, "pairs")))
        print(
            f"| {correlation} | {margin.threshold:.3f} | {margin.typical:.3f}, {margin.signing_share:.0%} "
            f"| {summary(genuine, 'lowest')} | {summary(public)} | {leak:.3f} | {margin.own_halves:.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
