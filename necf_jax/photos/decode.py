"""Reading a photo of any format. The content decides the decoder, and each is imported when first needed."""

import stat
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from necf_jax.errors import InputError, printable
from necf_jax.log import get_logger
from necf_jax.photos.entries import RAW_SUFFIXES, Origin, PhotoInMemory, PhotoLike, origin_of
from necf_jax.photos.formats import bitmap, isobmff
from necf_jax.photos.formats.frame import Frame, to_photo
from necf_jax.photos.photo import Photo, as_photonecf, central_crop, check_size
from necf_jax.photos.tags import read_tags
from necf_jax.photos.traits import Traits
from necf_jax.storage.arrays import npy_layout, read_npy
from necf_jax.storage.gcs import BucketError
from necf_jax.storage.paths import downloaded

logger = get_logger(__name__)

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
CR2_MARK = b"CR\x02"
MOST_FAULTS_SHOWN = 10
WORK_KEPT = "Any work done so far is kept."
T = TypeVar("T")


def read_photo(source: PhotoLike, *, crop: int | None = None, preset: str | None = None) -> Photo:
    """Decode a photo, or its central `crop`×`crop` pixels. Safe to call from several threads.

    `preset="photonecf"` reads it as the paper's authors do, with a crop of 2048 unless one is given.
    Any fault of the file is an `InputError`.
    """
    if preset not in (None, "photonecf"):
        raise InputError(f"There is no preset {preset!r}. Use 'photonecf', or none.")
    file = path = origin_of(source)
    try:
        if isinstance(path, PhotoInMemory):  # A data set's row is fetched once, and not kept with the photo.
            file = PhotoInMemory(path.name, path.content, path.suffix)
        if isinstance(file, PhotoInMemory) and isinstance(pixels := file.content, np.ndarray):
            frame = _decode_array(path, pixels.shape, lambda: pixels)
        else:
            file, start = _open_photo(file)
            frame = _decode(file, start)
        check_size(path, *frame.pixels.shape[:2])
        photo = to_photo(path, frame)
        traits = Traits.of(photo.pixels, is_raw=photo.kind == "raw", taken=read_tags(file).taken)
    except (InputError, ImportError):
        raise
    except MemoryError as error:
        raise InputError(
            f"{path}: too large for the free memory, or damaged. Crop or copy it again."
        ) from error
    except NotImplementedError as error:
        raise InputError(
            f"{path}: is stored in a way that is not supported ({error}). Save it uncompressed."
        ) from error
    except Exception as error:  # The codecs report a broken file by many unrelated types.
        raise InputError(
            f"{path}: truncated or damaged ({str(error).strip() or type(error).__name__}). "
            "Copy it from its source again."
        ) from error
    photo = replace(photo, traits=traits)
    if preset:
        return as_photonecf(photo, frame.with_margins, crop)
    if crop is not None:
        return central_crop(photo, crop)
    return replace(photo, pixels=np.ascontiguousarray(photo.pixels))


def photo_or_fault(source: T, read: Callable[[T], Photo] = read_photo) -> Photo | str:
    """The decoded photo, or the error message, so that one bad photo does not stop work on the others."""
    try:
        return read(source)
    except BucketError:  # Skipping photos for a lost connection would change the result unnoticed.
        raise
    except InputError as error:
        return str(error)


def raise_or_skip(faults: Iterable[str], outcome: str, *, skip_bad: bool, any_good: bool = True) -> None:
    """Raise the collected messages as one error with `outcome`. With `skip_bad` and a good photo, warn."""
    faults = list(faults)
    if skip_bad and any_good:
        for fault in faults:
            logger.warning("skipped %s", fault)
    elif faults:
        lines = list(map(printable, faults[:MOST_FAULTS_SHOWN]))
        if len(faults) > len(lines):
            lines.append(f"…and {len(faults) - len(lines)} more cannot be used.")
        advice = " Mend that, or pass `skip_bad=True` to go on without." if any_good else ""
        raise InputError("\n".join([*lines, outcome + advice]))


def _open_photo(path: Origin) -> tuple[Origin, bytes]:
    """A path that the decoders may open as often as they like, and the file's first bytes."""
    try:
        if not isinstance(path, PhotoInMemory):
            path = downloaded(path)
            if not (stat.S_ISREG(mode := path.stat().st_mode) or stat.S_ISDIR(mode)):  # A pipe would block.
                raise InputError(f"{path}: is not a file. Name a photo.")
        with path.open("rb") as file:
            start = file.read(64)
    except IsADirectoryError as error:
        raise InputError(f"{path}: is a folder. Name a photo.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from error
    if not start:
        raise InputError(f"{path}: the file is empty. Copy it from its source again.")
    return path, start


def _content(path: Origin) -> bytes:
    with path.open("rb") as file:
        return file.read()


def _decode(path: Origin, start: bytes) -> Frame:
    if start.startswith(b"\xff\xd8\xff"):
        from necf_jax.photos.formats.jpeg import decode_jpeg

        return decode_jpeg(path, _content(path))
    if start.startswith(b"\x89PNG\r\n\x1a\n"):
        return bitmap.decode_png(path, _content(path))
    if start.startswith(b"\x93NUMPY"):
        return _decode_array(path, npy_layout(path)[0], lambda: read_npy(path))
    if start.startswith(TIFF_MARKS):
        return _decode_tiff_family(path, start)
    if isobmff.is_avif(start):
        return isobmff.decode_avif(path, _content(path))
    if isobmff.is_heic(start):
        return isobmff.decode_heic(path, _content(path))
    if start.startswith(bitmap.FITS_MARK):
        return bitmap.decode_fits(path, _content(path))
    if start.startswith(b"RIFF") and start[8:12] == b"WEBP":
        return bitmap.decode_with_pillow(path, "WebP")
    if path.suffix.lower() in RAW_SUFFIXES and not _is_text(start):
        return _decode_raw(path)
    if start.startswith((isobmff.JXL_STREAM, isobmff.JXL_BOXES)):
        return isobmff.decode_jxl(path, _content(path))
    if start.startswith(b"BM"):
        return bitmap.decode_with_pillow(path, "Bmp")
    if start[:2] in (b"P2", b"P3", b"P5", b"P6") and start[2:3] in b" \t\r\n#":
        return bitmap.decode_pnm(path, _content(path))
    if _is_nameless_raw(path):
        return _decode_raw(path)
    if _is_text(start):
        raise InputError(
            f"{path}: holds text, not a photo (it begins {start[:24].decode()!r}). "
            "Fetch the photo itself, or leave this file out."
        )
    raise InputError(
        f"{path}: not a photo in a known format. RAW, DNG, TIFF, PNG, JPEG, JPEG XL, HEIC, AVIF, WebP, FITS, "
        "BMP, PGM and .npy are read, and others are not supported. Convert it to PNG or TIFF without "
        "resizing, or leave it out."
    )


def _is_text(start: bytes) -> bool:
    return all(32 <= byte < 127 or byte in b"\t\r\n" for byte in start)


def _decode_raw(path: Origin) -> Frame:
    from necf_jax.photos.formats.raw import decode_raw

    return decode_raw(path)


def _is_nameless_raw(path: Origin, preview_pixels: Callable[[], int] = lambda: 0) -> bool:
    """Bytes have no suffix to mark them as RAW. They are if LibRaw finds more pixels than a preview has."""
    if not isinstance(path, PhotoInMemory) or path.suffix:
        return False
    from necf_jax.photos.formats.raw import readout_pixels

    return readout_pixels(path) > preview_pixels()


def _decode_tiff_family(path: Origin, start: bytes) -> Frame:
    """TIFF, DNG and the many RAW formats built on TIFF, whose first image is only a preview."""
    import tifffile

    from necf_jax.photos.formats import tiff

    named_raw = path.suffix.lower() in RAW_SUFFIXES - {".dng"}
    with path.open("rb") as handle:
        try:
            file = tifffile.TiffFile(handle)
            page = tiff.sensor_page(file)
            mended = None if named_raw and not file.is_dng else tiff.without_stray_tile_sizes(file)
        except Exception:
            if named_raw or _is_nameless_raw(path):  # Makers bend TIFF's rules, and LibRaw knows how.
                return _decode_raw(path)
            raise
        if mended:
            return _decode_tiff_family(PhotoInMemory(str(path), mended, path.suffix), start)
        if not (named_raw or file.is_dng):
            marked = page is not None or start[8:11] == CR2_MARK
            named_raw = _is_nameless_raw(path, lambda: 0 if marked else tiff.largest_area(file))
        if page is None:
            return _decode_raw(path) if named_raw else tiff.decode_tiff(path, file)
        if not file.is_dng and (named_raw or page.is_subifd):
            tiff.check_makers_page(path, page)
            return _decode_raw(path)
        from necf_jax.photos.formats.dng import decode_dng

        return decode_dng(path, page)


def _decode_array(path: Origin, shape: tuple[int, ...], read: Callable[[], np.ndarray]) -> Frame:
    """An array and a `.npy` file of it give the same photo. The shape is checked before a file is read."""
    channels_first = len(shape) == 3 and shape[0] <= 4 < shape[2]
    size = (*shape[1:], shape[0]) if channels_first else shape
    if len(size) < 2 or size[2:] not in ((), (1,), (3,), (4,)):
        raise InputError(
            f"{path}: an array of shape {shape} is not one photo. Give (height, width) or "
            "(height, width, 3), and several as a list or as files of their own."
        )
    check_size(path, *size[:2])
    pixels = np.moveaxis(read(), 0, -1) if channels_first else read()
    if size[2:] == (4,) and np.ptp(pixels[..., 3]):
        raise InputError(
            f"{path}: its fourth channel varies, so it may be a packed mosaic and not RGBA. "
            "Save the mosaic as (height, width), or colour as (height, width, 3)."
        )
    return Frame(bitmap.without_alpha(pixels))
