import logging
import struct
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from photo_files import colour_values, read_photo, save_dng, sensor_values
from PIL import Image

from necf_jax import InputError


def save(path, pixels, **options):
    if path.suffix == ".npy":
        np.save(path, pixels)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, pixels, **options)
    elif path.suffix == ".png" and pixels.dtype == np.uint16:
        path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    else:
        Image.fromarray(pixels).save(path, **options)
    return path


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_the_same_sensor_data_in_any_container(tmp_path, bits):
    values = sensor_values(bits)
    high = values << (16 - bits)
    paths = [
        save_dng(tmp_path / "a.dng", values, white=2**bits - 1),
        save_dng(tmp_path / "high.dng", high, white=65535),
        save(tmp_path / "low.tif", values, compression="lzw"),
        save(tmp_path / "high.tif", high, byteorder=">", tile=(16, 16), bigtiff=True),
        save(tmp_path / "packed.tif", values, bitspersample=bits),
        save(tmp_path / "grey_as_rgb.tif", np.dstack([values] * 3), photometric="rgb"),
        save(tmp_path / "low.png", values),
        save(tmp_path / "high.png", high),
        save(tmp_path / "low.pgm", values),
        save(tmp_path / "swapped.npy", np.asfortranarray(values.astype(">u2"))),
        save(tmp_path / "long.npy", values.astype(np.int64)[..., None]),
        save(tmp_path / "float.npy", values.astype(np.float64)),
    ]
    photos = [read_photo(path) for path in paths]
    assert len({photo.digest for photo in photos}) == 1
    for photo in [*photos, read_photo(save(tmp_path / "unit.npy", values / (2**bits - 1)))]:
        assert photo.kind == "raw", photo.path
        np.testing.assert_allclose(
            photo.normalised(), values / (2**bits - 1), rtol=1e-6, err_msg=photo.path.name
        )


def test_dark_frames_keep_their_scale_when_the_file_shows_it(tmp_path):
    dark = sensor_values(7)
    tagged = [(281, "H", 1, 4095)], [(50717, "I", 1, 4095)]
    paths = [save(tmp_path / f"{i}.tif", dark, extratags=tags) for i, tags in enumerate(tagged)]
    paths += [save(tmp_path / "high.png", dark << 4), save(tmp_path / "packed.tif", dark, bitspersample=12)]
    png, chunk = imagecodecs.png_encode(dark), b"sBIT\x0c"
    (tmp_path / "bit.png").write_bytes(
        png[:33] + struct.pack(">I", 1) + chunk + struct.pack(">I", zlib.crc32(chunk)) + png[33:]
    )
    for path in [*paths, tmp_path / "bit.png"]:
        np.testing.assert_allclose(read_photo(path).normalised(), dark / 4095, rtol=1e-6, err_msg=path.name)


def test_an_unstated_depth_comes_from_the_whole_frame_and_is_announced(tmp_path, caplog):
    values = sensor_values(8)
    values[0, 0] = 2000
    with caplog.at_level(logging.INFO, "necf_jax"):
        assert read_photo(save(tmp_path / "a.tif", values), crop=16).white == 4095
    assert "as 12-bit" in caplog.text


def test_black_level_tags_of_a_scientific_tiff(tmp_path):
    tags = [(50713, "H", 2, (2, 2)), (50714, "H", 4, (4800, 4816, 4832, 4848)), (50706, "B", 4, (1, 3, 0, 0))]
    photo = read_photo(save(tmp_path / "a.tif", sensor_values(12) << 4, extratags=tags))
    assert (photo.black.tolist(), photo.white) == ([[4800, 4816], [4832, 4848]], 65520)


def test_the_same_colour_photo_in_any_container(tmp_path):
    rgb = colour_values()
    rgba = np.dstack([rgb, np.full(rgb.shape[:2], 255, np.uint8)])
    paths = [
        save(tmp_path / "a.png", rgb),
        save(tmp_path / "alpha.png", rgba),
        save(tmp_path / "wide.png", rgba.astype(np.uint16) * 257),
        save(tmp_path / "alpha.tif", rgba, photometric="rgb"),
        save(tmp_path / "planes.tif", rgb.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"),
        save(tmp_path / "cmyk.tif", 255 - rgba, photometric="separated"),
        save(tmp_path / "a.bmp", rgb),
        save(tmp_path / "a.ppm", rgb),
        save(tmp_path / "a.webp", rgb, lossless=True),
        save(tmp_path / "a.npy", rgb),
        save(tmp_path / "first.npy", rgb.transpose(2, 0, 1)),
        save(tmp_path / "named.jpg", rgb, format="PNG"),
    ]
    for path in paths:
        photo = read_photo(path)
        np.testing.assert_array_equal(photo.pixels, rgb, err_msg=path.name)
        assert (photo.kind, photo.white) == ("processed", 255)


@pytest.mark.parametrize("kind", [2, 3, 5, 6])
@pytest.mark.parametrize("bits", [8, 10, 16])
def test_pgm_and_ppm_keep_their_values(tmp_path, kind, bits):
    values = sensor_values(bits, (48, 64, 3) if kind in (3, 6) else (48, 64)).astype(
        ">u2" if bits > 8 else "u1"
    )
    body = values.tobytes() if kind > 3 else " ".join(map(str, values.ravel())).encode()
    (path := tmp_path / "a.pnm").write_bytes(b"P%d # 7 7\n64\t48\n%d\n" % (kind, 2**bits - 1) + body)
    with Image.open(path) as unloaded:
        for photo in (read_photo(path), read_photo(unloaded)):
            np.testing.assert_array_equal(photo.pixels, values)
            assert photo.white == 2**bits - 1
    with pytest.raises(InputError, match="truncated"):
        read_photo(path.read_bytes()[:-9])


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_sixteen_bit_colour_keeps_its_depth(tmp_path, name):
    values = sensor_values(16, (48, 64, 3))
    photo = read_photo(save(tmp_path / name, values))
    np.testing.assert_array_equal(photo.pixels, values)
    assert (photo.kind, photo.white) == ("processed", 65535)


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("a.png", "P", {}),
        ("a.png", "P", {"transparency": 0}),
        ("a.png", "LA", {}),
        ("a.tif", "P", {}),
        ("a.tif", "LA", {}),
        ("a.tif", "YCbCr", {"compression": "jpeg"}),
        ("a.jpg", "CMYK", {}),
        ("a.jpg", "L", {}),
        ("a.jpg", "RGB", {"progressive": True}),
    ],
)
def test_colour_modes_agree_with_pillow(tmp_path, name, mode, options):
    Image.fromarray(colour_values()).convert(mode).save(tmp_path / name, **options)
    with Image.open(tmp_path / name) as image:
        expected = np.asarray(image.convert("L" if mode[0] == "L" else "RGB"))
    photo = read_photo(tmp_path / name)
    np.testing.assert_allclose(photo.normalised() * 255, expected, atol=0.01)
    assert photo.kind == "processed"


def test_white_is_zero_tiff(tmp_path):
    values = sensor_values(16)
    photo = read_photo(save(tmp_path / "a.tif", 65535 - values, photometric="miniswhite"))
    np.testing.assert_array_equal(photo.pixels, values)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif", "a.webp", "a.heic"])
def test_no_orientation_is_applied(tmp_path, name):
    pillow_heif.register_heif_opener()
    rgb = np.kron(colour_values((4, 6)), np.ones((16, 16, 1), np.uint8))
    for orientation in range(9):
        exif = Image.Exif()
        exif[274] = orientation
        Image.fromarray(rgb).save(tmp_path / name, exif=exif.tobytes())
        pixels = read_photo(tmp_path / name).pixels
        assert pixels.shape == rgb.shape
        assert np.abs(pixels.astype(int) - rgb)[8::16, 8::16].max() < 30, orientation


def test_heic_without_its_extra_says_what_to_install(tmp_path, monkeypatch):
    pillow_heif.from_pillow(Image.fromarray(colour_values())).save(tmp_path / "a.heic")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(InputError, match=r"\[heic\]"):
        read_photo(tmp_path / "a.heic")


@pytest.mark.parametrize("level", [0, 1024, 4095, 32896, 65535])
def test_constant_frames_stay_raw_and_finite(tmp_path, level):
    photo = read_photo(save(tmp_path / "a.tif", np.full((32, 32), level, np.uint16)))
    assert photo.kind == "raw"
    assert 0 <= photo.normalised().min() <= 1.01


def test_preset_gives_other_photos_as_eight_bit_grey(tmp_path):
    values, rgb = sensor_values(12, (32, 32)), colour_values((32, 32))
    for stored in (values, values << 4):
        photo = read_photo(save(tmp_path / "a.tif", stored), crop=32, preset="photonecf")
        np.testing.assert_array_equal(photo.pixels, values >> 4)
    photo = read_photo(save(tmp_path / "a.png", rgb), crop=32, preset="photonecf")
    assert np.abs(photo.pixels.astype(int) - np.asarray(Image.fromarray(rgb).convert("L"))).max() <= 1


def test_decoders_load_only_when_needed(tmp_path):
    path = save(tmp_path / "a.jpg", colour_values())
    code = (
        "import sys; from necf_jax.photos import decode, listing, twins, dng_writer;"
        " decode.read_photo(sys.argv[1]);"
        "print([name for name in ('jax', 'rawpy', 'tifffile', 'pillow_heif') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "[]\n"
