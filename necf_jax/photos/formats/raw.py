"""Camera RAW files through LibRaw, at full bit depth."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import rawpy

from necf_jax.errors import InputError
from necf_jax.photos.entries import Origin
from necf_jax.photos.formats.frame import Frame, log_once
from necf_jax.photos.photo import check_size


def decode_raw(path: Origin) -> Frame:
    """Any RAW file, with the geometry and levels that LibRaw finds."""
    with unpacked(path) as raw:
        pattern, levels = raw.raw_pattern, np.array(raw.black_level_per_channel, np.float32)
        if pattern is None:
            black = np.broadcast_to(levels[:3], (2, 2, 3))
            return demosaiced(path, raw.raw_image_visible[..., :3].copy(), black, raw.white_level)
        sizes, whole = raw.sizes, raw.raw_image.copy()
        top, left = sizes.top_margin, sizes.left_margin
        visible = whole[top : top + sizes.height, left : left + sizes.width]
        if len(pattern) > 2 or visible.shape != (sizes.height, sizes.width):
            return _developed(path, raw, whole)
        if raw.num_colors == 1:
            return Frame(visible, np.full((2, 2), levels[0]), raw.white_level, "raw", None, whole)
        cell = np.array([[raw.raw_color(top + row, left + column) for column in (0, 1)] for row in (0, 1)])
        cfa = "".join(chr(raw.color_desc[colour]) for colour in cell.ravel())
        return Frame(visible, levels[cell], raw.white_level, "raw", cfa, whole)


def _open(raw: rawpy.RawPy, path: Origin) -> None:
    """LibRaw takes UTF-8 names only, which a file system need not have, and prints them as they are."""
    if isinstance(path, Path) and str(path).isascii() and str(path).isprintable():
        raw.open_file(str(path))
    else:
        with path.open("rb") as file:
            raw.open_buffer(file)


@contextmanager
def unpacked(path: Origin) -> Iterator[rawpy.RawPy]:
    """The decoded file. Its arrays are views that die with the block."""
    try:
        with rawpy.RawPy() as raw:
            _open(raw, path)
            check_size(path, raw.sizes.raw_height, raw.sizes.raw_width)
            raw.unpack()
            yield raw
    except rawpy.LibRawFileUnsupportedError as error:
        raise InputError(
            f"{path}: not a RAW file that LibRaw knows, or cut short. Copy it from the camera again, "
            "or convert it to DNG."
        ) from error
    except rawpy.LibRawError as error:
        cause = error.args[0].decode() if isinstance(error.args[0], bytes) else error.args[0]
        raise InputError(
            f"{path}: truncated or damaged RAW file ({cause}). Copy it from the camera again."
        ) from error


def demosaiced(path: Origin, pixels: np.ndarray, black: np.ndarray, white: float) -> Frame:
    """A RAW file with three colours at each pixel. `black` is (2, 2, 3)."""
    log_once(path.parent, "reading RAW files that are already demosaiced (linear DNG, ProRAW) as processed")
    common = black.mean(-1)
    if np.ptp(black, axis=-1).any():
        pixels = pixels - (black.mean((0, 1)) - common.mean()).astype(np.float32)
    return Frame(pixels, common, white, "processed")


def _developed(path: Origin, raw: rawpy.RawPy, whole: np.ndarray) -> Frame:
    """The extractors expect a 2×2 cell. Any other mosaic would pass into the residual as a shared pattern."""
    log_once(
        path.parent, "demosaicing RAW files without a 2×2 mosaic (X-Trans) and reading them as processed"
    )
    pixels = raw.postprocess(
        demosaic_algorithm=rawpy.DemosaicAlgorithm.LINEAR,
        output_color=rawpy.ColorSpace.raw,
        output_bps=16,
        user_flip=0,
        user_wb=[1.0, 1.0, 1.0, 1.0],
        no_auto_bright=True,
        adjust_maximum_thr=0.0,
    )
    return Frame(pixels[..., :3], white=65535, kind="processed", with_margins=whole)


def readout_pixels(path: Origin) -> int:
    """How many pixels of sensor data LibRaw finds in the file, without decoding them. 0 if it finds none."""
    with suppress(rawpy.LibRawError), rawpy.RawPy() as raw:
        _open(raw, path)
        return int(raw.sizes.raw_height) * int(raw.sizes.raw_width)
    return 0
