"""Photo files of awkward kinds, written with other libraries than the reader's own writer."""

import io
import struct

import numpy as np
import tifffile
from PIL import Image

import necf_jax


def read_photo(source, **settings):
    return necf_jax.Extractor("wavelet", **settings).read(source)


def sensor_values(bits, shape=(48, 64), seed=0):
    """Noise over the whole range of a sensor of this depth."""
    return np.random.default_rng(seed).integers(0, 2**bits, shape).astype(np.uint16)


def colour_values(shape=(48, 64), seed=0):
    return np.random.default_rng(seed).integers(0, 256, (*shape, 3)).astype(np.uint8)


def save_dng(
    path,
    pixels,
    *,
    cfa="RGGB",
    black=(0,),
    white=4095,
    area=None,
    tags=(),
    preview=False,
    dng_version=(1, 4, 0, 0),
    byteorder=None,
    **options,
):
    """A DNG as cameras write it. `cfa` has a letter for each cell of a square mosaic; None means linear."""
    side = {4: 2, 16: 4}.get(len(black), 1)
    version = [(50706, "B", 4, dng_version), (271, "s", 0, "Maker"), (272, "s", 0, "Model")]
    extra = [(50713, "H", 2, (side, side)), (50714, "I", len(black), black), *tags]
    if white is not None:
        extra.append((50717, "I", 1, white))
    if cfa:
        repeat = round(len(cfa) ** 0.5)
        extra += [(33421, "H", 2, (repeat, repeat)), (33422, "B", len(cfa), ["RGB".index(c) for c in cfa])]
    if area:
        extra.append((50829, "I", 4, area))
    with tifffile.TiffWriter(path, byteorder=byteorder) as tiff:
        if preview:
            tiff.write(colour_values((24, 32)), subfiletype=1, subifds=1, extratags=version, metadata=None)
        tiff.write(
            pixels,
            photometric="cfa" if cfa else "linear_raw",
            planarconfig=None if cfa else "contig",
            extratags=extra if preview else extra + version,
            subfiletype=0,
            metadata=None,
            **options,
        )
    return path


def jpeg_bytes(pixels, **options):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", **{"quality": 95} | options)
    return file.getvalue()


def fits_bytes(values, **cards):
    """Unsigned 16-bit values, (height, width) or (planes, height, width)."""
    axes = {f"NAXIS{n}": side for n, side in enumerate(values.shape[::-1], 1)}
    cards = {"SIMPLE": "T", "BITPIX": 16, "NAXIS": values.ndim, **axes, "BZERO": 32768, **cards}
    header = "".join(f"{key:8}= {value:>20} / a remark".ljust(80) for key, value in cards.items()) + "END"
    data = (values.astype(int) - 32768).astype(">i2").tobytes()
    return header.ljust(2880).encode() + data + bytes(-len(data) % 2880)


def opcode_list(stage, *steps):
    """The tag OpcodeList1, 2 or 3. Each step is its number, its flags and its parameters."""
    data = struct.pack(">I", len(steps)) + b"".join(
        struct.pack(">4I", number, 0x01030000, flags, len(parameters)) + parameters
        for number, flags, parameters in steps
    )
    return {1: 51008, 2: 51009, 3: 51022}[stage], 7, len(data), data


def on_area(numbers, dtype, area=(0, 0, 48, 64), pitch=(1, 1), count=None):
    """The parameters of an opcode that maps, shifts or scales a rectangle."""
    count = len(numbers) if count is None else count
    return struct.pack(">9I", *area, 0, 1, *pitch, count) + np.array(numbers, dtype).tobytes()
