"""The shipped models against the wavelet filter, the authors' weights and Noiseprint, one photo against one.

python -m benchmarks.accuracy [DATA] [--model M ...] [--set NAME ...]

DATA, by default $NECF_TEST_DATA, holds raw/, jpeg/, formats/, photonecf/ and noiseprint/; without it only
the simulated sets run. Whole crops leave few errors, so fingerprints are cut into tiles and every pair of
photos is compared at every tile. Left out are pairs of two flat fields, of one burst, and of one capture of a
rig.
"""

import argparse
import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from necf_jax import Extractor, Photo, simulate
from necf_jax.extraction.programs import grey
from necf_jax.metrics import roc
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Entry
from necf_jax.photos.listing import list_photos
from necf_jax.photos.photo import PHASES, take_phase

SETS = ("raw", "jpeg", "simulated-bayer", "simulated-jpeg", "implant")
BAYER_FILES = ("bayer_12bit_lossless_gbrg.dng", "bayer_14bit_masked_margins.dng")
PEERS = ("photonecf/model.pth", "noiseprint/model_qf101.pth")
BY_COLOUR = "wavelet, colour by colour"
IMPLANT_STRENGTH = 0.01
COLUMNS = (
    "Set", "Model", "AUC", "EER", "EER, busiest quarter", "EER, same-model impostors",
    "Impostor mean: same model / other", "EER, no post-processing",
)  # fmt: skip


@dataclass(frozen=True)
class PhotoSet:
    name: str
    entries: Sequence[Entry]
    photos: Sequence[Photo]
    tile: int


def real_set(folder: Path, tile: int, label: Callable[[Entry], Entry]) -> PhotoSet:
    entries = [label(entry) for entry in list_photos(folder)]
    return PhotoSet(folder.name, entries, [read_photo(entry.path, crop=512) for entry in entries], tile)


def rig_labels(entry: Entry) -> Entry:
    """All the sensors are of one model, and files of one name may show one scene."""
    return replace(entry, camera_model="RedEdge", burst=entry.path.stem)


def camera_labels(entry: Entry) -> Entry:
    """Nikon_D70_0 and Nikon_D70_1 are of one model."""
    stem, _, last = str(entry.camera).rpartition("_")
    return replace(entry, camera_model=stem if last.isdecimal() else entry.camera)


def simulated_set(name: str, format: str, photos: int, size: int) -> PhotoSet:
    with tempfile.TemporaryDirectory() as folder:
        manifest = simulate(
            folder,
            cameras=15,
            camera_models=5,
            photos=photos,
            burst=3,
            size=size,
            sensor="bayer",
            format=format,
        )
        entries = list_photos(manifest)
        return PhotoSet(name, entries, [read_photo(entry.path) for entry in entries], size)


def open_set(name: str, data: Path) -> PhotoSet:
    if name == "raw":
        return real_set(data / name, 64, rig_labels)
    if name == "jpeg":
        return real_set(data / name, 256, camera_labels)
    return (
        simulated_set(name, "dng", 111, 128)
        if name == "simulated-bayer"
        else simulated_set(name, "jpeg", 24, 256)
    )


def tiled(images: Sequence[np.ndarray], tile: int) -> np.ndarray:
    """(tiles, photos, pixels)."""
    stack = np.stack(images)
    count, side = len(stack), stack.shape[1] // tile
    return stack.reshape(count, side, tile, side, tile).transpose(1, 3, 0, 2, 4).reshape(side**2, count, -1)


def unit(vectors: np.ndarray) -> np.ndarray:
    centred = vectors - vectors.mean(-1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=-1, keepdims=True) + 1e-20)


def busyness(photo: Photo) -> np.ndarray:
    """The change in brightness over two pixels, which a mosaic does not affect, as a share of it."""
    logs = np.log(np.maximum(grey(photo), 0) + 0.02)
    return np.abs(logs - np.roll(logs, 2, 0)) + np.abs(logs - np.roll(logs, 2, 1))


class Pairs:
    """The compared pairs of a set. Each mask is (tiles, pairs)."""

    def __init__(self, photos: PhotoSet) -> None:
        def column(field: str) -> np.ndarray:
            values = [str(getattr(entry, field) or entry.path) for entry in photos.entries]
            return np.unique(values, return_inverse=True)[1]

        flat, burst = np.array([entry.flat for entry in photos.entries]), column("burst")
        a, b = np.triu_indices(len(flat), 1)
        kept = ~(flat[a] & flat[b]) & (burst[a] != burst[b])
        self.a, self.b, self.tile = a[kept], b[kept], photos.tile
        busy = tiled([busyness(photo) for photo in photos.photos], self.tile).mean(-1)
        busier = np.maximum(busy[:, self.a], busy[:, self.b])
        self.busy = busier >= np.quantile(busier, 0.75)
        self.genuine, self.same_model = (
            np.broadcast_to(labels[self.a] == labels[self.b], busier.shape)
            for labels in (column("camera"), column("camera_model"))
        )

    def scores(self, fingerprints: Sequence[np.ndarray]) -> np.ndarray:
        """NCC times the tile's side, which has deviation 1 between white noises."""
        tiles = unit(tiled(fingerprints, self.tile))
        return self.tile * (tiles @ tiles.swapaxes(1, 2))[:, self.a, self.b]

    def eer(self, scores: np.ndarray, among: np.ndarray | bool = True) -> str:
        return f"{100 * roc(scores, self.genuine, among).eer:.1f}"


def residuals_of(photos: Sequence[Photo], model: str) -> tuple[Extractor, list[np.ndarray]]:
    """The wavelet filter takes a mosaic for detail, so it is also tried on each colour's pixels apart."""
    if model != BY_COLOUR:
        extractor = Extractor(model)
        return extractor, [residual for _, residual in extractor.residuals(photos)]
    residuals = [np.empty(photo.pixels.shape, np.float32) for photo in photos]
    for row, column in PHASES:
        extractor, found = residuals_of([take_phase(photo, row, column) for photo in photos], "wavelet")
        for residual, plane in zip(residuals, found, strict=True):
            residual[row::2, column::2] = plane
    return extractor, residuals


def accuracy(photos: PhotoSet, pairs: Pairs, model: str) -> list[str]:
    extractor, residuals = residuals_of(photos.photos, model)
    scores = pairs.scores([extractor.finish(residual) for residual in residuals])
    auc = roc(scores, pairs.genuine).auc
    impostors = scores[pairs.same_model & ~pairs.genuine], scores[~pairs.same_model]
    means = " / ".join(f"{group.mean():.2f}" if group.size else "–" for group in impostors)
    eers = [pairs.eer(scores), pairs.eer(scores, pairs.busy), pairs.eer(scores, pairs.same_model)]
    return [f"{100 * auc:.2f}", *eers, means, pairs.eer(pairs.scores(residuals))]


def least_bfloat16_ncc(photos: PhotoSet, model: str) -> float:
    """Over a dozen photos spread through the set."""
    some = [[photo] for photo in photos.photos[:: len(photos.photos) // 12]]
    exact, rounded = (
        unit(np.stack([found.ravel() for _, found in Extractor(model, precision=p).fingerprints(some)]))
        for p in ("float32", "bfloat16")
    )
    return float((exact * rounded).sum(-1).min())


def implant_ncc(path: Path, model: str) -> float:
    """How well a known K is found again after it is multiplied into a real Bayer photo."""
    photo = read_photo(path, crop=512)
    k = IMPLANT_STRENGTH * np.random.default_rng(0).standard_normal(photo.pixels.shape, np.float32)
    light = photo.normalised()
    marked = np.where(light < 0.98, light * (1 + k), light)
    marked_photo = replace(photo, pixels=marked, black=0 * photo.black, white=1.0)
    extractor, (residual,) = residuals_of([marked_photo], model)
    return float(unit(extractor.finish(residual).ravel()) @ unit(k.ravel()))


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", nargs="?", default=os.environ.get("NECF_TEST_DATA"), metavar="DATA")
    parser.add_argument("--model", action="append", metavar="M")
    parser.add_argument("--set", action="append", choices=SETS)
    args = parser.parse_args()
    data = Path(args.data or "")
    models = args.model or ["default", "wavelet", *(str(data / name) for name in PEERS if args.data)]
    on_mosaics = [*models, BY_COLOUR] if "wavelet" in models else models
    names = args.set or [name for name in SETS if args.data or name.startswith("simulated")]

    print_row(*COLUMNS)
    print_row(*["---"] * len(COLUMNS))
    notes = []
    for photos in (open_set(name, data) for name in names if name != "implant"):
        pairs = Pairs(photos)
        for model in on_mosaics if photos.photos[0].cfa else models:
            print_row(photos.name, Path(model).name, *accuracy(photos, pairs, model))
        if "default" in models:
            least = least_bfloat16_ncc(photos, "default")
            notes.append(f"{photos.name}, default: bfloat16 against float32, least NCC {least:.5f}")
    for file in BAYER_FILES if "implant" in names else ():
        found = (
            f"{Path(model).name} {implant_ncc(data / 'formats' / file, model):.3f}" for model in on_mosaics
        )
        notes.append(f"{file}, NCC to an implanted K: {', '.join(found)}")
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
