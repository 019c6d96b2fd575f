"""Small photos from sensors with a known pattern, and fingerprint folders as other programs write them."""

import csv

import numpy as np
import tifffile
from PIL import Image

SIZE = 64


def pattern(camera, shape=(SIZE, SIZE)):
    return np.random.default_rng([1, camera]).normal(0, 0.02, shape)


def save_photo(path, camera, seed, *, shape=(SIZE, SIZE), light=0.5, noise=0.01):
    rng = np.random.default_rng([2, camera, seed])
    values = light * (1 + pattern(camera, shape)) + rng.normal(0, noise, shape)
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, np.rint(65535 * values.clip(0, 1)).astype(np.uint16))
    return path


def grey_image(camera, seed):
    """Of 8 bits, with a pattern that outlasts resizing and JPEG."""
    noise = np.random.default_rng([3, camera, seed]).normal(0, 0.08, (SIZE, SIZE))
    return Image.fromarray(np.uint8(128 * (1 + 3 * pattern(camera) + noise)))


def save_photos(folder, cameras=3, photos=4, **options):
    """folder/camC/img_P.tif"""
    for camera, photo in np.ndindex(cameras, photos):
        save_photo(folder / f"cam{camera}" / f"img_{photo}.tif", camera, photo, **options)
    return folder


def save_turned_photos(folder, quarters, **options):
    """As `save_photos`, with each photo stored after that many quarter turns."""
    for path, count in zip(sorted(save_photos(folder, **options).glob("*/*")), quarters, strict=True):
        tifffile.imwrite(path, np.rot90(tifffile.imread(path), count))
    return folder


def save_fingerprints(folder, arrays, cameras, **columns):
    folder.mkdir()
    with (folder / "index.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["path", "camera", "fingerprint", *columns])
        for n, array in enumerate(arrays):
            np.save(folder / f"{n}.npy", array)
            writer.writerow(
                [f"photo{n}.dng", cameras[n], f"{n}.npy", *(cells[n] for cells in columns.values())]
            )
    return folder


def noisy_fingerprints(cameras, shape=(16, 24), strength=0.3, seed=0):
    rng = np.random.default_rng(seed)
    patterns = {camera: rng.normal(size=shape) for camera in dict.fromkeys(cameras)}
    return np.array([strength * patterns[camera] + rng.normal(size=shape) for camera in cameras], np.float32)


def read_index(folder):
    with (folder / "index.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def load_arrays(folder):
    return np.array([np.load(folder / row["fingerprint"]) for row in read_index(folder)])


def corrcoef(arrays):
    return np.corrcoef(np.reshape(arrays, (len(arrays), -1)).astype(np.float64))
