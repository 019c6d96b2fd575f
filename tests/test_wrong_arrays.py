"""An array of another type or shape gives the right number or an `InputError`, in every array function."""

import contextlib
import inspect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from necf_jax import InputError, losses, metrics, ops
from necf_jax.metrics import Roc
from necf_jax.ops import BlockFilter, Evidence

RNG = np.random.default_rng(0)
# Whole numbers that every type holds. All axes are of one length, so that a stray one broadcasts.
X, Y = RNG.integers(0, 240, (2, 4, 4, 4)).astype("f4")
IMAGES = RNG.integers(0, 240, (2, 32, 32)).astype("f4")
WEIGHTS = RNG.integers(1, 200, (2, 2, 2)).astype("f4")
KERNEL, BIAS = RNG.integers(0, 200, (3, 3, 4, 4)).astype("f4"), X[0, 0]
CELLS, PACKED = ops.cell_luminance(IMAGES[:, :16].repeat(3, 2) / 240), ops.pack_signs(X - Y)
SCORES, GENUINE, LABELS = X.ravel(), Y.ravel() > 120, np.array([0, 1, 0, 1])
COUNTS = X[0].ravel(), Y[0].ravel()
RATES, BLOCKS = (np.float32([0, 0, 1, 1]), np.float32([0, 1, 1, 1])), BlockFilter("float", 16)

CALLS = {
    "BlockFilter.apply": (BLOCKS.apply, IMAGES, WEIGHTS),
    "BlockFilter.correlation": (BLOCKS.correlation, IMAGES, WEIGHTS, IMAGES[::-1], WEIGHTS),
    "BlockFilter.grid": (lambda x: BLOCKS.grid(x.shape), IMAGES),
    "BlockFilter.weights": (BLOCKS.weights, CELLS),
    "Evidence.__add__": (lambda a, b: Evidence(a, a) + Evidence(b, b), X[0], Y[0]),
    "Evidence.estimate": (lambda *sums: Evidence(*sums).estimate(), X[0], Y[0]),
    "Ranking.accuracy": (lambda x: metrics.ranking(x, LABELS).accuracy(), X[0]),
    "Ranking.open_set": (lambda x: metrics.ranking(x, LABELS).open_set(0.5), X[0]),
    "Roc.auc": (lambda *rates: Roc(*rates).auc, *RATES),
    "Roc.det": (lambda *rates: Roc(*rates).det, *RATES),
    "Roc.eer": (lambda *rates: Roc(*rates).eer, *RATES),
    "Roc.from_counts": (Roc.from_counts, *COUNTS),
    "Roc.from_scores": (lambda *scores: Roc.from_scores(*scores).auc, *COUNTS),
    "Roc.tar_at": (lambda *rates: Roc(*rates).tar_at(0.5), *RATES),
    "auc_eer": (
        lambda *arrays: metrics.auc_eer(*arrays[:3], where=arrays[3]),
        X[0],
        LABELS,
        LABELS,
        Y[0] > 40,
    ),
    "batch_hard": (losses.batch_hard, X[0], LABELS),
    "best_warp": (lambda *pair: ops.best_warp(*pair).z_score, IMAGES, IMAGES + IMAGES[::-1] // 16),
    "bit_correlation": (partial(ops.bit_correlation, length=16), PACKED),
    "cell_luminance": (ops.cell_luminance, IMAGES),
    "conv3x3": (ops.conv3x3, X[None], KERNEL),
    "conv_stack": (lambda x, kernel, bias: ops.conv_stack(x, [kernel], [bias]), X[None], KERNEL, BIAS),
    "depth_to_space": (ops.depth_to_space, X[None]),
    "evidence": (ops.evidence, X[0], Y[0]),
    "focal_frequency_loss": (losses.focal_frequency_loss, X, Y),
    "mle": (ops.mle, X, Y),
    "ncc": (ops.ncc, X, Y),
    "ncc_matrix": (ops.ncc_matrix, X),
    "notch": (ops.notch, X),
    "pack_signs": (ops.pack_signs, X),
    "paired_difference": (lambda *arrays: metrics.paired_difference(*arrays)[0], X[0], Y[0], LABELS),
    "pce": (ops.pce, X, Y),
    "postprocess": (ops.postprocess, X),
    "ranking": (lambda *arrays: metrics.ranking(*arrays).rank, X[0], LABELS, LABELS),
    "roc": (metrics.roc, SCORES, GENUINE, SCORES > 20),
    "separation_loss": (losses.separation_loss, X, LABELS),
    "space_to_depth": (ops.space_to_depth, X[None]),
    "threshold_at": (partial(metrics.threshold_at, far=0.5), SCORES, GENUINE),
    "to_grey": (ops.to_grey, X[..., :3]),
    "triplet_loss": (losses.triplet_loss, X, LABELS),
    "unpack_signs": (partial(ops.unpack_signs, length=16), PACKED[..., 0][:, :2]),
    "wavelet_residual": (ops.wavelet_residual, X),
    "wiener": (ops.wiener, X),
    "zero_mean": (ops.zero_mean, X),
}
RESULTS = {"Mined", "Triplets", "Warp", "WarpMatch"}  # They hold arrays, and compute nothing.
# Each new type or shape compiles these again, which takes long. So they get fewer.
SLOW = {"conv3x3", "conv_stack", "notch", "paired_difference", "postprocess", "wavelet_residual", "wiener"}
SLOW |= {"best_warp"}
REFUSED_TYPES = {"cell_luminance": "iu", "pack_signs": "b"}

SHAPES = {
    "column": lambda x: x[..., None],
    "channels": lambda x: np.stack([x] * 3, -1),
    "leading": lambda x: x[None],
    "first": lambda x: x[:1],
    "short": lambda x: x[:-1],
}
# These make another proper call, with a result of its own. A number is the argument that alone changes.
PROPER = {
    "BlockFilter.apply": {"first 1", "short 1"},  # One set of weights for all.
    "BlockFilter.correlation": {"first 1", "first 3", "short 1", "short 3"},
    "Evidence.__add__": {"channels"},  # These three work pixel by pixel.
    "Evidence.estimate": {"channels"},
    "evidence": {"channels"},
    "Roc.auc": {"channels"},  # Several curves, as `vmap` gives them.
    "Roc.det": {"channels"},
    "Roc.tar_at": {"channels"},
    "Roc.from_scores": {"first 0", "first 1", "short 0", "short 1"},  # Fewer scores.
    "auc_eer": {"first 3"},  # One row of `where` for all.
    "best_warp": {"first 0", "first 1", "short 0", "short 1"},  # One against each of the others.
    "bit_correlation": {"channels"},  # Longer fingerprints.
    "conv3x3": {"short 0"},  # No images.
    "conv_stack": {"short 0"},
    "focal_frequency_loss": {"first 0", "first 1"},  # One image against each of the others.
    "ncc": {"first 0", "first 1"},
    "pce": {"first 0", "first 1"},
    "roc": {"channels", "first 2"},  # Each pair three times, and one `where` for all.
    "threshold_at": {"channels"},
    "to_grey": {"channels"},
    "unpack_signs": {"channels"},
}


def values(result):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)], dtype=float)


def is_right(found, expected):
    found, expected = values(found), values(expected)
    return found.shape == expected.shape and np.allclose(found, expected, rtol=2e-3, atol=1e-4)


def test_the_table_has_every_public_function():
    names = set()
    for module in (ops, losses, metrics):
        for name in set(module.__all__) - RESULTS:
            if not inspect.isclass(public := getattr(module, name)):
                names.add(name)
                continue
            members = vars(public).keys() - public.__annotations__.keys()
            names |= {f"{name}.{member}" for member in members if member[0] != "_" or member == "__add__"}
    assert names == set(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_any_type_gives_the_result_of_float32(name):
    function, *arrays = CALLS[name]
    trials = [("u1", function), ("u2", function), ("i4", function), ("i8", function), ("?", function)]
    trials += [("f2", function), ("u1", jax.jit(function))]
    for dtype, call in trials[:1] if name in SLOW else trials:
        typed = [x.astype(dtype) if x.dtype == np.float32 else x for x in arrays]
        if np.dtype(dtype).kind in REFUSED_TYPES.get(name, ""):
            with pytest.raises(InputError, match=name):
                call(*typed)
        else:
            expected = function(*(x.astype(plain.dtype) for x, plain in zip(typed, arrays, strict=True)))
            assert is_right(call(*typed), expected), dtype


@pytest.mark.parametrize("name", CALLS)
def test_another_shape_gives_the_same_result_or_is_refused(name):
    function, *arrays = CALLS[name]
    trials = {shape: list(map(SHAPES[shape], arrays)) for shape in ("column", "channels", "leading")}
    for place, array in enumerate(arrays if len(arrays) > 1 else ()):
        for shape, change in SHAPES.items():
            trials[f"{shape} {place}"] = [*arrays[:place], change(array), *arrays[place + 1 :]]
    silent, expected = set(), function(*arrays)
    for trial in trials.keys() - PROPER.get(name, set()) - ({"leading"} if name in SLOW else set()):
        with contextlib.suppress(InputError):
            silent |= set() if is_right(function(*trials[trial]), expected) else {trial}
    assert not silent


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda x: ops.postprocess(x[..., None]),
            r"postprocess got `x` float32 \(4, 4, 4, 1\)\. Give .*channel",
        ),
        (
            lambda x: losses.triplet_loss(x, LABELS[:, None]),
            r"triplet_loss got .*`identities` int64 \(4, 1\)",
        ),
        (lambda x: losses.triplet_loss(x[:, 0, 0], LABELS), "residuals"),
        (lambda x: losses.batch_hard(x[0, :, :1], LABELS), "distances"),
        (lambda x: losses.focal_frequency_loss(x[:, None], x), "targets"),
        (lambda x: losses.focal_frequency_loss(x, x[0, 0]), "targets"),
        (lambda x: metrics.auc_eer(x[0, ..., None], LABELS, LABELS[:, None]), "column_cameras"),
        (lambda x: Roc(*RATES).tar_at(x[0, 0]), "one rate"),
        (lambda x: ops.to_grey(x[..., :2]), "RGB"),
        (lambda x: ops.pce(x[0, 0], x[0, 0]), "height, width"),
        (lambda x: ops.bit_correlation(ops.pack_signs(x.ravel())), "first axis"),
        (lambda x: ops.bit_correlation(ops.pack_signs(x), length=33), "`length` from 1 to 32"),
        (lambda x: ops.unpack_signs(x.astype("i4"), 8), "pack_signs"),
        (lambda x: ops.conv_stack(x[None], [KERNEL] * 2, [BIAS]), "biases"),
        (lambda x: BLOCKS.weights(x), "cell_luminance"),
        (lambda x: BLOCKS.apply(IMAGES, x[:2, :2, :1]), "one for each block"),
        (lambda x: BLOCKS.correlation(IMAGES, x[0, :2, :2], IMAGES, WEIGHTS), "a_weights"),
        (
            lambda x: BLOCKS.correlation(IMAGES[:, :16], x[:2, :1, :2], IMAGES[..., :16], x[:2, :2, :1]),
            "one size",
        ),
    ],
)
def test_a_refusal_needs_no_values_and_says_what_is_wrong(call, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(jax.vmap(call), X[None])


@pytest.mark.parametrize(
    ("function", "arrays", "in_full"),
    [
        (losses.focal_frequency_loss, (X, Y[0]), (X, Y[[0] * 4])),
        (losses.focal_frequency_loss, (X, 0), (X, 0 * X)),
        (losses.focal_frequency_loss, (X[:, None], Y[:, None]), (X, Y)),
        (losses.triplet_loss, (X[..., None], LABELS), (X, LABELS)),
        (ops.ncc, (X[:, None], Y), (X.repeat(4, 0), np.tile(Y, (4, 1, 1)))),
        (ops.ncc, (X[0].tolist(), Y[0].tolist()), (X[0], Y[0])),
        (ops.ncc_matrix, (X[..., None],), (X,)),
        (ops.mle, (np.stack([X, Y]), Y), (np.stack([X, Y]), np.stack([Y, Y]))),
        (ops.to_grey, (X,), (X[..., :3],)),
        (BLOCKS.apply, (IMAGES, WEIGHTS[0]), (IMAGES, WEIGHTS[[0, 0]])),
        (BLOCKS.apply, (IMAGES, 1.0), (IMAGES, WEIGHTS**0)),
        (metrics.roc, (X[0], GENUINE[:4].tolist()), (X[0], np.tile(GENUINE[:4], (4, 1)))),
        (Roc.from_counts, [x.tolist() for x in COUNTS], COUNTS),
    ],
)
def test_batch_axes_lists_and_numbers_serve(function, arrays, in_full):
    assert is_right(function(*arrays), function(*in_full))


@pytest.mark.parametrize(
    ("function", "dtype", "large"),
    [
        (lambda x: losses.focal_frequency_loss(x[0], -x[1]), "f2", 250),
        (lambda x: Evidence(x[0], x[0]) + Evidence(x[1], x[1]), "f2", 250),
        (lambda x: ops.mle(*x), "f2", 1),
        (lambda x: Roc.from_counts(*x.reshape(2, -1)), "f2", 250),
        (lambda x: Roc.from_counts(*x.reshape(2, -1)), "i4", 2**23),
    ],
)
def test_sums_do_not_overflow(function, dtype, large):
    x = (large * np.stack([X, Y])).astype(dtype)
    expected = function(x.astype("f4"))
    assert is_right(function(x), expected)
    assert is_right(function(jnp.asarray(x)), expected)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize(("no", "yes"), [(0, 1), (-1, 1), (0.0, 1.0), (np.uint8(0), np.uint8(255))])
def test_two_numbers_serve_as_booleans(transform, no, yes):
    def figures(genuine, where):
        return metrics.roc(X[0], genuine, where), metrics.auc_eer(X[0], LABELS, where=where)

    genuine, where = Y[0] > 120, Y[1] > 60
    labels = np.where(where, np.where(genuine, yes, no), 7)  # Those that are left out may be anything.
    assert is_right(transform(figures)(labels, np.where(where, yes, no)), figures(genuine, where))


@pytest.mark.parametrize("classes", [(0, 1, 2), (1, 2), (-1, 0, 1), (0, 1, np.nan)])
@pytest.mark.parametrize("name", ["genuine", "where"])
def test_class_numbers_are_refused_or_under_jit_give_nan(classes, name):
    arguments = {"genuine": GENUINE} | {name: np.resize(classes, len(SCORES))}
    with pytest.raises(InputError, match=f"`{name}`.*class numbers"):
        metrics.roc(SCORES, **arguments)
    assert np.isnan(jax.jit(metrics.roc)(SCORES, **arguments).auc)
