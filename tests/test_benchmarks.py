"""The benchmarks are too slow to run here, and some need the `bench` extra. So their sources are read."""

import ast
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FILES = sorted((ROOT / "benchmarks").rglob("*.py"))
SCRIPTS = [
    path for path in FILES if path.parents[1].name == "benchmarks" and "if __name__" in path.read_text()
]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def docstring(path):
    return ast.get_docstring(ast.parse(path.read_text()))


def source_of(module):
    stem = ROOT / module.replace("necf_jax.configs", "configs").replace(".", "/")
    return next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()), None)


def names_bound_in(node):
    """Those of its own scope, and not of the functions and classes in it."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.ClassDef):
            yield child.name
        elif isinstance(child, ast.alias):
            yield child.asname or child.name
        elif isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store):
            yield child.id
        else:
            yield from names_bound_in(child)


@cache
def names_of(module):
    path = source_of(module)
    return set(names_bound_in(ast.parse(path.read_text()))) if path else set()


def missing_names(source):
    """What `source` imports from this repository, or reads from one of its modules, and does not exist."""
    nodes, imported = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            imported |= {alias: f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            imported |= {alias: alias.name for alias in node.names}
    ours = {alias: name for alias, name in imported.items() if re.match(r"(necf_jax|benchmarks)\b", name)}
    modules = {alias.asname or alias.name: name for alias, name in ours.items() if source_of(name)}
    attributes = {
        f"{modules[node.value.id]}.{node.attr}"
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in modules
    }

    def exists(name):
        module, _, last = name.rpartition(".")
        return source_of(name) or last in names_of(module) or last in ("__file__", "__path__")

    return sorted(name for name in {*ours.values(), *attributes} if not exists(name))


def test_the_listing_has_every_script_by_group_and_imports_none():
    command = [
        sys.executable,
        "-S",
        "-X",
        "importtime",
        "-m",
        "benchmarks",
    ]  # -S leaves no package to import.
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert not re.search(r"benchmarks\.(?!__main__)|necf_jax", result.stderr)
    listed = [
        (section.partition(":")[0], *entry)
        for section in result.stdout.split("\n\n")
        for entry in re.findall(r"python -m (\S+)\n +(.+)", section)
    ]
    assert listed == [
        (path.parent.name, module_name(path), docstring(path).splitlines()[0]) for path in SCRIPTS
    ]
    modules = {module for _, module, _ in listed}
    assert {"benchmarks.speed.table", "benchmarks.accuracy.models", "benchmarks.provenance.key"} <= modules
    assert not {"benchmarks.accuracy.scaled_training", "benchmarks.speed.peers.runtimes"} & modules


@pytest.mark.parametrize("path", SCRIPTS, ids=module_name)
def test_a_usage_line_names_its_own_script_and_flags(path):
    lines = re.findall(r"^ *python -m (\S+)(.*)", docstring(path), re.MULTILINE)
    assert lines
    for module, arguments in lines:
        if module != module_name(path):  # A group's name runs one of its scripts.
            assert f"from {module_name(path)} import main" in source_of(f"{module}.__main__").read_text()
        assert all(f'"{flag}"' in path.read_text() for flag in re.findall(r"--[\w-]+", arguments))


@pytest.mark.parametrize("path", FILES, ids=module_name)
def test_every_imported_name_exists(path):
    assert missing_names(path.read_text()) == []


@pytest.mark.parametrize(
    ("source", "missing"),
    [
        ("from necf_jax import Extractor, Gone", "necf_jax.Gone"),
        ("def f():\n    from necf_jax.gone import f", "necf_jax.gone.f"),
        ("from necf_jax import ops as o\no.ncc, o.gone", "necf_jax.ops.gone"),
        ("import torch, necf_jax\nnecf_jax.train, necf_jax.gone", "necf_jax.gone"),
        ("from benchmarks.provenance.key import main, parser", "benchmarks.provenance.key.parser"),
    ],
)
def test_a_stale_name_is_noticed(source, missing):
    assert missing_names(source) == [missing]
