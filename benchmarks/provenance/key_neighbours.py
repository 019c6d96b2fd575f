"""Keys for simulated sensors whose neighbouring pixels share part of their pattern.

    python -m benchmarks.provenance.key_neighbours [--size 768] [--model M] [--strength 0.0033]

Each sensor is monochrome and takes flat fields. Its pattern is made as faint as real scenes leave it.
"""

import argparse
import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.provenance.key import ENROLLED, EnrolledKey, summary
from benchmarks.provenance.key_simulated import capture
from necf_jax import InputError
from necf_jax.provenance.halves import new_half_extractor
from necf_jax.provenance.key.margin import LeaveOneOut
from necf_jax.provenance.key.sketch import BANDS
from necf_jax.simulator.sensor import coupling_for, random_camera_model, random_sensor

CORRELATIONS = (-0.25, -0.2, 0, 0.2, 0.25)
FURTHER_PHOTOS = 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=int, default=768)
    parser.add_argument("--model", default="default")
    parser.add_argument("--strength", type=float, default=0.0033, help="the deviation of the pattern")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    print(
        "| Neighbours | Least squares | Full coefficients | The key | Threshold | Own photos (lowest) "
        "| Public halves (highest) |\n" + "|---" * 7 + "|"
    )
    for correlation in CORRELATIONS:
        rng = np.random.default_rng(0)
        design = random_camera_model(rng, (args.size, args.size), mono=True)
        design = replace(
            design, well=10_000, prnu_strength=args.strength, prnu_coupling=coupling_for(correlation)
        )
        sensor = random_sensor(rng, design)
        with tempfile.TemporaryDirectory() as folder:
            own = [capture(rng, sensor, Path(folder, f"{n}.dng")) for n in range(ENROLLED + FURTHER_PHOTOS)]
            enrolled = LeaveOneOut(new_half_extractor(args.model, "raw", "pairs"), own[:ENROLLED])
            ends = [
                f"{x.outsider:.3f}, {x.own_halves:.3f}" for x in enrolled.options(tuple(range(BANDS)), (0, 1))
            ]
            try:
                key = EnrolledKey([photo.path for photo in own[:ENROLLED]], args.model, args.size)
            except InputError as error:
                print(f"| {correlation} | {' | '.join(ends)} | refused: {error} |")
                continue
        genuine = [key.attempt(key.private(photo)) for photo in own[ENROLLED:]]
        public, margin = [key.attempt(bands) for bands in key.public_estimates(own)], key.margin
        print(
            f"| {correlation} | {' | '.join(ends)} | {margin.outsider:.3f}, {margin.own_halves:.3f} "
            f"| {margin.threshold:.3f} | {summary(genuine, 'lowest')} | {summary(public)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
