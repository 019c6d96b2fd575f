"""The paper's Table 1, scaled down, on simulated cameras.

python -m benchmarks.ablation [--steps 300]
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.scaled_training import Study, last_metrics

STARTS_FROM = {
    "denoiser": None,
    "triplet": "denoiser",
    "spatial": "denoiser",
    "subpixel_denoiser": None,
    "subpixel": "subpixel_denoiser",
    "frequency": "subpixel_denoiser",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300, help="for each row")
    steps = parser.parse_args().steps
    with TemporaryDirectory() as folder:
        study, runs = Study(Path(folder), steps), dict[str, Path]()
        print("| Row | AUC | EER | AUC, post-processed | EER, post-processed | Last losses |")
        print("|---|---|---|---|---|---|")
        for row, start in STARTS_FROM.items():
            runs[row] = run = study.train(row, f"ablation:{row}", {"init": str(runs[start]) if start else ""})
            losses = {key[:-5]: value for key, value in last_metrics(run).items() if key.endswith("_loss")}
            shown = ", ".join(f"{name} {value:.3f}" for name, value in losses.items())
            print(f"| `{row}` | {_both_ways(study, run)} | {shown} |", flush=True)
        print(f"| wavelet | {_both_ways(study, 'wavelet')} | |")


def _both_ways(study: Study, model: str | Path) -> str:
    return f"{study.score(model, postprocess=False)} | {study.score(model)}"


if __name__ == "__main__":
    main()
