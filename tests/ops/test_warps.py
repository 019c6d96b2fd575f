import jax
import numpy as np
import pytest
from compiled import collectives
from gallery_photos import pattern, warped
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import ndimage, special
from scipy.stats import norm

from necf_jax import ops
from necf_jax.matching.geometry import unwarped
from necf_jax.ops import warps

SHAPE = (500, 640)
WARPS = [(0, 0, 0, 0), (0.006, 0, -12.5, 0.4), (-0.003, 0.0018, 2.2, 9), (0, -0.0015, 0, -0.7)]


def noise(seed, shape=SHAPE):
    """Neighbouring pixels correlate, as in a phone's fingerprint."""
    return ndimage.gaussian_filter(pattern(seed, shape), 0.7).astype("f4")


def distance(found, truth):
    """The root mean square of the pixels' errors."""
    radius = np.hypot(*SHAPE) / 12**0.5
    return np.linalg.norm(np.subtract(found, truth) * (radius, radius, 1, 1))


def test_a_batch_of_warps_is_found_to_a_fraction_of_a_pixel():
    photos = np.stack([warped(noise(0), *warp) + 10 * noise(1) for warp in WARPS])
    found = ops.best_warp(photos, noise(0))
    errors = list(map(distance, np.transpose(found.warp), WARPS))
    assert errors[0] == 0
    assert max(errors) < 0.4
    assert found.z_score.min() > 0.75 * found.z_score[0] > 20
    assert found.trials[0] < found.trials[3] < found.trials[2]


@pytest.mark.slow
def test_a_large_frame_whose_blocks_are_scanned_in_pairs():
    camera, truth = noise(0, (1024, 1600)), (-0.0065, 0.0015, 4.4, -11)
    found = ops.best_warp(warped(camera, *truth) + 40 * noise(1, camera.shape), camera)
    np.testing.assert_allclose(np.subtract(found.warp, truth) * (550, 550, 1, 1), 0, atol=0.25)


def test_without_a_warp_the_z_score_is_the_root_of_the_pce():
    photo = noise(0, (256, 384)) + 5 * noise(1, (256, 384))
    found = ops.best_warp(photo, noise(0, (256, 384)))
    assert found.z_score == pytest.approx(float(ops.pce(photo, noise(0, (256, 384)))) ** 0.5, rel=0.05)


def test_the_shares_of_all_warps_add_up_to_one_and_most_go_to_the_smallest():
    assert 0 < warps.LATTICE_SUM - 7 * special.zeta(2.5) * special.zeta(1.5) < 0.02
    steps = np.indices((41,) * 4).reshape(4, -1).T - 20
    shares, lengths = 1 / warps.trials_of(steps), np.linalg.norm(steps, axis=1)
    assert 0.995 < shares.sum() < 1
    assert shares[lengths == 0] == pytest.approx(0.9)
    assert shares[(lengths > 0) & (lengths * warps.STEP < 1)].sum() > 0.07


@pytest.mark.slow
def test_unrelated_fingerprints_keep_within_the_false_accept_rate():
    each = np.stack([noise(seed, (256, 256)) for seed in range(24)])
    found = [ops.best_warp(each[:12], camera) for camera in each[12:]]
    rates = np.ravel([norm.sf(one.z_score) * one.trials for one in found])
    assert [(rates < rate).mean() < 1.5 * rate for rate in (0.3, 0.1, 0.03)] == [True] * 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_each_device_searches_its_own_photos(kind):
    camera = noise(0, (128, 128))
    photos = np.stack([np.roll(camera, shift, 0) for shift in (0, 3, -6, 9)])
    sharded = jax.device_put(photos, NamedSharding(jax.make_mesh((4,), ("data",), (kind,)), P("data")))
    np.testing.assert_allclose(ops.best_warp(sharded, camera).warp.down, (0, 3, -6, 9), atol=1e-5)
    assert not collectives(ops.best_warp.lower(sharded, camera).compile().as_text())


def test_the_z_score_has_a_gradient_and_a_blank_photo_scores_nothing():
    camera = noise(0, (128, 128))
    gradient = jax.grad(lambda x: ops.best_warp(x, camera).z_score)(noise(1, (128, 128)) + camera / 4)
    assert ops.ncc(gradient, camera) > 0.8
    assert jax.tree.map(float, ops.best_warp(0 * camera, camera)[:2]) == (ops.Warp(), 0)


@pytest.mark.parametrize("warp", WARPS[1:])
def test_resampling_undoes_a_warp(warp):
    inner = np.s_[20:-20, 20:-20]
    assert ops.ncc(unwarped(warped(noise(0), *warp), ops.Warp(*warp))[inner], noise(0)[inner]) > 0.99
