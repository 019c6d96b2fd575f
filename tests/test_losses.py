from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import PartitionSpec as P
from scipy.spatial.distance import cdist

from necf_jax import InputError
from necf_jax.losses import Mined, batch_hard, focal_frequency_loss, triplet_loss

pytestmark = pytest.mark.numerical

jitted_triplet_loss = jax.jit(triplet_loss)


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def test_mining_on_points_along_a_line():
    points = np.array([0, 1, 5, 3, 9, 20], np.float32)
    positives, negatives, complete = batch_hard(abs(points[:, None] - points), np.array([0, 0, 0, 1, 1, 2]))
    assert positives[:5].tolist() == [2, 2, 0, 4, 3]
    assert negatives.tolist() == [3, 3, 3, 1, 2, 4]
    assert complete.tolist() == [True] * 5 + [False]


@given(st.lists(st.integers(0, 3), min_size=8, max_size=8), st.integers(0, 1000))
def test_triplet_loss_is_the_worst_of_all_triplets(identities, seed):
    residuals = noise(seed, 8, 15)
    distance = np.sqrt(2 * cdist(residuals, residuals, "correlation").clip(0))
    expected = np.zeros(8)
    for a, p, n in np.ndindex(8, 8, 8):
        if a != p and identities[a] == identities[p] != identities[n]:
            expected[a] = max(expected[a], distance[a, p] - distance[a, n] + 0.2)
    np.testing.assert_allclose(jitted_triplet_loss(residuals, np.array(identities)).loss, expected, atol=1e-5)


def easiest(distances, identities):
    """Each row's nearest of its identity, and farthest of any other."""
    same = identities[:, None] == identities
    positive = same & ~jnp.eye(len(same), dtype=bool)
    return Mined(
        jnp.where(positive, distances, 9).argmin(1), jnp.where(same, 0, distances).argmax(1), positive.any(1)
    )


@pytest.mark.parametrize("miner", [easiest, lambda *arrays: tuple(easiest(*arrays))], ids=["Mined", "tuple"])
@pytest.mark.parametrize("devices", [1, 2])
def test_a_miner_chooses_the_triplets(miner, devices):
    # Waves that are 60°, 90°, 120° and 180° out of phase lie 1, √2, √3 and 2 apart.
    residuals = np.cos(np.radians([[0], [60], [180], [270]]) + np.arange(4) * np.pi / 2).astype("f4")
    loss = partial(triplet_loss, margin=0.5, miner=miner)
    if devices > 1:
        mesh = jax.sharding.Mesh(jax.devices()[:devices], ("data",))
        loss = jax.shard_map(
            partial(loss, axis_name="data"), mesh=mesh, in_specs=P("data"), out_specs=P("data")
        )
    found = jax.jit(loss)(residuals, np.array([0, 0, 0, 1]))
    far = 2 * np.sin(np.radians(75))
    np.testing.assert_allclose(found.positive[:3], [1, 1, 3**0.5], atol=1e-6)
    np.testing.assert_allclose(found.negative, [2**0.5, far, 2**0.5, far], atol=1e-6)
    np.testing.assert_allclose(found.loss, [1.5 - 2**0.5, 0, 3**0.5 + 0.5 - 2**0.5, 0], atol=1e-6)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda mined: None,
        lambda mined: mined[:2],
        lambda mined: mined._replace(positive=mined.positive[:1]),
        lambda mined: mined._replace(negative=mined.negative[:, None]),
        lambda mined: mined._replace(negative=mined.negative * 1.0),
        lambda mined: mined._replace(positive=mined.complete),
        lambda mined: mined._replace(complete=2 * mined.complete - 1),
        lambda mined: mined._replace(complete=True),
    ],
)
def test_what_a_miner_returns_is_checked(spoil):
    loss = partial(triplet_loss, miner=lambda *arrays: spoil(easiest(*arrays)))
    with pytest.raises(InputError, match=r"`miner` that returns three arrays \[4\]"):
        jax.eval_shape(loss, noise(0, 4, 15), np.arange(4) // 2)


@pytest.mark.parametrize("residual", [np.zeros(15), np.arange(15)])
def test_collapsed_embeddings_give_the_margin_and_a_finite_gradient(residual):
    residuals = np.tile(residual.astype(np.float32), (8, 1))
    loss, gradient = jax.value_and_grad(lambda x: jitted_triplet_loss(x, np.arange(8) // 2).loss.mean())(
        residuals
    )
    assert loss == pytest.approx(0.2)
    assert not gradient.any()


@pytest.mark.parametrize("shape", [(6, 8), (5, 7)])
def test_without_focal_weights_the_frequency_loss_is_the_squared_error(shape):
    a, b = noise(0, 3, *shape), noise(1, 3, *shape)
    loss = jax.jit(partial(focal_frequency_loss, alpha=0))(a, b)
    np.testing.assert_allclose(loss, np.square(a - b).mean(axis=(1, 2)), rtol=1e-5)


@pytest.mark.parametrize(("alpha", "shape"), [(1.0, (6, 8)), (2.5, (5, 7))])
def test_focal_weights_scale_the_error_and_carry_no_gradient(alpha, shape):
    a, b = noise(0, 3, *shape), noise(1, 3, *shape)
    spectrum = np.fft.fft2(a, norm="ortho") - np.fft.fft2(b, norm="ortho")
    weights = abs(spectrum) ** alpha
    weights /= weights.max(axis=(1, 2), keepdims=True)
    loss, gradient = jax.jit(jax.value_and_grad(lambda x: focal_frequency_loss(x, b, alpha=alpha).sum()))(a)
    assert loss == pytest.approx((weights * abs(spectrum) ** 2).mean(axis=(1, 2)).sum(), rel=1e-5)
    expected = 2 * np.fft.ifft2(weights * spectrum, norm="ortho").real / a[0].size
    np.testing.assert_allclose(gradient, expected, atol=1e-6)


def test_a_perfect_prediction_has_no_loss_and_no_gradient():
    a = noise(0, 2, 4, 4)
    loss, gradient = jax.jit(jax.value_and_grad(lambda x: focal_frequency_loss(x, a).sum()))(a)
    assert loss == 0
    assert not gradient.any()


def test_both_losses_work_inside_a_users_pmap():
    images, targets, identities = noise(0, 16, 5, 6), noise(1, 16, 5, 6), np.arange(16) % 5
    weights = noise(2, 6, 6)

    def loss(weights, images, targets, identities, axis_name=None):
        residuals = images @ weights
        triplets = triplet_loss(residuals, identities, axis_name=axis_name)
        return jnp.mean(triplets.loss + focal_frequency_loss(residuals, targets))

    @partial(jax.pmap, axis_name="devices", in_axes=(None, 0, 0, 0))
    def on_each_device(*arguments):
        return jax.lax.pmean(jax.value_and_grad(loss)(*arguments, "devices"), "devices")

    values, gradients = on_each_device(
        weights, *(a.reshape(8, 2, *a.shape[1:]) for a in (images, targets, identities))
    )
    value, gradient = jax.jit(jax.value_and_grad(loss))(weights, images, targets, identities)
    np.testing.assert_allclose(values, value, rtol=1e-5)
    np.testing.assert_allclose(np.asarray(gradients)[0], gradient, atol=1e-6)
