"""What training in lower precision costs in accuracy, scaled down, on simulated cameras.

    python -m benchmarks.mixed_precision [--steps 300] [--seeds 2]

As in the paper, each run starts from a denoiser. A CPU rounds the operands as an accelerator would, so it
shows the error and not the speed. Several seeds show how much two runs differ anyway.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.scaled_training import Study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300, help="for each run")
    parser.add_argument("--seeds", type=int, default=2, help="runs for each precision")
    args = parser.parse_args()
    with TemporaryDirectory() as folder:
        study = Study(Path(folder), args.steps)
        denoiser = study.train("denoiser", "ablation:subpixel_denoiser", {})
        print("| Trained and run in | Seed | AUC | EER |\n|---|---|---|---|")
        for precision in ("float32", "tf32", "bfloat16"):
            for seed in range(args.seeds):
                keys = {"init": str(denoiser), "precision": precision, "seed": seed}
                run = study.train(f"{precision}-{seed}", "ablation:frequency", keys)
                print(f"| {precision} | {seed} | {study.score(run, precision=precision)} |", flush=True)


if __name__ == "__main__":
    main()
