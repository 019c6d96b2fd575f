"""Every example runs: in the README, the manual, the configs and the docstrings."""

import doctest
import importlib
import inspect
import pkgutil
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import PAGES, ROOT, blocks, check_output, command_lines, run_page
from sample_files import write_samples

import necf_jax
from necf_jax import configs, losses, metrics, ops

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_charts")]

# The first two have a test_guide.py, in buckets/ and exporting/. The third has its own test below.
APART = ("buckets.md", "inference.md", "networks.md")
WITH_EXAMPLES = [
    page
    for page in PAGES
    if page.name not in APART and any(one.language in ("python", "sh") for one in blocks(page.read_text()))
]
ARRAY_FUNCTIONS = {
    name: getattr(module, name) for module in (ops, losses, metrics) for name in module.__all__
}
DOCTESTS = [
    test
    for path in sorted((ROOT / "necf_jax").rglob("*.py"))
    if ">>> " in path.read_text()
    for test in doctest.DocTestFinder().find(
        importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    )
    if test.examples
]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return write_samples(tmp_path_factory.mktemp("samples"))


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_run_and_print_what_is_shown(path, samples, tmp_path, monkeypatch):
    run_page(path.read_text(), samples, tmp_path, monkeypatch)


@pytest.mark.full_size
def test_the_tutorial_prints_its_figures_after_its_whole_training(samples, tmp_path, monkeypatch):
    run_page((ROOT / "docs/tutorial.md").read_text(), samples, tmp_path, monkeypatch, full_size=True)


def test_the_own_network_is_the_one_that_is_exported_and_evaluated(samples, tmp_path, monkeypatch):
    run_page((ROOT / "docs/guides/networks.md").read_text(), samples, tmp_path, monkeypatch)
    assert necf_jax.load_model("mine.safetensors").spec == {"architecture": "Mine", "width": 8}
    assert "mine.safetensors" in (tmp_path / "report" / "report.html").read_text()


@pytest.mark.parametrize(
    ("example", "failure"),
    [
        ("```python\nprint(1)\n```\n\n```text\n2\n```\n", AssertionError),
        ("```sh\nnecf cluster photos --out out\n```\n\n```text\ngroup-1: 6 photos\n```\n", AssertionError),
        ("```sh\nnecf extract nothing --out prints\n```\n", AssertionError),
        ("```sh\nnecf compile --no-such-flag\n```\n", SystemExit),
        ("```sh\nlaunch/machine.sh --config local --workdir run --no-such-flag\n```\n", AssertionError),
    ],
)
def test_a_wrong_example_fails(example, failure, samples, tmp_path, monkeypatch):
    with pytest.raises(failure):
        run_page(example, samples, tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("shown", "close", "wrong"),
    [
        ("top-1: 1,665 photos", "top-1:  1,665 photos", "top-1: 1,664 photos"),
        ("NCC 0.0028", "NCC 0.0029", "NCC 0.0030"),
        ("NCC 0.0028", "a NCC 0.0027 b", "NCC -0.0028"),
        ("PCE 3339.5", "PCE 3342.0", "PCE 3344.0"),
        ("AUC 99.939 %", "AUC 99.800 %", "AUC 99.700 %"),
        ("-7.955 points [-9.100, +0.050]", "-7.8 points [-9.2, -0.1]", "-7.955 points [-9.100, +0.300]"),
        ("EER 1.0 %", "EER 1.0 %", "AUC 1.0 %"),
    ],
)
def test_printed_numbers_are_held_to_the_tolerance(shown, close, wrong):
    check_output(shown, close, 0.2)
    with pytest.raises(AssertionError):
        check_output(shown, wrong, 0.2)


@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(configs.__path__)])
def test_a_configs_commands_run(name, samples, tmp_path, monkeypatch):
    """Unless the manual has the same ones, and so runs them already."""
    lines = command_lines(importlib.import_module(f"necf_jax.configs.{name}").__doc__)
    commands = [line for line in lines if line.startswith(("necf ", "launch/"))]
    assert any(f"--config {name}" in line for line in commands)
    if not set(commands) <= {line for page in PAGES for line in command_lines(page.read_text())}:
        run_page("\n".join(["```sh", *commands, "```\n"]), samples, tmp_path, monkeypatch)


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_a_docstrings_example_holds(test, samples, tmp_path, monkeypatch):
    shutil.copytree(samples / "photos", tmp_path / "photos")
    shutil.copy(samples / "unknown.dng", tmp_path)
    monkeypatch.chdir(tmp_path)
    own = {name: getattr(necf_jax, name) for name in necf_jax.__all__}
    test.globs = {"jax": jax, "jnp": jnp, "np": np, "necf_jax": necf_jax, **own, **ARRAY_FUNCTIONS}
    assert not doctest.DocTestRunner().run(test).failed


def test_every_array_function_has_an_example():
    public = ARRAY_FUNCTIONS | {"Model": necf_jax.Model}
    without = {name for name, thing in public.items() if ">>> " not in inspect.getdoc(thing)}
    assert without == {"Mined", "Triplets", "Warp", "WarpMatch"}
