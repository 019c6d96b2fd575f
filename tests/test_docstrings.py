"""The examples in the docstrings hold, and each public array function has one."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import necf_jax
from necf_jax import losses, metrics, ops

pytestmark = pytest.mark.slow

PUBLIC = {name: getattr(module, name) for module in (ops, losses, metrics) for name in module.__all__}
PUBLIC["Model"] = necf_jax.Model
PUBLIC = {name: thing for name, thing in PUBLIC.items() if name not in ("Mined", "Triplets")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_holds(name):
    names = {"jax": jax, "jnp": jnp, "np": np, "necf_jax": necf_jax, "ops": ops, **PUBLIC}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted and not results.failed
