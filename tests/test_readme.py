"""What the README and the interface page promise."""

import configparser
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import necf_jax
from necf_jax.cli.main import main
from necf_jax.models import registry

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_python_example_names_the_camera(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    necf_jax.simulate("simulated", cameras=2, photos=5, size=192, sensor="bayer")
    for name, folder in zip(("alice", "bob"), sorted(Path("simulated").glob("*/")), strict=True):
        shutil.copytree(folder, Path("photos", name))
    min(Path("photos/bob").rglob("*.dng")).rename("unknown.dng")
    exec(examples("README.md")[0], {})
    assert capsys.readouterr().out.startswith("bob ")


@pytest.mark.slow
def test_the_demo_ends_with_its_figures_and_its_report(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    figures, report = capsys.readouterr().out.splitlines()[-2:]
    assert float(re.fullmatch(r"AUC ([\d.]+) %, EER [\d.]+ %", figures)[1]) > 90
    assert "default-raw" in Path(report.removeprefix("Report: ")).read_text()


@pytest.mark.slow
def test_the_librarys_examples_tell_the_cameras_apart(capsys):
    names = {}
    exec(examples("docs/library.md")[0], names)
    assert capsys.readouterr().out == "AUC 1.00, EER 0.00\n"
    given = {name: names[name] for name in ("images", "cameras")}
    exec(examples("README.md")[1], given)
    assert (given["auc"], given["eer"]) == (1, 0)


@pytest.mark.slow
def test_the_own_network_pages_commands_run(dataset, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", dict(registry.BUILT_IN))
    Path("mine.py").write_text(examples("docs/networks.md")[0])
    Path("dataset").symlink_to(dataset)
    Path("photos").symlink_to(dataset.parent / "photos")
    train, *others = (line.split()[1:] for line in examples("docs/networks.md", "sh")[0].splitlines())
    for command in ([*train, "--config.crop_size=32"], *others):
        assert main(command) == 0
    assert necf_jax.load_model("mine.safetensors").spec == {"architecture": "Mine", "width": 8}
    assert "mine.safetensors" in Path("report/report.html").read_text()


def test_the_library_page_lists_every_array_function():
    text = (ROOT / "docs/library.md").read_text()
    for module in ("ops", "losses", "metrics"):
        assert set(re.findall(rf"`{module}\.(\w+)`", text)) == set(getattr(necf_jax, module).__all__)


def test_help_imports_nothing_heavy():
    program = (
        "import sys; from necf_jax.cli.main import build_parser; build_parser().format_help();"
        "print(sorted({'jax', 'numpy', 'rich'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"


def test_the_interface_page_lists_exactly_the_public_names():
    text = (ROOT / "docs/api.md").read_text()
    first_cells = "".join(re.findall(r"^\| (`.*?)(?:, with .*?|, a .*?)? \|", text, re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == necf_jax.__all__
    assert all(getattr(necf_jax, name).__doc__ for name in necf_jax.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_package_is_in_the_wheel():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("necf_jax/**/__init__.py")}
    assert set(setup["options"]["packages"].split()) == found | {"necf_jax.configs"}
