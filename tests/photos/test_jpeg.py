import io
import re

import imagecodecs
import numpy as np
import pytest
from photo_files import colour_values, jpeg_bytes, read_photo
from PIL import Image

from necf_jax import InputError

END = b"\xff\xd9"
KINDS = {
    "baseline": {},
    "optimised 4:4:4": {"optimize": True, "subsampling": 0},
    "progressive": {"progressive": True},
    "restarts": {"restart_marker_rows": 1},
    "progressive with restarts": {"progressive": True, "restart_marker_blocks": 3},
    "with a thumbnail": {"comment": jpeg_bytes(colour_values((8, 8)))},
}


def by_pillow(data):
    return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))


@pytest.fixture(params=KINDS)
def data(request):
    return jpeg_bytes(colour_values((65, 72)), **KINDS[request.param])


@pytest.mark.parametrize("ending", [b"", b"\xff", bytes(5000), END + b"a video\xff\xda", bytes(5000) + END])
def test_a_whole_picture_is_read_whatever_follows_it(data, ending, caplog):
    np.testing.assert_array_equal(read_photo(data[:-2] + ending).pixels, by_pillow(data))
    assert not caplog.text


@pytest.mark.parametrize("ending", [b"", END, bytes(9000), bytes(9000) + END])
def test_a_cut_is_found_anywhere_before_the_last_block(data, ending, caplog):
    for length in np.linspace(0.2 * len(data), len(data) - 400, 23).astype(int):
        caplog.clear()
        try:
            read_photo(data[:length] + ending)
        except InputError as error:
            assert "truncated" in str(error)
        else:
            assert "lacks its last scans" in caplog.text


def test_a_cut_at_a_restart_marker_and_a_lost_interval_are_found():
    data = jpeg_bytes(colour_values((65, 72)), restart_marker_rows=1)
    first, second, *_, last = (found.start() for found in re.finditer(rb"\xff[\xd0-\xd7]", data))
    for damaged in (data[:last] + END, data[: last + 2] + END, data[:first] + data[second:]):
        with pytest.raises(InputError, match="truncated"):
            read_photo(damaged)


def test_a_progressive_file_without_its_last_scan_is_read_with_a_warning_only_if_closed(caplog):
    data = jpeg_bytes(colour_values(), progressive=True)
    coarse = data[: data.rindex(b"\xff\xc4")]
    np.testing.assert_array_equal(read_photo(coarse + END).pixels, by_pillow(coarse + END))
    assert "lacks its last scans" in caplog.text
    with pytest.raises(InputError, match="truncated"):
        read_photo(coarse)


@pytest.mark.parametrize("level", [0, 128])
def test_a_picture_that_truly_ends_in_one_colour_is_whole(level):
    pixels = np.full((1024, 1024), level, np.uint8)
    pixels[:16] = colour_values((16, 1024))[..., 0]
    data = jpeg_bytes(pixels, optimize=True)
    np.testing.assert_array_equal(read_photo(data).pixels, by_pillow(data)[..., 0])


def test_cmyk_without_its_end():
    file = io.BytesIO()
    Image.fromarray(colour_values()).convert("CMYK").save(file, "JPEG")
    np.testing.assert_array_equal(read_photo(file.getvalue()[:-2]).pixels, by_pillow(file.getvalue()))


@pytest.mark.parametrize(("bits", "lossless", "kind"), [(12, False, "processed"), (14, True, "raw")])
def test_deep_files_keep_their_depth(bits, lossless, kind):
    values = colour_values()[..., 0].astype(np.uint16) << (bits - 8) | 1
    data = imagecodecs.jpeg8_encode(values, level=100, bitspersample=bits, lossless=lossless)
    photo = read_photo(data)
    assert (photo.white, photo.kind) == (2**bits - 1, kind)
    np.testing.assert_allclose(photo.pixels, values, atol=0 if lossless else 3)
    with pytest.raises(InputError, match="truncated"):
        read_photo(data[: len(data) // 2] + END)
