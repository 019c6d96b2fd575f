import io
import logging

import numpy as np
import pytest
import rawpy
from photo_files import read_photo, save_dng, sensor_values

from necf_jax import InputError
from necf_jax.photos.dng_writer import write_dng
from necf_jax.photos.photo import turned

ORDERS = ("RGGB", "BGGR", "GRBG", "GBRG")
X_TRANS = "GGRGGB" "GGBGGR" "BRGRBG" "GGBGGR" "GGRGGB" "RBGBRG"  # fmt: skip


@pytest.mark.parametrize("cfa", ORDERS)
@pytest.mark.parametrize("margin", [(0, 0), (1, 0), (2, 3), (3, 5)])
def test_visible_area_phase_and_black_levels(tmp_path, cfa, margin):
    (top, left), values = margin, sensor_values(12)
    area = (top, left, top + 40, left + 50)
    path = save_dng(tmp_path / "a.dng", values, cfa=cfa, black=(60, 61, 62, 63), area=area, preview=True)
    photo = read_photo(path)
    np.testing.assert_array_equal(photo.pixels, values[top : top + 40, left : left + 50])
    assert (photo.cfa, photo.kind, photo.white, photo.full_shape) == (cfa, "raw", 4095, (40, 50))
    assert photo.normalised()[3, 4] == pytest.approx((int(values[top + 3, left + 4]) - 62) / (4095 - 62))


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_every_depth_is_kept_whole(tmp_path, bits):
    values = sensor_values(bits)
    photo = read_photo(save_dng(tmp_path / "a.dng", values, white=None, bitspersample=bits))
    np.testing.assert_array_equal(photo.pixels, values)
    assert photo.white == 2**bits - 1


@pytest.mark.parametrize("preview", [False, True])
def test_linearisation_table_is_applied(tmp_path, preview):
    table = (np.arange(1024) ** 2 // 64).astype(np.uint16)
    values, tags = sensor_values(10), [(50712, "H", 1024, table)]
    options = (
        {"compression": "zlib"} if preview else {"bitspersample": 10}
    )  # LibRaw decodes one, tifffile the other.
    photo = read_photo(
        save_dng(tmp_path / "a.dng", values, white=16000, tags=tags, preview=preview, **options)
    )
    np.testing.assert_array_equal(photo.pixels, table[values])


def test_portrait_raw_is_not_turned(tmp_path):
    values = sensor_values(12)
    photo = read_photo(save_dng(tmp_path / "a.dng", values, tags=[(274, "H", 1, 6)]))
    np.testing.assert_array_equal(photo.pixels, values)


def test_crop_keeps_the_phase(tmp_path):
    values = sensor_values(12, (46, 55))
    photo = read_photo(save_dng(tmp_path / "a.dng", values, cfa="GBRG"), crop=32)
    np.testing.assert_array_equal(photo.pixels, values[6:38, 10:42])
    assert (photo.cfa, photo.full_shape) == ("GBRG", (46, 55))
    with pytest.raises(InputError, match=r"a\.dng: 55×46 .* `crop=46`"):
        read_photo(tmp_path / "a.dng", crop=48)


@pytest.mark.parametrize("turns", [1, 2, 3])
@pytest.mark.parametrize("shape", [(30, 40), (31, 40), (31, 41)])
def test_turning_carries_mosaic_and_black(tmp_path, turns, shape):
    photo = read_photo(save_dng(tmp_path / "a.dng", sensor_values(12, shape), black=(0, 100, 200, 300)))
    colours = np.tile(np.array([["R", "G"], ["G", "B"]]), (21, 21))[: shape[0], : shape[1]]
    result = turned(photo, turns)
    np.testing.assert_array_equal(result.normalised(), np.rot90(photo.normalised(), turns))
    assert result.cfa == "".join(np.rot90(colours, turns)[:2, :2].ravel())
    assert result.full_shape == result.pixels.shape


@pytest.mark.parametrize("options", [{}, {"compression": "jpegxl", "compressionargs": {"lossless": True}}])
def test_linear_dng_is_processed_and_says_so(tmp_path, caplog, options):
    values = sensor_values(16, (48, 64, 3))
    with caplog.at_level(logging.INFO, "necf_jax"):
        photo = read_photo(
            save_dng(tmp_path / "a.dng", values, cfa=None, white=65535, preview=True, **options)
        )
    np.testing.assert_array_equal(photo.pixels, values)
    assert photo.kind == "processed"
    assert "already demosaiced" in caplog.text


def test_linear_dng_with_a_black_level_for_each_channel(tmp_path):
    values = np.full((48, 64, 3), (100, 200, 300), np.uint16)
    photo = read_photo(save_dng(tmp_path / "a.dng", values, cfa=None, black=(100, 200, 300)))
    assert not photo.normalised().any()


def test_floating_point_dng(tmp_path):
    values = np.random.default_rng(0).random((48, 64), np.float32)
    photo = read_photo(save_dng(tmp_path / "a.dng", values, white=None))
    np.testing.assert_array_equal(photo.normalised(), values)


def test_x_trans_is_demosaiced_with_the_right_colours(tmp_path, caplog):
    levels = {"R": 3000, "G": 1500, "B": 500}
    values = np.tile(np.reshape([levels[colour] for colour in X_TRANS], (6, 6)), (20, 24)).astype(np.uint16)
    with caplog.at_level(logging.INFO, "necf_jax"):
        photo = read_photo(save_dng(tmp_path / "a.dng", values, cfa=X_TRANS))
    assert (photo.kind, photo.pixels.shape) == ("processed", (120, 144, 3))
    inner = photo.normalised()[8:-8, 8:-8].reshape(-1, 3)
    rec709 = 1.099 * (np.array([3000, 1500, 500]) / 4095) ** 0.45 - 0.099
    np.testing.assert_allclose(inner, np.broadcast_to(rec709, inner.shape), atol=0.01)
    assert "X-Trans" in caplog.text


def test_quad_bayer_is_refused_with_a_remedy(tmp_path):
    with pytest.raises(InputError, match=r"Quad Bayer.*16-bit TIFF"):
        read_photo(save_dng(tmp_path / "a.dng", sensor_values(12), cfa="RRGGRRGGGGBBGGBB"))


@pytest.mark.parametrize("cfa", [*ORDERS, None])
def test_rawpy_opens_what_we_write(tmp_path, cfa):
    values, file = sensor_values(14), io.BytesIO()
    write_dng(file, values, cfa=cfa, black=512, white=16000, model="caméra")
    with rawpy.imread(io.BytesIO(file.getvalue())) as raw:
        np.testing.assert_array_equal(raw.raw_image_visible, values)
        assert (raw.black_level_per_channel[0], raw.white_level) == (512, 16000)
        assert cfa is None or "".join(chr(raw.color_desc[c]) for c in raw.raw_pattern.ravel()) == cfa
        assert raw.postprocess().shape == (48, 64, 3 if cfa else 1)
    (tmp_path / "é.dng").write_bytes(file.getvalue())
    photo = read_photo(tmp_path / "é.dng")
    np.testing.assert_array_equal(photo.pixels, values)
    assert (photo.cfa, photo.kind) == (cfa, "raw")


@pytest.mark.parametrize(("bits", "shape"), [(12, (47, 66)), (14, (66, 47))])
def test_preset_reads_as_the_authors_do(tmp_path, bits, shape):
    values = sensor_values(bits, shape)
    path = save_dng(tmp_path / "a.dng", values, black=(528,), white=2**bits - 1, area=(4, 6, 44, 46))
    landscape = np.rot90(values) if shape[0] > shape[1] else values
    photo = read_photo(path, crop=32, preset="photonecf")
    expected = landscape[7:39, 17:49] // 16 % 256
    np.testing.assert_array_equal(photo.pixels, expected)
    np.testing.assert_allclose(photo.normalised(), expected / 255, rtol=1e-6)
    with pytest.raises(InputError, match="crop of 2048"):
        read_photo(path, preset="photonecf")


@pytest.mark.parametrize(
    ("name", "shape", "cfa", "black", "white"),
    [
        ("bayer_12bit_lossless_gbrg.dng", (1112, 1952), "GBRG", 256, 51080),
        ("bayer_14bit_masked_margins.dng", (1156, 1734), "RGGB", 2056, 15000),
        ("four_colour_mosaic.CRW", (1550, 2088), "GMYC", 31, 1023),
        ("old_bayer.KDC", (512, 768), "GRBG", 0, 16383),
    ],
)
def test_real_raw_files(real_data, name, shape, cfa, black, white):
    photo = read_photo(real_data / "formats" / name)
    assert (photo.pixels.shape, photo.cfa, photo.white, photo.kind) == (shape, cfa, white, "raw")
    assert np.all(photo.black == black)
    with rawpy.imread(str(photo.path)) as raw:
        np.testing.assert_array_equal(photo.pixels, raw.raw_image_visible)


def test_real_demosaiced_files(real_data):
    linear = read_photo(real_data / "formats" / "linear_lossy.dng")
    assert (linear.kind, linear.white, linear.black[0, 0]) == ("processed", 255, 51)
    with rawpy.imread(str(linear.path)) as raw:
        for channel in range(3):  # LibRaw puts the stored values through a rising curve.
            order = np.argsort(linear.pixels[..., channel], axis=None)
            assert np.all(np.diff(raw.raw_image[..., channel].ravel()[order].astype(int)) >= 0)
    portrait = read_photo(real_data / "formats" / "iphone.HEIC", crop=64)
    assert (portrait.kind, portrait.full_shape) == ("processed", (3024, 4032))


def test_real_files_cut_short_are_refused(real_data, tmp_path):
    for source in sorted((real_data / "formats").iterdir()):
        data = source.read_bytes()
        for share in (0.001, 0.3, 0.6):
            (tmp_path / source.name).write_bytes(data[: int(len(data) * share)])
            try:
                photo = read_photo(tmp_path / source.name)
            except InputError as error:
                assert source.name in str(error)
            else:  # Only previews were lost.
                assert photo.digest == read_photo(source).digest, (source.name, share)
