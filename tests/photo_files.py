"""Photo files of awkward kinds, written with other libraries than the reader's own writer."""

import numpy as np
import tifffile


def sensor_values(bits, shape=(48, 64), seed=0):
    """Noise over the whole range of a sensor of this depth."""
    return np.random.default_rng(seed).integers(0, 2**bits, shape).astype(np.uint16)


def colour_values(shape=(48, 64), seed=0):
    return np.random.default_rng(seed).integers(0, 256, (*shape, 3)).astype(np.uint8)


def save_dng(
    path, pixels, *, cfa="RGGB", black=(0,), white=4095, area=None, tags=(), preview=False, **options
):
    """A DNG as cameras write it. `cfa` has a letter for each cell of a square mosaic; None means linear."""
    side = 2 if len(black) == 4 else 1
    version = [(50706, "B", 4, (1, 4, 0, 0)), (271, "s", 0, "Maker"), (272, "s", 0, "Model")]
    extra = [(50713, "H", 2, (side, side)), (50714, "I", len(black), black), *tags]
    if white is not None:
        extra.append((50717, "I", 1, white))
    if cfa:
        repeat = round(len(cfa) ** 0.5)
        extra += [(33421, "H", 2, (repeat, repeat)), (33422, "B", len(cfa), ["RGB".index(c) for c in cfa])]
    if area:
        extra.append((50829, "I", 4, area))
    with tifffile.TiffWriter(path) as tiff:
        if preview:
            tiff.write(colour_values((24, 32)), subfiletype=1, subifds=1, extratags=version, metadata=None)
        tiff.write(
            pixels,
            photometric="cfa" if cfa else "linear_raw",
            extratags=extra if preview else extra + version,
            subfiletype=0,
            metadata=None,
            **options,
        )
    return path
