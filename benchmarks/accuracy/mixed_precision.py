"""What lower precision costs in accuracy: training on simulated cameras, and extraction from real photos.

    python -m benchmarks.accuracy.mixed_precision training [--steps N] [--seeds N] [--depth N] [--precision P]
    python -m benchmarks.accuracy.mixed_precision extraction [DATA]

As in the paper, each run starts from a denoiser. Several seeds show how much two runs differ anyway. A CPU
rounds where a GPU would, so it shows the error and not the speed. DATA is by default $NECF_TEST_DATA.
"""

import argparse
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.accuracy.models import Pairs, open_set, print_row, unit
from benchmarks.accuracy.scaled_training import SCALED, Study
from necf_jax import Extractor
from necf_jax.metrics import roc

PRECISIONS = ("float32", "tf32", "bfloat16")


def training(args: argparse.Namespace) -> None:
    with TemporaryDirectory() as folder:
        # At the rate that suits five layers, the ReLUs of a deeper denoiser can all die.
        rate = SCALED["optimizer.learning_rate"] * SCALED["model.depth"] / args.depth
        study, size = (
            Study(Path(folder), args.steps),
            {"model.depth": args.depth, "optimizer.learning_rate": rate},
        )
        denoiser = study.train("denoiser", "ablation:subpixel_denoiser", size)
        print("| Trained and run in | Seed | AUC | EER |\n|---|---|---|---|")
        for precision in args.precision or PRECISIONS:
            for seed in range(args.seeds):
                keys = {"init": str(denoiser), "precision": precision, "seed": seed}
                run = study.train(f"{precision}-{seed}", "ablation:frequency", size | keys)
                print_row(precision, str(seed), study.score(run, precision=precision))


def extraction(args: argparse.Namespace) -> None:
    """Scored as in `benchmarks.accuracy`."""
    data = Path(args.data)
    print("| Photos | Model | Precision | Least NCC to float32 | AUC | EER |\n|---|---|---|---|---|---|")
    for name, model in (("raw", "default"), ("jpeg", "default"), ("raw", data / "photonecf" / "model.pth")):
        photos, exact = open_set(name, data), None
        pairs = Pairs(photos)
        for precision in PRECISIONS:
            made = Extractor(model, precision=precision).fingerprints([photo] for photo in photos.photos)
            found = [fingerprint for _, fingerprint in made]
            rows = unit(np.reshape(found, (len(found), -1)).astype(np.float64))
            exact = rows if exact is None else exact
            curve, least = roc(pairs.scores(found), pairs.genuine), (rows * exact).sum(1).min()
            figures = f"{least:.6f}", f"{100 * curve.auc:.2f} %", f"{100 * curve.eer:.2f} %"
            print_row(name, Path(model).name, precision, *figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = parser.add_subparsers(required=True)
    first, second = parts.add_parser("training"), parts.add_parser("extraction")
    first.add_argument("--steps", type=int, default=300, help="for each run")
    first.add_argument("--seeds", type=int, default=4, help="runs for each precision")
    first.add_argument("--depth", type=int, default=5, help="layers; the paper has 15")
    first.add_argument("--precision", action="append", choices=PRECISIONS, help="only these")
    first.set_defaults(run=training)
    known = os.environ.get("NECF_TEST_DATA")
    second.add_argument("data", nargs="?" if known else None, default=known, metavar="DATA")
    second.set_defaults(run=extraction)
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
