"""What the README and the manual state, apart from their examples."""

import configparser
import re
import runpy
import subprocess
import sys

import markdown
import pytest
from examples import PAGES, ROOT

import necf_jax
from necf_jax.cli.main import build_parser


def test_the_library_page_lists_every_array_function():
    text = (ROOT / "docs/reference/arrays.md").read_text()
    for module in ("ops", "losses", "metrics"):
        assert set(re.findall(rf"`{module}\.(\w+)`", text)) == set(getattr(necf_jax, module).__all__)


def test_help_imports_nothing_heavy():
    program = (
        "import sys; from necf_jax.cli.main import build_parser; build_parser().format_help();"
        "print(sorted({'jax', 'numpy', 'rich'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"


def test_the_interface_page_lists_exactly_the_public_names():
    text = (ROOT / "docs/reference/api.md").read_text()
    first_cells = "".join(re.findall(r"^\| (`.*?)(?:, with .*?|, a .*?)? \|", text, re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == necf_jax.__all__
    assert all(getattr(necf_jax, name).__doc__ for name in necf_jax.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize(
    ("text", "is_broken"),
    [
        ("| a | b |\n|---|---|\n| `x|y` | [c](d) |\n\n`{{name}}`\n\n```\n|---|\n```", False),
        ("{{simulator:| Step | Range |\n|---|---|\n| White}}", True),
        ("Some {{name}}.", True),
        ("No empty line.\n| a | b |\n|---|---|\n| 1 | 2 |", True),
        ("| a | b |\n|---|---|\n| 1 | 2 | 3 |", True),
        ("A [link](that is cut", True),
        ("Some `code that is cut", True),
        ("<!-- docstrings: ops.*\n-->", True),
    ],
)
def test_the_site_refuses_a_page_that_shows_its_markup(text, is_broken):
    faults = runpy.run_path(ROOT / ".ci/site/hooks.py")["faults"]
    html = markdown.markdown(text, extensions=["tables", "fenced_code"])
    assert any(faults(text, html)) == is_broken


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in PAGES) <= 32_000


def test_the_reference_shows_every_public_docstring():
    pages = "".join(page.read_text() for page in PAGES)
    shown = set(re.findall(r"\w+", " ".join(re.findall(r"^<!-- docstrings: (.*) -->", pages, re.MULTILINE))))
    for module in ("ops", "losses", "models"):
        shown |= set(getattr(necf_jax, module).__all__)
    assert set(necf_jax.__all__) <= shown


def flags_of(parser):
    for action in parser._actions:
        yield from action.option_strings
        for command in action.choices.values() if isinstance(action.choices, dict) else ():
            yield from flags_of(command)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_flags_keys_functions_and_benchmarks_in_the_prose_exist(page):
    flags, config = {*flags_of(build_parser()), "--dry-run"}, necf_jax.load_config("default")
    for code in re.findall(r"`([^`]+)`", re.sub(r"(?s)```.*?```", "", page.read_text())):
        if benchmark := re.search(r"-m (benchmarks\.[\w.]+)", code):
            module = {"benchmarks.speed": ".table", "benchmarks.accuracy": ".models"}.get(benchmark[1], "")
            source = (ROOT / f"{(benchmark[1] + module).replace('.', '/')}.py").read_text()
            assert all(f'"{flag}"' in source for flag in re.findall(r"--[\w-]+", code)), code
        elif code.startswith(("necf ", "--")):
            assert set(re.findall(r"--[\w-]+", code)) <= flags, code
        elif name := re.fullmatch(r"(ops|losses|metrics|models)\.(?!json)(\w+)", code):
            assert name[2] in getattr(necf_jax, name[1]).__all__
        elif key := re.fullmatch(r"(loss|input|validation|simulation|optimizer)\.(\w+)", code):
            assert key[2] in config[key[1]]


def test_every_package_is_in_the_wheel():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("necf_jax/**/__init__.py")}
    assert set(setup["options"]["packages"].split()) == found | {"necf_jax.configs"}
