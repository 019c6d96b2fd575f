"""AVIF, JPEG XL and FITS, and TIFF files that hold more than they seem to."""

import io

import imagecodecs
import numpy as np
import pytest
import tifffile
from photo_files import colour_values, fits_bytes, jpeg_bytes, read_photo, sensor_values
from PIL import Image

from necf_jax import InputError


@pytest.mark.parametrize("bits", [8, 10, 12])
def test_avif_keeps_its_depth(bits):
    values = sensor_values(bits, (48, 64, 3)).astype(np.uint8 if bits == 8 else np.uint16)
    photo = read_photo(imagecodecs.avif_encode(values, level=100, bitspersample=bits, speed=10))
    np.testing.assert_array_equal(photo.pixels, values)
    assert (photo.white, photo.kind) == (2**bits - 1, "processed")


def test_avif_is_not_turned_and_its_time_is_read():
    exif, file = Image.Exif(), io.BytesIO()
    exif[274], exif[0x8769] = 6, {0x9003: "1970:01:02 00:00:01", 0x9291: "25"}
    Image.fromarray(colour_values()).save(file, "AVIF", exif=exif, speed=10)
    photo = read_photo(file.getvalue())
    assert (photo.full_shape, photo.traits.taken) == ((48, 64), 86401.25)


@pytest.mark.parametrize("container", [False, True])
@pytest.mark.parametrize("shape", [(48, 64, 3), (33, 600, 3), (40, 40), (45, 80, 4), (300, 9)])
def test_jpeg_xl(shape, container):
    values = sensor_values(16, shape)
    photo = read_photo(imagecodecs.jpegxl_encode(values, lossless=True, effort=1, usecontainer=container))
    np.testing.assert_array_equal(photo.pixels, values if values.ndim == 2 else values[..., :3])


def test_jpeg_xl_of_12_bits_spans_the_range():
    values = sensor_values(12, (48, 64, 3))
    photo = read_photo(imagecodecs.jpegxl_encode(values, lossless=True, effort=1, bitspersample=12))
    np.testing.assert_allclose(photo.normalised(), values / 4095, atol=1e-4)


def test_a_jpeg_repacked_as_jpeg_xl_is_the_same_photo():
    data = jpeg_bytes(colour_values())
    assert read_photo(imagecodecs.jpegxl_encode_jpeg(data)).digest == read_photo(data).digest


@pytest.mark.parametrize("encode", [imagecodecs.avif_encode, imagecodecs.jpegxl_encode])
def test_animations_and_cut_files_are_refused(encode):
    with pytest.raises(InputError, match="several frames"):
        read_photo(encode(np.stack([colour_values(), colour_values(seed=1)])))
    with pytest.raises(InputError, match="truncated"):
        read_photo(encode(colour_values())[:-200])


def test_a_png_without_its_end_chunk():
    data = imagecodecs.png_encode(sensor_values(12))
    np.testing.assert_array_equal(read_photo(data[:-12]).pixels, sensor_values(12))


def test_fits_with_a_mosaic_and_either_row_order():
    values = sensor_values(16)
    photo = read_photo(
        fits_bytes(values, BAYERPAT="'RGGB    '", XBAYROFF=1, **{"DATE-OBS": "'1970-01-01T00:01:00.5'"})
    )
    assert (photo.kind, photo.cfa, photo.traits.taken) == ("raw", "GRBG", 60.5)
    np.testing.assert_array_equal(photo.pixels, values)
    np.testing.assert_array_equal(read_photo(fits_bytes(values[::-1], ROWORDER="'BOTTOM-UP'")).pixels, values)


def test_fits_with_planes():
    planes = sensor_values(16, (4, 48, 64))
    np.testing.assert_array_equal(read_photo(fits_bytes(planes[:3])).pixels, np.dstack(planes[:3]))
    with pytest.raises(InputError, match="stack of 4"):
        read_photo(fits_bytes(planes))
    with pytest.raises(InputError, match="truncated"):
        read_photo(fits_bytes(planes[0])[:5000])


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "truncate": True, "metadata": {"axes": "CYX"}},
        {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
        {"truncate": True, "photometric": "minisblack"},
        {"ome": True, "photometric": "minisblack"},
        {"photometric": "minisblack", "planarconfig": "separate"},
    ],
)
@pytest.mark.parametrize("count", [2, 6])
def test_a_tiff_of_several_channels_is_never_read_as_its_first(tmp_path, options, count):
    tifffile.imwrite(tmp_path / "a.tif", sensor_values(12, (count, 48, 64)), **options)
    with pytest.raises(InputError, match=r"channels|bands"):
        read_photo(tmp_path / "a.tif")


@pytest.mark.parametrize("shape", [(48, 64), (48, 64, 3)])
def test_one_imagej_image_is_read(tmp_path, shape):
    values = sensor_values(8, shape).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", values, imagej=True)
    np.testing.assert_array_equal(read_photo(tmp_path / "a.tif").pixels, values)


def test_a_fourth_band_that_passes_for_alpha_is_named(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "a.tif", sensor_values(12, (48, 64, 4)), photometric="rgb")
    read_photo(tmp_path / "a.tif")
    assert "alpha channel looks like a band" in caplog.text
