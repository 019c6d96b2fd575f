"""What each optimisation module does to AUC and EER, and how much a public half tells of the private one.

python -m benchmarks.accuracy.modules [DATA] [--model M] [--work DIR]

DATA, by default $NECF_TEST_DATA, holds the real sets raw/ and jpeg/; without it only the simulated set runs.
Crops are small enough to leave errors. With --work, a second run reuses the photos and fingerprints.
"""

import argparse
import os
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from necf_jax import BlockFilter, Extractor, evaluate, extract, simulate
from necf_jax.extraction.folder import open_folder
from necf_jax.metrics import Roc
from necf_jax.photos.listing import list_photos
from necf_jax.storage.tables import write_table

# Extraction's keywords, the block filter's mode, and whether to compare as bits.
ROWS = {
    "None": ({}, None, False),
    "Private half, row pairs": ({"half": "private", "split": "pairs"}, None, False),
    "Private half, single rows": ({"half": "private", "split": "rows"}, None, False),
    "Blocks, brightest 50 %": ({}, "percent", False),
    "Blocks, level at least 0.1": ({}, "threshold", False),
    "Blocks, float weights": ({}, "float", False),
    "float16": ({"storage": "float16"}, None, False),
    "Bits": ({}, None, True),
    "Bursts of three": ({"bursts": True}, None, False),
    "Bursts, brightest 50 %": ({"bursts": True}, "percent", False),
    "Bursts, brightest 50 %, bits": ({"bursts": True}, "percent", True),
}
ROW_SHIFTS = range(-2, 3)  # A private row's nearest public row need not have the same number.


@dataclass(frozen=True)
class PhotoSet:
    name: str
    photos: Path
    in_threes: Path
    crop: int
    block: int
    leakage_crop: int


def in_threes(photos: Path, manifest: Path) -> Path:
    """The real sets have no bursts, so each three photos of a camera in a row stand in for one."""
    entries, seen, rows = list_photos(photos), Counter[tuple[str | None, bool]](), []
    totals = Counter((entry.camera, entry.flat) for entry in entries)
    for entry in entries:
        kind = entry.camera, entry.flat
        if seen[kind] < totals[kind] // 3 * 3:
            rows.append((entry.path.absolute(), entry.camera, f"{entry.flat}-{seen[kind] // 3}"))
        seen[kind] += 1
    write_table(manifest, ("path", "camera", "burst"), rows)
    return manifest


def photo_sets(data: Path | None, work: Path) -> list[PhotoSet]:
    simulated = work / "simulated" / "manifest.csv"
    if not simulated.exists():
        simulate(simulated.parent, cameras=15, photos=36, size=256, burst=3, sensor="bayer")
    real = [
        PhotoSet(name, data / name, in_threes(data / name, work / f"{name}.csv"), crop, block, 512)
        for name, crop, block in (("raw", 64, 16), ("jpeg", 512, 64))
        if data
    ]
    return [*real, PhotoSet("simulated", simulated, simulated, 256, 64, 256)]


@dataclass(frozen=True)
class Bench:
    model: str
    work: Path

    def folder(
        self, photos: PhotoSet, crop: int, bursts: bool = False, storage: str = "float32", **half: str
    ) -> Path:
        extractor = Extractor(self.model, crop=crop, half=half.get("half"), split=half.get("split", "pairs"))
        name = [extractor.record()["digest"][:12], photos.name, crop, bursts, storage, *half.values()]
        source, out = photos.in_threes if bursts else photos.photos, self.work / "-".join(map(str, name))
        return Path(extract(source, out, extractor, bursts=bursts, storage=storage))

    def effect(self, photos: PhotoSet, row: str) -> str:
        keywords, mode, bits = ROWS[row]
        folder = self.folder(photos, photos.crop, **keywords)  # type: ignore[arg-type]
        blocks, storage = BlockFilter(mode, photos.block) if mode else None, "bits" if bits else None
        figures = evaluate(folder, self.work / "report", blocks=blocks, storage=storage, correct_turns=False)
        return f"{100 * figures['auc']:.2f} / {100 * figures['eer']:.2f}"

    def leakage(self, photos: PhotoSet, split: str) -> list[str]:
        """Each camera's photos are split into two sets, so that the compared halves never show one scene."""
        private, public = (
            _by_camera(self.folder(photos, photos.leakage_crop, half=half, split=split))
            for half in ("private", "public")
        )
        first = [own[: len(own) // 2] for own in private]
        own_private, own_public = ([own[len(own) // 2 :] for own in half] for half in (private, public))
        secrets = _unit(np.stack([own.mean(0) for own in first]))
        guesses = np.stack([own.mean(0) for own in own_public])
        by_shift = [secrets @ _unit(np.roll(guesses, shift, 1)).T for shift in ROW_SHIFTS]
        leaked = max(by_shift, key=lambda scores: abs(np.trace(scores)))
        own_score = np.diag(secrets @ _unit(np.stack([own.mean(0) for own in own_private])).T)
        apart = [
            Roc.from_scores(_unit(a) @ _unit(b).T, _unit(a) @ _unit(c).T).auc
            for a, b, c in zip(first, own_private, own_public, strict=True)
        ]
        others = leaked[~np.eye(len(leaked), dtype=bool)]
        return [
            f"{own_score.mean():.3f}",
            f"{np.diag(leaked).mean():.4f} ({np.abs(np.diag(leaked)).max():.4f})",
            f"{others.mean():.4f} ({np.abs(others).max():.4f})",
            f"{100 * np.mean(apart):.2f}",
        ]


def _by_camera(folder: Path) -> list[np.ndarray]:
    samples = open_folder(folder).index.samples
    cameras = dict.fromkeys(sample.camera for sample in samples)
    stacks = (
        np.stack([np.load(folder / s.fingerprint) for s in samples if s.camera == camera])
        for camera in cameras
    )
    return [_unit(stack).reshape(stack.shape) for stack in stacks]


def _unit(x: np.ndarray) -> np.ndarray:
    x = x.reshape(len(x), -1)
    x = x - x.mean(1, keepdims=True)
    return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-20)


def _print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("NECF_TEST_DATA"))
    parser.add_argument("--model", default="default")
    parser.add_argument("--work", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench(args.model, args.work or Path(temporary))
        bench.work.mkdir(parents=True, exist_ok=True)
        sets = photo_sets(args.data, bench.work)
        print(f"AUC / EER in percent, with {args.model}\n")
        _print_table(
            ["Module", *(f"{one.name}, crop {one.crop}, block {one.block}" for one in sets)],
            [[row, *(bench.effect(one, row) for one in sets)] for row in ROWS],
        )
        print("NCC with a camera's private fingerprint: the mean, and in brackets the largest size\n")
        _print_table(
            ["Set", "Split", "Own private", "Own public", "Others' public", "AUC, private against public"],
            [[one.name, split, *bench.leakage(one, split)] for one in sets for split in ("pairs", "rows")],
        )


if __name__ == "__main__":
    main()
