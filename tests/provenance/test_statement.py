import numpy as np
import pytest
from hypothesis import example, given, settings, strategies
from scipy import ndimage

from necf_jax.provenance.proof.backend import compiler_muted
from necf_jax.provenance.proof.statement import (
    MAX_PIXEL,
    SCALE,
    Witness,
    circuit_templates,
    consistent_patches,
    patch_similarity,
    poseidon,
    thresholds_for,
)

pytestmark = pytest.mark.slow

groth16py = pytest.importorskip("groth16py")

# Accepts only the count of a 16×16 image, and the integers of its first patch, that the templates compute.
PROBE = """
template Probe() {
    signal input expected[4], o[16][16], d[16][16], c1, c2;
    component first = Patch(8);
    first.c1 <== c1;
    first.c2 <== c2;
    for (var i = 0; i < 64; i++) {
        first.o[i] <== o[i \\ 8][i % 8];
        first.d[i] <== d[i \\ 8][i % 8];
    }
    signal count <== ConsistentPatches(16, 8)(o, d, c1, c2);
    expected === [count, first.both, first.either, first.agreeing];
}
component main {public [expected]} = Probe();
"""


@pytest.fixture(scope="module")
def circuit_finds(tmp_path_factory):
    source = tmp_path_factory.mktemp("circuit") / "probe.circom"
    source.write_text(circuit_templates() + PROBE)
    with compiler_muted():
        proving_key, verifying_key = groth16py.setup_circom(str(source), [groth16py.circomlib_path(2)])

    def finds(expected, o, d, c1, c2):
        inputs = {"expected": expected, "o": o.tolist(), "d": d.tolist(), "c1": c1, "c2": c2}
        return groth16py.Verifier(verifying_key).verify(groth16py.prove(proving_key, inputs), expected)

    return finds


def images(seed, levels, change):
    """With few levels come ties with the mean, and the extremes of every range."""
    rng, step = np.random.default_rng(seed), MAX_PIXEL // max(1, levels - 1)
    o, other = step * rng.integers(levels, size=(2, 16, 16))
    return o, np.where(rng.random((16, 16)) < change, other, o)


@settings(max_examples=12)
@given(
    strategies.integers(0, 2**32),
    strategies.sampled_from([2, 3, 1024]),
    strategies.sampled_from([0.03, 0.3, 1]),
    strategies.integers(0, 1),
    strategies.sampled_from([7500, 7501, SCALE, SCALE + 1]),
)
@example(0, 1, 0, 0, SCALE + 1)
def test_the_circuit_agrees_with_algorithm_1(circuit_finds, seed, levels, change, above, c2):
    o, d = images(seed, levels, change)
    both, either, agreeing = (int(each[0, 0]) for each in patch_similarity(o, d, 8)[:3])
    c1 = SCALE * both // max(either, 1) + above  # On either side of the first patch's own C1.
    assert circuit_finds([int(consistent_patches(o, d, 8, c1, c2)), both, either, agreeing], o, d, c1, c2)


def test_the_probe_rejects_a_wrong_count(circuit_finds):
    o, d = images(0, 1024, 0.3)
    first = [int(each[0, 0]) for each in patch_similarity(o, d, 8)[:3]]
    assert not circuit_finds([3, *first], o, d, 0, 0)


@given(strategies.integers(0, 2**32), strategies.sampled_from([2, 1024]))
def test_algorithm_1_follows_the_papers_equations(seed, levels):
    def sobel(image):
        return sum(ndimage.sobel(image, axis, mode="nearest") ** 2 for axis in (0, 1))

    def pool(image):
        return image.reshape(2, 4, 2, 4).mean(axis=(1, 3))

    def threshold(image):
        return image > image.mean()

    whole = images(seed, levels, 0.3)
    result = patch_similarity(*whole, 8)
    o, d = (image[8:, :8] for image in whole)
    a, b = threshold(sobel(o)), threshold(sobel(d))
    overlap = np.mean(threshold(pool(o)) == threshold(pool(sobel(d))))
    assert (result.both[1, 0], result.either[1, 0]) == ((a & b).sum(), (a | b).sum())
    assert result.agreeing[1, 0] / result.cells == max(overlap, 1 - overlap)


def test_algorithm_1_on_two_steps_by_hand():
    o, d = (np.tile(100 * (np.arange(8) >= step), (8, 1)) for step in (4, 5))
    assert [int(each[0, 0]) for each in patch_similarity(o, d, 8)[:3]] == [8, 24, 4]
    assert [consistent_patches(o, d, 8, c1, SCALE + 1) for c1 in (3333, 3334)] == [1, 0]


def test_poseidon_gives_circomlibs_test_vector():
    assert poseidon(1, 2) == 0x115CC0F5E7D690413DF64C6B9662E9CF2A3617F2743245519E19607A4417189A


def test_the_integer_ncc_is_pearsons():
    o, d = images(0, 1024, 0.5)
    expected = np.corrcoef((o - d).ravel(), (o > 500).ravel())[0, 1]
    assert Witness(o, d, o > 500, 0).ncc() == pytest.approx(expected)


def test_the_threshold_follows_the_false_accept_rate():
    assert thresholds_for(128, 0.025).ncc == 154  # 1.96 / 128, rounded up.
