"""Each tag of DNG 1.7.1 that changes the pixels is honoured, or refused by its name."""

import struct

import numpy as np
import pytest
import tifffile
from photo_files import on_area, opcode_list, read_photo, save_dng, sensor_values

from necf_jax import InputError

VALUES = sensor_values(12)
TILES = (48, 64), (32, 48), (16, 80), (64, 32), (64, 64)
STORAGES = {
    "plain": {},
    "packed": {"bitspersample": 12},
    "tiled JPEG XL": {"compression": "jpegxl", "compressionargs": {"lossless": True}, "tile": (16, 32)},
    "lossless JPEG": {
        "compression": "jpeg",
        "compressionargs": {"lossless": True, "bitspersample": 12},
        "bitspersample": 12,
    },
}


@pytest.fixture
def read(tmp_path):
    return lambda values, *tags, **options: read_photo(
        save_dng(tmp_path / "a.dng", values, tags=tags, **options)
    )


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("rows", "columns"), [(2, 2), (2, 1), (1, 2), (5, 3)])
def test_interleaved_fields(read, storage, rows, columns):
    stored = np.vstack([VALUES[first::rows] for first in range(rows)])
    stored = np.hstack([stored[:, first::columns] for first in range(columns)])
    tags = (50975, "H", 1, rows), (52547, "H", 1, columns)
    photo = read(stored, *tags, area=(2, 4, 46, 60), **STORAGES[storage])
    np.testing.assert_array_equal(photo.pixels, VALUES[2:46, 4:60])


@pytest.mark.parametrize("shape", [(48, 64), (96, 128)])
@pytest.mark.parametrize("with_mosaic", [True, False])
def test_an_enhanced_image_never_stands_for_the_mosaic(tmp_path, shape, with_mosaic):
    with tifffile.TiffWriter(path := tmp_path / "a.dng") as file:
        version = [(50706, "B", 4, (1, 5, 0, 0))]
        file.write(
            sensor_values(16, (*shape, 3)),
            photometric="linear_raw",
            planarconfig="contig",
            subfiletype=16,
            extratags=version,
        )
        if with_mosaic:
            file.write(VALUES, photometric="cfa", bitspersample=12, subfiletype=0)
    if with_mosaic:
        np.testing.assert_array_equal(read_photo(path).pixels, VALUES)
    else:
        with pytest.raises(InputError, match="enhanced image"):
            read_photo(path)


def test_black_levels_of_rows_columns_and_a_large_pattern(tmp_path):
    rng = np.random.default_rng(0)
    down, across, cells = rng.integers(-9, 9, 48), rng.integers(-9, 9, 64), rng.integers(200, 260, (4, 4))
    signal = sensor_values(10)
    tags = [(50715, "2i", 64, np.column_stack([across, [1] * 64]).ravel().tolist())]
    tags += [(50716, "2i", 48, np.column_stack([down, [1] * 48]).ravel().tolist())]
    stored = (signal + down[:, None] + across + np.tile(cells, (12, 16))).astype(np.uint16)
    photo = read_photo(save_dng(tmp_path / "a.dng", stored, black=cells.ravel().tolist(), tags=tags))
    assert photo.pixels.dtype == np.uint16
    np.testing.assert_allclose(photo.pixels - np.tile(photo.black, (24, 32)), signal, atol=0.51)


def fractions(code, values):
    return code, "2i", len(values), np.column_stack([2 * values, [2] * len(values)]).ravel().tolist()


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("length", [1024, 1025, 3000])
@pytest.mark.parametrize("code", [50715, 50716])
def test_black_levels_of_any_number_of_rows_or_columns(read, code, length, byteorder, tmp_path):
    deltas, signal = np.random.default_rng(0).integers(-9, 9, length), sensor_values(10, (length, 24))
    stored = (signal + 200 + deltas[:, None]).astype(np.uint16)
    stored, signal = (stored.T, signal.T) if code == 50715 else (stored, signal)
    photo = read(stored, fractions(code, deltas), black=(200,), byteorder=byteorder)
    np.testing.assert_allclose(photo.pixels - photo.black[0, 0], signal, atol=0.51)


def test_black_levels_that_count_the_margins_are_used_and_others_are_reported(read, caplog):
    deltas = np.arange(48) % 7
    stored = (VALUES // 2 + deltas[:, None]).astype(np.uint16)
    photo = read(stored, fractions(50716, deltas), area=(4, 0, 44, 64))
    np.testing.assert_allclose(photo.pixels - photo.black[0, 0], VALUES[4:44] // 2, atol=0.51)
    assert not caplog.text
    np.testing.assert_array_equal(read(stored, fractions(50716, deltas[:30])).pixels, stored)
    assert "BlackLevelDeltaV does not fit" in caplog.text


@pytest.mark.parametrize("storage", ["plain", "packed", "lossless JPEG"])
@pytest.mark.parametrize("layout", [{}, {"rowsperstrip": 16}, *({"tile": tile} for tile in TILES)])
def test_strips_and_tiles_in_any_storage(read, storage, layout):
    for values in (VALUES, VALUES[:45, :63]):
        np.testing.assert_array_equal(read(values, **STORAGES[storage], **layout).pixels, values)


@pytest.mark.parametrize("storage", ["plain", "packed", "lossless JPEG"])
@pytest.mark.parametrize(("tile", "rows", "preview"), [((48, 64), 48, False), ((16, 16), 16, True)])
def test_a_tile_size_beside_strips_is_ignored(tmp_path, storage, tile, rows, preview):
    """tifffile will not write that, so two other tags are renamed."""
    tags = (65322, "I", 1, tile[1]), (65323, "I", 1, tile[0])
    path = tmp_path / "a.dng"
    content = save_dng(
        path, VALUES, tags=tags, preview=preview, rowsperstrip=rows, **STORAGES[storage]
    ).read_bytes()
    for code in (322, 323):
        content = content.replace(struct.pack("<HHI", 65000 + code, 4, 1), struct.pack("<HHI", code, 4, 1))
    assert content != path.read_bytes()
    path.write_bytes(content)
    for source in (path, content):
        np.testing.assert_array_equal(read_photo(source).pixels, VALUES)


def test_opcodes_on_stored_values_come_before_the_linearisation_table(read):
    table, offsets = np.arange(4096)[::-1], np.arange(24)
    steps = (7, 0, on_area(table, ">u2")), (10, 1, on_area(offsets, ">f4", (1, 0, 48, 64), (2, 1)))
    expected = 4095 - VALUES
    expected[1::2] += offsets[:, None].astype(np.uint16)
    photo = read(
        VALUES,
        opcode_list(1, *steps),
        (50712, "H", 5000, [*range(0, 15000, 3)]),
        white=15000,
        bitspersample=12,
    )
    np.testing.assert_array_equal(photo.pixels, 3 * expected)


def test_opcodes_on_linear_values(read):
    scales = np.linspace(0.5, 1, 64)
    steps = (8, 0, on_area([0.1, 0, 0.8], ">f8", count=2)), (13, 0, on_area(scales, ">f4"))
    photo, linear = read(VALUES, opcode_list(2, *steps), black=(95,)), (VALUES.clip(95) - 95) / 4000
    np.testing.assert_allclose(photo.normalised(), (0.1 + 0.8 * linear**2) * scales, atol=2e-5)


def test_corrections_of_the_lens_and_optional_steps_are_left_out(read):
    lists = [
        (1, (5, 0, bytes(12)), (99, 1, b"")),
        (2, (9, 0, bytes(80))),
        (3, (1, 0, bytes(68)), (99, 0, b"")),
    ]
    np.testing.assert_array_equal(read(VALUES, *(opcode_list(*one) for one in lists)).pixels, VALUES)


def test_a_larger_pattern_that_repeats_a_bayer_cell(read):
    assert read(VALUES, cfa="GRGRBGBG" * 2).cfa == "GRBG"


X_TRANS = "GGRGGB" "GGBGGR" "BRGRBG" "GGBGGR" "GGRGGB" "RBGBRG"  # fmt: skip


@pytest.mark.parametrize(
    ("name", "tags", "options"),
    [
        ("SubTileBlockSize", [(50974, "H", 2, (2, 2))], {}),
        ("CFALayout", [(50711, "H", 1, 2)], {}),
        ("opcode 99 in OpcodeList2", [opcode_list(2, (99, 0, b""))], {}),
        ("TrimBounds", [opcode_list(1, (6, 0, bytes(16)))], {}),
        ("DNG 1.8", [], {"dng_version": (1, 8, 0, 0)}),
        ("DNG 2.0.0.0", [(50707, "B", 4, (2, 0, 0, 0))], {}),
        ("6×6 pixels", [], {"cfa": "RRRGGG" * 3 + "GGGBBB" * 3}),
        ("RowInterleaveFactor", [(50975, "H", 1, 2)], {"cfa": X_TRANS}),
    ],
)
def test_what_is_not_implemented_is_refused_by_name(read, name, tags, options):
    with pytest.raises(InputError, match=f"{name}.*supported"):
        read(VALUES, *tags, **options)


def test_a_later_version_that_needs_no_later_reader_is_read(read):
    photo = read(VALUES, (50707, "B", 4, (1, 4, 0, 0)), dng_version=(1, 9, 0, 0))
    np.testing.assert_array_equal(photo.pixels, VALUES)


@pytest.mark.parametrize(("tag", "code"), [("Compression", 9), ("Predictor", 34892)])
def test_an_unknown_coding_is_not_called_damage(tmp_path, tag, code):
    path = save_dng(tmp_path / "a.dng", VALUES, compression="zlib", predictor=2)
    np.testing.assert_array_equal(read_photo(path).pixels, VALUES)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags[tag].overwrite(code)
    with pytest.raises(InputError, match=f"{tag.lower()} .* is not supported"):
        read_photo(path)


def test_a_tag_or_a_tile_that_is_lost_is_not_done_without(tmp_path):
    path = save_dng(
        tmp_path / "a.dng", VALUES, tags=[(50712, "H", 9, [1] * 9)], tile=(16, 16), compression="zlib"
    )
    with tifffile.TiffFile(path) as file:
        table, height = (
            file.pages.first.tags[name].offset + 8 for name in ("LinearizationTable", "ImageLength")
        )
    data = path.read_bytes()
    for place, value, cause in ((table, 2**30, "LinearizationTable cannot be read"), (height, 64, "missing")):
        with pytest.raises(InputError, match=cause):
            read_photo(data[:place] + value.to_bytes(4, "little") + data[place + 4 :])
