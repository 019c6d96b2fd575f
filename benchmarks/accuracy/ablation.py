"""The paper's Table 1, scaled down, on simulated cameras.

python -m benchmarks.accuracy.ablation [--steps 1000] [--seeds 3]
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.accuracy.scaled_training import SCALED, Study

# Pixel shuffle leaves a quarter of the places, so twice the width is the same arithmetic.
WIDE = {"model.width": 2 * SCALED["model.width"]}
# For each row: its config, the row that it starts from, and what it overrides.
ROWS: dict[str, tuple[str, str | None, dict[str, Any]]] = {
    "denoiser": ("denoiser", None, {}),
    "triplet": ("triplet", "denoiser", {}),
    "spatial": ("spatial", "denoiser", {}),
    "subpixel_denoiser": ("subpixel_denoiser", None, {}),
    "subpixel": ("subpixel", "subpixel_denoiser", {}),
    "frequency": ("frequency", "subpixel_denoiser", {}),
    "wide_subpixel_denoiser": ("subpixel_denoiser", None, WIDE),
    "wide_subpixel": ("subpixel", "wide_subpixel_denoiser", WIDE),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=1000, help="for each row")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    with TemporaryDirectory() as folder:
        study, runs = Study(Path(folder), args.steps), dict[tuple[str | None, int], Path]()
        print("| Row | AUC | EER | AUC, post-processed | EER, post-processed |\n|---|---|---|---|---|")
        for row, (config, start, overrides) in ROWS.items():
            for seed in range(args.seeds):
                keys = overrides | {"seed": seed, "init": str(runs.get((start, seed), ""))}
                runs[row, seed] = study.train(f"{row}-{seed}", f"ablation:{config}", keys)
            print(
                f"| `{row}` | {_cells(study, [runs[row, seed] for seed in range(args.seeds)])} |", flush=True
            )
        print(f"| wavelet | {_cells(study, ['wavelet'])} |")


def _cells(study: Study, models: list[Any]) -> str:
    """In percent: the mean over the models, and the range of their EERs."""
    cells = []
    for postprocess in (False, True):
        curves = [study.roc(model, postprocess=postprocess) for model in models]
        aucs, eers = 100 * np.array([(curve.auc, curve.eer) for curve in curves]).T
        spread = f" ({eers.min():.1f} to {eers.max():.1f})" if len(models) > 1 else ""
        cells += [f"{aucs.mean():.1f}", f"{eers.mean():.1f}{spread}"]
    return " | ".join(cells)


if __name__ == "__main__":
    main()
