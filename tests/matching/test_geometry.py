import json
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from necf_jax import Extractor, Settings
from necf_jax.matching.geometry import ORIENTATIONS, Alignment, OnSensor, Orientation, PlacementSet, centre

IMAGE = np.array([[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    ("orientation", "expected"),
    [
        (Orientation(1), [[3, 6], [2, 5], [1, 4]]),
        (Orientation(2), [[6, 5, 4], [3, 2, 1]]),
        (Orientation(0, mirrored=True), [[3, 2, 1], [6, 5, 4]]),
        (Orientation(1, mirrored=True), [[1, 4], [2, 5], [3, 6]]),
    ],
)
def test_an_orientation_mirrors_and_then_turns_anticlockwise(orientation, expected):
    assert orientation.apply(IMAGE).tolist() == expected


def test_every_orientation_is_undone_and_flipped_and_turns_a_photo_like_an_array():
    photo = Extractor("wavelet").read(np.arange(8 * 10, dtype=np.uint8).reshape(8, 10))
    for orientation in ORIENTATIONS:
        turned = orientation.apply(photo.pixels)
        assert np.array_equal(orientation.undo(turned), photo.pixels)
        assert np.array_equal(orientation.apply_to_photo(photo).pixels, turned)
        assert orientation.apply_to_photo(photo).full_shape == orientation.shape((8, 10)) == turned.shape
        for rows, columns in product((False, True), repeat=2):
            expected = turned[:: -1 if rows else 1, :: -1 if columns else 1]
            assert np.array_equal(orientation.flipped(rows, columns).apply(photo.pixels), expected)


def test_an_alignment_turns_and_then_shifts_round_and_is_three_numbers_in_json():
    alignment = Alignment(*json.loads("[1, 1, 0]"))
    assert alignment.apply(IMAGE).tolist() == [[1, 4], [3, 6], [2, 5]]
    assert Alignment(0, 0, 1).apply(IMAGE).tolist() == [[3, 1, 2], [6, 4, 5]]
    assert json.dumps(Alignment(turns=3, down=2, across=1)) == "[3, 2, 1]"


def test_a_centre_is_the_extractors_crop_and_begins_on_an_even_pixel():
    pixels = np.arange(14 * 17, dtype=np.uint8).reshape(14, 17)
    assert np.array_equal(centre(pixels, (8, 8)), pixels[2:10, 4:12])
    assert np.array_equal(Extractor("wavelet", crop=8).read(pixels).pixels, pixels[2:10, 4:12])


def test_a_cropped_reference_is_padded_to_equal_margins():
    values, corner = OnSensor.of(np.ones((8, 8), np.float32), (14, 17), Settings(crop=8))
    assert corner == (2, 4)
    assert np.array_equal(values, np.pad(np.ones((8, 8)), ((0, 2), (0, 1))))


sizes = st.tuples(st.integers(40, 5000), st.integers(40, 5000))


@given(
    shape=sizes | st.sampled_from([(3024, 4032), (2048, 1536), (1080, 1920)]),
    sensor=sizes | st.just((3024, 4032)),
)
def test_all_trials_together_spend_exactly_the_rate(shape, sensor):
    placements = PlacementSet.of(shape, sensor, Settings())
    boxes = sensor[0] * (sensor[0] + 1) * sensor[1] * (sensor[1] + 1) // 4
    spent = sum(1 / one.trials for one in (*placements.aligned, *placements.resized))
    spent += sum(boxes / trials for trials in placements.zoomed.values())
    for orientation, trials in placements.cropped.items():
        spent += np.prod(np.abs(np.subtract(orientation.shape(shape), sensor)) + 1) / trials
    assert spent == pytest.approx(1 if placements else 0)


@pytest.mark.parametrize("shape", [(3024, 4032), (1536, 2048)])
def test_the_whole_frame_gets_most_of_the_rate(shape):
    placements = PlacementSet.of(shape, (3024, 4032), Settings())
    assert (
        sum(
            1 / one.trials
            for one in (*placements.aligned, *placements.resized)
            if not one.orientation.mirrored
        )
        > 0.8
    )
