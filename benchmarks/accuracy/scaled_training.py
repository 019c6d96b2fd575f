"""Training scaled down to a CPU, and scored on simulated cameras that it never saw."""

from pathlib import Path
from typing import Any

import numpy as np

from necf_jax import Extractor, load_config, prepare, simulate, train
from necf_jax.metrics import Roc
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.runtime.compilation import enable_compilation_cache
from necf_jax.runtime.devices import use_cpu_cores

SIZE, TILE = 256, 128
SCALED = {
    "model.depth": 5,
    "model.width": 32,
    "batch_size": 32,
    "micro_batch_size": 32,
    "crop_size": 32,
    "optimizer.learning_rate": 2e-3,
    "optimizer.schedule": "cosine",
    "optimizer.warmup_steps": 20,
    "optimizer.clip_norm": 1.0,
    "validation.share": 0.0,
    "log_every": 100,
    "checkpoint_every": 10_000,
}


class Study:
    """Twelve Bayer cameras with flat fields to train on, and twelve others to score, in same-model pairs."""

    def __init__(self, folder: Path, steps: int) -> None:
        use_cpu_cores(32)
        enable_compilation_cache()
        self.folder, self.steps = folder, steps
        simulate(folder / "train", cameras=12, photos=16, flats=8, size=SIZE, sensor="bayer", seed=1)
        simulate(folder / "test", cameras=12, photos=10, size=SIZE, sensor="bayer", seed=2)
        prepare(folder / "train", folder / "data")

    def train(self, name: str, config: str, overrides: dict[str, Any]) -> Path:
        keys = SCALED | {"num_steps": self.steps} | overrides
        train(load_config(config, keys), self.folder / name, self.folder / "data")
        return self.folder / name

    def roc(self, model: str | Path, **settings: Any) -> Roc:
        """One photo against one, over each 128×128 quarter."""
        return tile_roc(Extractor(model, **settings), self.folder / "test", TILE)

    def score(self, model: str | Path, **settings: Any) -> str:
        """AUC and EER as table cells."""
        curve = self.roc(model, **settings)
        return f"{100 * curve.auc:.1f} % | {100 * curve.eer:.1f} %"


def tile_roc(extractor: Extractor, photos: Photos, tile: int) -> Roc:
    """One photo against one, at each tile position. Pairs of two flat fields are left out."""
    entries = list_photos(photos)
    samples = ([extractor.read(entry.path)] for entry in entries)
    prints = np.stack([fingerprint for _, fingerprint in extractor.fingerprints(samples)])
    count = prints.shape[1] // tile
    tiles = prints.reshape(-1, count, tile, count, tile).transpose(1, 3, 0, 2, 4)
    scores = np.stack([np.corrcoef(one) for one in tiles.reshape(count**2, len(entries), -1)])
    cameras, flat = np.array([entry.camera for entry in entries]), np.array([entry.flat for entry in entries])
    same, pairs = cameras[:, None] == cameras, np.triu(~(flat[:, None] & flat), 1)
    return Roc.from_scores(scores[:, pairs & same], scores[:, pairs & ~same])
