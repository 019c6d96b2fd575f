"""The product at work on simulated cameras, with nothing to download."""

from pathlib import Path
from typing import Any

from necf_jax.data.simulator.simulate import simulate
from necf_jax.evaluation.evaluate import evaluate
from necf_jax.storage import StrPath, claim_folder, write_record

RECORD, KIND, VERSION = "demo.json", "demo", 1
PHOTOS, REPORT = "photos", "report"

# Far smaller than a real photo, so that the extractors still make errors and can be told apart.
SIZE = 96


def run_demo(out: StrPath = "necf-demo") -> dict[str, Any]:
    """Simulate RAW photos in `out/photos`, and compare the shipped model with the wavelet filter on them.

    Returns the metrics of the report, which is in `out/report`.
    """
    folder = Path(out)
    if not claim_folder(folder, RECORD, KIND):
        write_record(folder / RECORD, KIND, VERSION, {})
    manifest = simulate(folder / PHOTOS, cameras=10, photos=24, size=SIZE)
    return evaluate(manifest, folder / REPORT, models=("default", "wavelet"), register=8, postprocess=True)
