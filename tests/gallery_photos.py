"""Photos from made-up monochrome sensors, by a model simple enough to need no checking."""

import numpy as np
import tifffile
from scipy import ndimage

SIDE = 128


def pattern(sensor, shape=(SIDE, SIDE)):
    return np.random.default_rng([1, sensor]).standard_normal(shape)


def capture(sensor, shot, shape=(SIDE, SIDE), level=0.5, shared=0.0):
    """12 bits at the top of 16. `shared` is the strength of a pattern that all such sensors have."""
    rng = np.random.default_rng([2, sensor, shot])
    rows, columns = np.indices(shape)
    scene = level * (1 + 0.3 * np.sin(rows / rng.uniform(15, 30) + columns / rng.uniform(15, 30) + shot))
    gain = 1 + 0.01 * pattern(sensor, shape) + shared * pattern(999, shape)
    values = scene * gain + 0.006 * rng.standard_normal(shape)
    return np.rint(4095 * values.clip(0, 1)).astype(np.uint16) << 4


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, pixels)
    return path


def shots(folder, sensor, numbers, **options):
    return [save(folder / f"s{sensor}" / f"{n}.tif", capture(sensor, n, **options)) for n in numbers]


def warped(x, scale=0.0, rotation=0.0, down=0.0, across=0.0):
    """Enlarged and turned clockwise about the centre, then shifted, by SciPy's splines."""
    cos, sin = np.cos(rotation), np.sin(rotation)
    back, middle = np.array([[cos, -sin], [sin, cos]]) / (1 + scale), (np.array(x.shape) - 1) / 2
    return ndimage.affine_transform(
        x * 1.0, back, middle - back @ np.add(middle, (down, across)), mode="mirror"
    )


def phone_photo(sensor, shot, warp=(), strength=1.0, added=0.0, shape=(256, 384)):
    """8 bits, so it counts as processed. `added` is a pattern in grey levels that software puts on top."""
    rng = np.random.default_rng([3, sensor, shot])
    scene = 128 + 15 * np.clip(ndimage.zoom(rng.standard_normal((4, 6)), np.divide(shape, (4, 6))), -3, 3)
    values = scene * (1 + 0.01 * strength * pattern(sensor, shape)) + 2 * rng.standard_normal(shape)
    return np.rint((warped(values, *warp) if warp else values) + added).clip(0, 255).astype(np.uint8)
