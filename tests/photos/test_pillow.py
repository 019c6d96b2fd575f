"""PIL images in the place of a path."""

import imagecodecs
import numpy as np
import pytest
from photo_files import colour_values, read_photo, sensor_values
from PIL import Image

from necf_jax import InputError


@pytest.mark.parametrize(("mode", "dtype"), [("I;16", "<u2"), ("I;16B", ">u2"), ("I", "=i4"), ("F", "=f4")])
def test_deep_modes_keep_every_bit(mode, dtype):
    values = sensor_values(16)
    photo = read_photo(Image.frombytes(mode, values.shape[::-1], values.astype(dtype).tobytes()))
    np.testing.assert_array_equal(photo.pixels, values)
    assert (photo.kind, photo.white) == ("raw", 65535)


@pytest.mark.parametrize(
    ("mode", "tolerance"), [("RGB", 0), ("RGBA", 0), ("RGBX", 0), ("CMYK", 0), ("YCbCr", 3), ("HSV", 8)]
)
def test_colour_modes_become_rgb(mode, tolerance):
    photo = read_photo(Image.fromarray(colour_values()).convert(mode))
    np.testing.assert_allclose(photo.pixels.astype(int), colour_values(), atol=tolerance)


def test_a_palette_is_looked_up_and_grey_stays_grey():
    indices, palette = colour_values()[..., 0], colour_values((256, 1), seed=1)[:, 0]
    grey = Image.fromarray(indices)
    for image in (grey, grey.convert("LA"), grey.convert("LA").convert("La")):
        np.testing.assert_array_equal(read_photo(image).pixels, indices)
    grey.putpalette(palette.tobytes())
    np.testing.assert_array_equal(read_photo(grey).pixels, palette[indices])


@pytest.mark.parametrize("suffix", ["png", "tiff"])
def test_sixteen_bit_colour_is_read_from_the_file_that_pillow_has_only_opened(tmp_path, suffix):
    values, path = sensor_values(16, (48, 64, 3)), tmp_path / f"deep.{suffix}"
    imagecodecs.imwrite(path, values)
    with Image.open(path) as image:
        np.testing.assert_array_equal(read_photo(image).pixels, values)
        np.testing.assert_array_equal(image, values >> 8)  # It still loads.


def test_an_image_that_was_changed_or_closed_is_not_taken_for_its_file(tmp_path):
    Image.fromarray(colour_values()).save(tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as image:
        image.putpixel((0, 0), (1, 2, 3))
        assert read_photo(image).pixels[0, 0].tolist() == [1, 2, 3]
    with Image.open(tmp_path / "a.png") as image:
        pass
    with pytest.raises(InputError, match=r"a\.png: is closed"):
        read_photo(image)
