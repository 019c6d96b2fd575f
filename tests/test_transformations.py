"""Every public array function under JAX's transformations, against its plain call on NumPy arrays.

The other tests check that plain call against independent references.
"""

from functools import cache, partial

import jax
import numpy as np
import pytest
from compiled import collectives
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax import losses, metrics, ops

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X = RNG.uniform(0.2, 0.8, (4, 16, 16)).astype("f4")
Y = RNG.normal(size=(4, 16, 16)).astype("f4")
KERNEL = RNG.normal(size=(3, 3, 1, 1)).astype("f4")
LABELS, BLOCKS = np.array([0, 1, 0, 1]), ops.BlockFilter("float", block=16)


def by_blocks(x):
    weights = BLOCKS.weights(ops.cell_luminance(X)) * ops.BlockFilter(block=16).weights(ops.cell_luminance(x))
    return BLOCKS.correlation(x, weights, Y, weights)


def images(x):
    cells = ops.space_to_depth(x[..., None])
    return ops.depth_to_space(cells * ops.to_grey(cells[..., :3])[..., None])


SMOOTH = {
    "wavelet": lambda x: ops.wavelet_residual(60 * x),
    "postprocess": ops.postprocess,
    "notch": partial(ops.postprocess, estimates_k=True),
    "mle": lambda x: ops.mle(x * Y, x, white=1),
    "ncc": lambda x: ops.ncc(x, Y[0]),
    "square": ops.ncc_matrix,
    "rectangular": lambda x: ops.ncc_matrix(x, Y[:3]),
    "pce": lambda x: ops.pce(x, Y),
    "blocks": by_blocks,
    "images": images,
    "conv": lambda x: ops.conv3x3(x[..., None], KERNEL),
    "triplet": lambda x: losses.triplet_loss(x, LABELS, margin=1.0).loss,
    "frequency": lambda x: losses.focal_frequency_loss(x, Y, alpha=0.0),
}
STEPPED = {
    "signs": lambda x: ops.unpack_signs(ops.pack_signs(x - 0.5), 15),
    "bits": lambda x: ops.bit_correlation(ops.pack_signs(x[:, :3, :5] - 0.5), length=15),
    "mining": lambda x: losses.batch_hard(x[:, 0, :4], LABELS).negative,
    "auc": lambda x: metrics.auc_eer(x[:, 0, :4], LABELS)[0],
}
FUNCTIONS = SMOOTH | STEPPED


@cache
def plain(name):
    return np.asarray(FUNCTIONS[name](X))


def assert_right(found, name):
    np.testing.assert_allclose(found, plain(name), atol=1e-4 * np.abs(plain(name)).max())


def sharded(x, kind):
    mesh = jax.make_mesh((2, 2), ("data", "model"), (kind,) * 2)
    return jax.device_put(x, NamedSharding(mesh, P("data")))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_under_vmap_inside_pmap(name):
    stacked = np.stack([[X[::-1] ** 2, X], [X**2, 1 - X]])
    assert_right(np.asarray(jax.pmap(jax.vmap(FUNCTIONS[name]))(stacked))[0, 1], name)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_under_jit_on_sharded_input(name):
    """Explicit axes are handed to the compiler as automatic ones, so this covers both."""
    assert_right(jax.jit(FUNCTIONS[name])(sharded(X, AxisType.Explicit)), name)


@pytest.mark.parametrize("name", SMOOTH)
def test_the_gradient_is_the_slope_and_stays_finite_for_a_blank(name):
    weights = np.random.default_rng(1).normal(size=plain(name).shape).astype("f4")
    gradient = jax.jit(jax.grad(lambda x: (SMOOTH[name](x) * weights).sum()))
    ahead, behind = (
        np.sum(np.asarray(SMOOTH[name](X + step * Y)) * weights, dtype="f8") for step in (3e-4, -3e-4)
    )
    assert np.sum(gradient(X) * Y) == pytest.approx((ahead - behind) / 6e-4, rel=0.03)
    assert np.isfinite(gradient(0 * X)).all()


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_fingerprints_are_never_gathered(kind):
    x = sharded(X, kind)
    compiled = jax.jit(lambda x: ops.ncc_matrix(ops.zero_mean(ops.notch(x)))).lower(x).compile()
    assert max(exchange.bytes for exchange in collectives(compiled.as_text())) <= X.nbytes // 2
    np.testing.assert_allclose(
        compiled(x), ops.ncc_matrix(np.asarray(ops.zero_mean(ops.notch(X)))), atol=1e-5
    )
    assert_right(ops.ncc_matrix(x), "square")  # Without jit, too.


def test_inside_pmap_each_device_gets_its_rows_of_the_whole_matrix():
    rows = jax.pmap(partial(ops.ncc_matrix, axis_name="devices"), "devices")(X.reshape(2, 2, 16, 16))
    np.testing.assert_allclose(np.reshape(rows, (4, 4)), np.corrcoef(X.reshape(4, -1)), atol=1e-6)


def test_numpy_gives_numpy_and_jax_gives_jax():
    for name in ("mle", "ncc", "square", "rectangular", "signs", "bits"):
        assert isinstance(FUNCTIONS[name](X), np.ndarray)
        found = FUNCTIONS[name](jax.numpy.asarray(X))
        assert isinstance(found, jax.Array)
        assert_right(found, name)


def test_under_a_mesh_set_for_the_whole_program():
    x = sharded(X, AxisType.Explicit)
    with jax.set_mesh(x.sharding.mesh):
        found = {"square": ops.ncc_matrix(x), "triplet": SMOOTH["triplet"](X)}
    for name, values in found.items():
        assert_right(values, name)
