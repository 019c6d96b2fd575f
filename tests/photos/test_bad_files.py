import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from photo_files import colour_values, read_photo, save_dng, sensor_values
from PIL import Image

from necf_jax import InputError

NAMES = ("a.dng", "a.tif", "a.png", "a.jpg", "progressive.jpg", "a.npy", "a.pgm", "a.webp", "a.bmp")


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    folder, values, image = (
        tmp_path_factory.mktemp("good"),
        sensor_values(12),
        Image.fromarray(colour_values()),
    )
    save_dng(folder / "a.dng", values, preview=True)
    tifffile.imwrite(folder / "a.tif", values, compression="zlib")
    (folder / "a.png").write_bytes(imagecodecs.png_encode(values))
    np.save(folder / "a.npy", values)
    Image.fromarray(values).save(folder / "a.pgm")
    for name in ("a.jpg", "progressive.jpg", "a.webp", "a.bmp"):
        image.save(folder / name, progressive=name.startswith("progressive"))
    return folder


@pytest.mark.parametrize("name", NAMES)
def test_a_file_cut_anywhere_is_refused(good, tmp_path, name):
    data = (good / name).read_bytes()
    for length in np.unique(np.geomspace(1, len(data) - 20, 30).astype(int)):
        (tmp_path / name).write_bytes(data[:length])
        with pytest.raises(InputError, match=name):
            read_photo(tmp_path / name)


@pytest.mark.parametrize("name", NAMES)
@given(changes=st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), min_size=1, max_size=4))
def test_a_damaged_header_gives_a_photo_or_a_named_refusal(good, name, changes):
    data, path = bytearray((good / name).read_bytes()), good / f"damaged_{name}"
    for position, value in changes:
        data[position] = value
    path.write_bytes(data)
    try:
        photo = read_photo(path, crop=8)
    except InputError as error:
        assert name in str(error)
    else:
        assert np.isfinite(photo.normalised()).all()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.jpg", b"", "empty"),
        ("a.dng", b"version https://git-lfs.github.com/spec/v1\n", "holds text"),
        ("a.png", b"<!DOCTYPE html>", "holds text"),
        ("a.tif", b"\x1f\x8b\x08" + bytes(99), "known format"),
        ("a.nef", bytes(range(256)) * 40, "RAW file"),
    ],
)
def test_foreign_files_are_named_with_their_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_photo(tmp_path / name)


def test_an_unfinished_copy_padded_with_zeros(good, tmp_path):
    data = (good / "a.jpg").read_bytes()
    (tmp_path / "a.jpg").write_bytes(data[:1000] + bytes(99999))
    with pytest.raises(InputError, match="truncated"):
        read_photo(tmp_path / "a.jpg")


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_photo(tmp_path / "a.jpg")
    with pytest.raises(InputError, match="a folder"):
        read_photo(tmp_path)


def resized_jpeg(data, height, width):
    at = data.index(b"\xff\xc0") + 5
    return data[:at] + struct.pack(">HH", height, width) + data[at + 4 :]


def test_too_many_pixels_are_refused_from_the_header(good, tmp_path):
    png = (good / "a.png").read_bytes()
    (tmp_path / "a.png").write_bytes(png[:16] + struct.pack(">II", 60000, 60000) + png[24:])
    (tmp_path / "a.jpg").write_bytes(resized_jpeg((good / "a.jpg").read_bytes(), 60000, 60000))
    for path in (save_dng(tmp_path / "a.dng", sensor_values(12)), tmp_path / "a.tif"):
        if not path.exists():
            tifffile.imwrite(path, sensor_values(12), metadata=None)
        with tifffile.TiffFile(path, mode="r+") as tiff:
            for tag in ("ImageWidth", "ImageLength"):
                tiff.pages.first.tags[tag].overwrite(60000)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="over the limit of 500 megapixels"):
            read_photo(path)


def test_pillows_own_pixel_limit_does_not_apply(good, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_photo(good / "a.jpg").full_shape == (48, 64)


def test_a_stack_of_frames_is_not_taken_for_its_first(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", sensor_values(12, (5, 32, 32)))
    with pytest.raises(InputError, match="stack"):
        read_photo(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{"a": 1}]), "pickled"),
        (np.zeros((32, 32), complex), "not real numbers"),
        (np.zeros((32, 32), bool), "not intensities"),
        (np.full((32, 32), np.nan), "NaN"),
        (np.zeros(99), "not one photo"),
        (np.zeros((9, 32, 32)), "not one photo"),
        (sensor_values(12, (32, 32, 4)), "packed mosaic"),
        (np.zeros((2, 32)), "too small"),
    ],
)
def test_arrays_that_are_not_photos(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=cause):
        read_photo(tmp_path / "a.npy")
