"""Photos from made-up monochrome sensors, by a model simple enough to need no checking."""

import numpy as np
import tifffile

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
