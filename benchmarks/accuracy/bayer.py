"""RAW models against the wavelet filter on real Bayer sensors, and those sensors beside simulated ones.

python -m benchmarks.accuracy.bayer FRAMES [--model M ...] [--scenes SCENES]

FRAMES has a folder for each sensor, with linear frames of one size. A sensor's score is the median, over all
pairs of its frames, of their correlation over its deviation at other shifts. The score in brackets leaves out
the surroundings of lasting outliers, such as stars and hot pixels.
"""

import argparse
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import fft, ndimage

from benchmarks.accuracy.models import BY_COLOUR, print_row, residuals_of
from necf_jax import Photo, load_config
from necf_jax.photos.decode import read_photo
from necf_jax.photos.listing import list_photos
from necf_jax.simulator.batches import simulated_batch

TILE, OUTLIER, REACH = 128, 8, 12
DEVIATION = 1.4826  # Of a Gaussian, over its median magnitude.
STATISTICS = (
    "Level, %", "Dimmest colour, % of the brightest", "Noise, % of the level", "Distinct values",
    "Outliers in a million",
)  # fmt: skip


def fingerprints_of(photos: Sequence[Photo], model: str) -> np.ndarray:
    extractor, residuals = residuals_of(photos, model)
    return np.stack([extractor.finish(residual) for residual in residuals])


def z_score(a: np.ndarray, b: np.ndarray) -> float:
    """From two spectra."""
    correlation = fft.irfft2(a * b.conj())
    return float(correlation[0, 0] / correlation[20:-20, 20:-20].std())


def median_score(fingerprints: np.ndarray) -> float:
    return float(np.median([z_score(*pair) for pair in combinations(fft.rfft2(fingerprints), 2)]))


def far_from_outliers(fingerprints: np.ndarray) -> np.ndarray:
    size = np.abs(np.median(fingerprints, 0))
    return ~ndimage.maximum_filter(size > OUTLIER * DEVIATION * np.median(size), 2 * REACH + 1)


def statistics(tile: np.ndarray) -> list[float]:
    """Noise and outliers come from each pixel's difference to the median of its own colour's neighbours."""
    planes = np.stack([tile[row::2, column::2] for row, column in np.ndindex(2, 2)])
    levels, rest = planes.mean((1, 2)).clip(1e-5), planes - ndimage.median_filter(planes, (1, 3, 3))
    size = np.abs(rest) / (np.sqrt(np.pi / 2) * np.abs(rest).mean((1, 2), keepdims=True) + 1e-9)
    level = levels.mean()
    shares = level, levels.min() / levels.max(), np.sqrt(np.pi / 2) * np.abs(rest).mean() / level
    return [*(100 * share for share in shares), len(np.unique(tile)), 1e6 * np.mean(size > 2 * OUTLIER)]


def real_tiles(photos: Sequence[Photo]) -> Iterator[np.ndarray]:
    for light in map(Photo.normalised, photos):
        for top, left in TILE * np.argwhere(np.ones(np.array(light.shape) // TILE)):
            yield light[top : top + TILE, left : left + TILE]


def print_statistics(name: str, tiles: Iterator[np.ndarray] | np.ndarray) -> None:
    """The range of nine tiles in ten, and the mean of the outliers."""
    found = np.array([statistics(tile) for tile in tiles])
    ranges = np.quantile(found[:, :-1], (0.05, 0.95), axis=0).T
    cells = ("–".join(f"{float(f'{x:.2g}'):g}" for x in pair) for pair in ranges)
    print_row(name, *cells, f"{found[:, -1].mean():.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("frames")
    parser.add_argument("--model", action="append", metavar="M")
    parser.add_argument("--scenes", default="")
    args = parser.parse_args()
    models, sensors = [*(args.model or ["default", "default-v2"]), BY_COLOUR], dict[str, list[Photo]]()
    for entry in list_photos(args.frames):
        sensors.setdefault(str(entry.camera), []).append(read_photo(entry.path))

    print_row("Sensor", "Frames", *models)
    spectra = {}
    for name, photos in sensors.items():
        found = [fingerprints_of(photos, model) for model in models]
        kept, spectra[name] = far_from_outliers(found[-1]), fft.rfft2(found)
        scores = (f"{median_score(each):.1f} ({median_score(kept * each):.1f})" for each in found)
        print_row(name, str(len(photos)), *scores)
    impostors = {
        names: [max(map(z_score, a, b)) for a, b in zip(*map(spectra.get, names), strict=True)]
        for names in combinations(sensors, 2)
    }
    closest = max(impostors, key=lambda names: max(impostors[names]))
    print_row(" against ".join(closest), "", *(f"{z:.1f}" for z in impostors.pop(closest)))
    print_row(
        "Any other two sensors",
        "",
        *(f"{z:.1f}" for z in np.max([*impostors.values(), [0] * len(models)], 0)),
    )

    print()
    print_row(f"Tiles of {TILE}×{TILE}", *STATISTICS)
    for name, photos in sensors.items():
        print_statistics(name, real_tiles(photos))
    for flaws in (False, True):
        simulation = load_config("shipped_raw:v3").simulation
        simulation.update(flaws=flaws, mono_share=0.0, scenes=args.scenes, sensors_per_model=1)
        images = simulated_batch(simulation, 0, 0, 0, 1000)["image"][..., 0]
        print_statistics(f"Simulated, {'with' if flaws else 'without'} `flaws`", images)


if __name__ == "__main__":
    main()
