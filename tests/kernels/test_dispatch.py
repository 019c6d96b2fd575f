"""Every kernel against its plain form, through the public functions that use it."""

import inspect
import sys
import threading
from functools import partial

import jax
import numpy as np
import pytest

from necf_jax import models, ops
from necf_jax.kernels import hamming, products, strips, tpu_layout, winograd

pytestmark = [pytest.mark.slow, pytest.mark.numerical]

MODULES = hamming, products, strips, tpu_layout, winograd
# These serve the plain forms too.
COMMON = {"dot_products", "mirror", "set_bits"}


def normal(*shape):
    return np.random.default_rng(0).normal(0, 0.1, shape).astype("f4")


def convolved(x):
    return ops.conv_stack(x, [normal(3, 3, 2, 4), normal(3, 3, 4, 2)], [normal(4), normal(2)])


def residual(network, shape):
    images = 0.4 + normal(*shape) / 4
    like = jax.eval_shape(network.init, jax.random.key(0), images)
    return jax.jit(network.apply)(jax.tree.map(lambda one: normal(*one.shape), like), images)


CASES = {
    "convolution": lambda: convolved(normal(2, 6, 8, 2)),
    "its gradient": lambda: jax.jit(jax.grad(lambda x: convolved(x).var()))(normal(2, 6, 8, 2)),
    "convolution of a wide image": lambda: convolved(normal(1, 6, 192, 2)),
    "pixel shuffle": partial(residual, models.DnCNN(depth=2, width=4), (1, 4, 8, 1)),
    "U-Net of a wide image": partial(residual, models.Strided(depth=2, width=8), (1, 8, 768, 1)),
    "filter with barriers": lambda: ops.notch(normal(12, 16)),
    "NCC matrix": lambda: ops.ncc_matrix(normal(5, 100) + np.arange(5, dtype="f4")[:, None] / 100),
    "few rows of bits": lambda: ops.bit_correlation(ops.pack_signs(normal(3, 100)), length=100),
    "many rows of bits": lambda: ops.bit_correlation(ops.pack_signs(normal(20, 100)), length=100),
    "bits under jit": lambda: jax.jit(ops.bit_correlation)(ops.pack_signs(normal(3, 96))),
}


def as_on_a_tpu(*arguments, default, tpu=None, **_others):
    return (tpu or default)(*arguments)


@pytest.fixture(scope="module")
def runs():
    """For the plain forms, the CPU's kernels and the TPU's: each result, and the kernels that were called."""
    files, found = {module.__file__ for module in MODULES}, {}
    for form in ("plain", "cpu", "tpu"):
        called = set()

        def note(frame, *_, called=called):
            if frame.f_code.co_filename in files:
                called.add(frame.f_code.co_name)

        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("NECF_PLAIN_KERNELS", str(int(form == "plain")))
            patch.setattr(hamming, "FEW_BYTE_PAIRS", 0)
            if form == "tpu":
                patch.setattr(jax.lax, "platform_dependent", as_on_a_tpu)
            jax.clear_caches()
            earlier = sys.gettrace(), threading.gettrace()
            sys.settrace(note), threading.settrace(note)
            try:
                found[form] = {name: np.asarray(case()) for name, case in CASES.items()}, called
            finally:
                sys.settrace(earlier[0]), threading.settrace(earlier[1])
                jax.clear_caches()
    return found


@pytest.mark.parametrize("form", ["cpu", "tpu"])
@pytest.mark.parametrize("case", CASES)
def test_a_kernel_gives_the_result_of_its_plain_form(runs, form, case):
    expected = runs["plain"][0][case]
    np.testing.assert_allclose(runs[form][0][case], expected, atol=1e-4 * np.abs(expected).max())


def test_those_cases_reach_every_kernel_and_the_switch_leaves_all_out(runs):
    public = {
        name
        for module in MODULES
        for name, value in vars(module).items()
        if callable(value) and inspect.getmodule(value) is module and not name.startswith("_")
    }
    assert (
        {"conv_stack", "unet", "add_products", "stack"} < public - COMMON <= runs["cpu"][1] | runs["tpu"][1]
    )
    assert runs["plain"][1] & public <= COMMON


def test_the_switch_leaves_out_the_cpus_barriers(monkeypatch):
    def lowered(side):
        return ops.notch.lower(jax.ShapeDtypeStruct((side, 9), "f4")).as_text()

    assert "optimization_barrier" in lowered(5)
    monkeypatch.setenv("NECF_PLAIN_KERNELS", "1")
    assert "optimization_barrier" not in lowered(7)
