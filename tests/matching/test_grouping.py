import numpy as np
import pytest
from gallery_photos import capture, pattern
from scipy.ndimage import gaussian_filter

from necf_jax import Extractor
from necf_jax.matching.grouping import QueryGroup, best_alignment, join_by_fingerprints, split_by_matrix
from necf_jax.matching.query import Query


def noise(seed, shape=(64, 64)):
    return pattern(seed, shape).astype(np.float32)


def test_a_block_matrix_splits_into_its_blocks():
    labels = np.array([0, 1, 0, 2, 1, 0])
    scores = 0.1 * (labels[:, None] == labels) * (1 - np.eye(6))
    three, two, one = split_by_matrix(scores, np.arange(10, 16), deviation=0.01)
    assert [group.members for group in (three, two, one)] == [[10, 12, 15], [11, 14], [13]]
    # A member's scores, over the deviation times the norm of the group's sum.
    assert three.median_z_score == pytest.approx(0.2 / (0.01 * np.sqrt(3 + 0.6)))
    assert two.median_z_score == pytest.approx(0.1 / (0.01 * np.sqrt(2 + 0.2)))
    assert (one.median_z_score, one.outside_z_score) == (0, 0)


def test_a_weak_match_with_a_group_is_noted_and_does_not_join_it():
    scores = np.array([[0, 0.25, 0.015], [0.25, 0, 0.015], [0.015, 0.015, 0]])
    pair, alone = split_by_matrix(scores, np.arange(3), deviation=0.01)
    assert (pair.members, alone.members) == ([0, 1], [2])
    assert alone.outside_z_score == pytest.approx(0.03 / (0.01 * np.sqrt(2 + 0.5)))


@pytest.mark.parametrize("turns", range(4))
def test_the_alignment_undoes_a_turn(turns):
    x = np.rot90(noise(0) + noise(1), -turns)
    assert best_alignment(x, noise(0), (1, 2, 3), cropped=False) == (turns, 0, 0)


def test_a_turned_central_crop_needs_a_shift():
    # Margins of 2 and 4 rows, and of 2 and 5 columns, which a half turn exchanges.
    sensor, window = noise(0, (70, 71)), np.s_[2:66, 2:66]
    x = np.rot90(sensor, 2)[window]
    assert best_alignment(x, sensor[window], (2,), cropped=True) == (2, 2, 3)
    assert best_alignment(x, sensor[window], (2,), cropped=False) is None


def test_another_sensor_and_a_periodic_pattern_have_no_alignment():
    assert best_alignment(noise(1), noise(0), (1, 2, 3), cropped=True) is None
    tiled = np.tile(noise(0, (16, 16)), (4, 4))
    assert best_alignment(np.rot90(tiled), tiled, (1, 2, 3), cropped=False) is None


def test_fingerprints_join_by_sensor_at_the_turn_that_fits():
    extractor = Extractor("wavelet")
    photos = capture(0, 0), capture(1, 0), np.rot90(capture(0, 1)), capture(0, 2)
    a, stranger, turned, b = queries = [Query(extractor.read(pixels), extractor) for pixels in photos]
    groups = join_by_fingerprints([QueryGroup({query: 0}) for query in queries], range(4))
    assert [group.turns for group in groups] == [{a: 0, b: 0, turned: 3}, {stranger: 0}]


def test_photos_of_one_scene_are_not_joined_and_are_marked_so():
    """Enrolment then does not take either for another camera's."""
    scene, shape = gaussian_filter(noise(5, (384, 384)), 2.5), (384, 384)
    photo = Extractor("wavelet").read(capture(0, 0))
    groups = [
        QueryGroup({Query(photo, Extractor("wavelet")): 0}, sums={0: noise(seed, shape) + share * scene})
        for seed, share in enumerate(np.float32([0.3, 0.3, 0]) / scene.std())
    ]
    assert [group.shares_scene for group in join_by_fingerprints(groups, [0])] == [True, True, False]
