"""Runs the examples of a page as its reader would, from top to bottom, with less work by default."""

import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from pytest import approx

from necf_jax.cli.main import build_parser, main
from necf_jax.models import network
from necf_jax.training import parts, trainer

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r'^```(\w+)(?: title="(.*?)")?\n((?s:.*?))^```\n(?:\n```text\n((?s:.*?))^```\n)?', re.MULTILINE
)

# The starts of the lines that are not run here. Those of `necf` are still parsed.
NOT_RUN = (
    *("python3 -m venv", "source .venv", "pip install", ".ci/test"),  # .ci/run does these itself.
    "python -m benchmarks.speed.gpu",  # .ci/versions runs it.
    "necf demo",  # .ci/wheel runs it.
    "necf check",  # accelerators/test_check.py runs it.
    "necf compile",  # It needs a compiler. accelerators/test_compilers.py runs it.
)
LARGEST = {"--crop": 128, "--register": 3}
BRIEF = {"num_steps": 2, "batch_size": 16, "crop_size": 16, "validation.share": 0.0, "simulation.size": 32}

NUMBER = re.compile(r"(?<![\w.-])([-+]?\d+(?:,\d{3})*(?:\.\d+)?)")
# How many points a percentage may be off. Rounding can swap two scores, and training magnifies it.
POINTS, POINTS_AFTER_TRAINING = 0.2, 1.5


class Block(NamedTuple):
    language: str
    file: str
    text: str
    output: str


def blocks(page):
    return [Block(*found) for found in BLOCK.findall(page)]


def command_lines(script):
    """Without comments, and with continued lines joined."""
    joined = re.sub(r"\\\n *|(?<=\|)\n", "", re.sub(r" +# .*", "", script))
    return [line.strip() for line in joined.splitlines() if line.strip()]


def shrunk(words):
    limits = LARGEST | ({"--size": 8} if words[0] == "proof" else {})
    words = [
        str(min(int(word), limits[flag])) if flag in limits else word
        for flag, word in zip(["", *words], words, strict=False)
    ]
    if words[:2] == ["proof", "enroll"]:
        words += ["--false-accept-rate", "0.01"]  # 8×8 pixels cannot reach the default.
    if "--preset" in words:
        words += ["--crop", "128"]
    return words


def shorten(config):
    config.update_from_flattened_dict(BRIEF | {"optimizer.warmup_steps": 0, "simulation.uses": 1})
    if config.model.architecture == "dncnn":
        config.model.update(depth=3, width=4)
    elif config.model.architecture == "strided":
        config.model.update(depth=2, width=4, coarse_width=4)


def launch(line):
    """The script only prints what it would start, and `necf` must take the arguments that it is given."""
    printed = shell(re.sub(r"launch/\w+\.sh", rf"{ROOT}/\g<0> --dry-run", line))
    assert printed
    words = shlex.split(line.partition(".sh")[2])[2 if "tpu.sh" in line else 0 :]
    if words[0] not in ("log", "status", "stop"):
        _, unknown = build_parser().parse_known_args(["train", *words] if words[0][0] == "-" else words)
        assert all(word.startswith("--config.") for word in unknown)


def shell(line):
    return subprocess.run(["bash", "-euo", "pipefail", "-c", line], check=True, stdout=subprocess.PIPE).stdout


def run_command(line, full_size=False):
    """Returns whether it did less work than the line asks for."""
    program, *words = shlex.split(line)
    if line.startswith(NOT_RUN):
        if program == "necf":
            build_parser().parse_args(words)
    elif program == "necf":
        words = [path for word in words for path in (sorted(Path().glob(word)) if "*" in word else [word])]
        asked = list(map(str, words))
        given = asked if full_size else shrunk(asked)
        assert main(given) == 0, line
        return given != asked
    elif "launch/" in line:
        launch(line)
    else:
        shell(line)
    return False


def check_output(shown, printed, points):
    """The words must be equal, but for spacing, and so must whole numbers.

    A line's percentages may be off by `points`, and other numbers by 0.1 % or their last digit. With `points`
    None, any numbers do.
    """
    words = NUMBER.split(" ".join(shown.split()))[::2]
    found = re.search(NUMBER.pattern.join(map(re.escape, words)), " ".join(printed.split()))
    assert found, printed
    numbers = [(number, line) for line in shown.splitlines() for number in NUMBER.findall(line)]
    for (number, line), actual in zip(numbers, found.groups(), strict=True) if points else ():
        expected, actual = (float(text.replace(",", "")) for text in (number, actual))
        if "." not in number:
            assert actual == expected, printed
        elif " %" in line or " points" in line:
            assert actual == approx(expected, abs=points), printed
        else:
            last_digit = 10.0 ** -len(number.partition(".")[2])
            assert actual == approx(expected, rel=0.001, abs=1.001 * last_digit), printed


def run_page(page, samples, folder, monkeypatch, full_size=False):
    """In `folder`, which gets those of the `samples` that the page names and does not make itself.

    What commands print is compared with the page's numbers, until some of its work has been shrunk.
    """
    trained, make_plan = [], trainer.make_plan

    def plan(config, *arguments):
        trained.append(config)
        if not full_size:
            shorten(config)
        return make_plan(config, *arguments)

    for sample in samples.iterdir():
        if sample.name in page and not re.search(rf"--(out|workdir) {sample.name}\b(?!-)", page):
            (shutil.copytree if sample.is_dir() else shutil.copy)(sample, folder / sample.name)
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("XDG_STATE_HOME", str(folder / "state"))
    monkeypatch.setattr(network, "_registered", dict(network.BUILT_IN))
    monkeypatch.setattr(parts, "_registered", {})
    monkeypatch.setattr(trainer, "make_plan", plan)
    names, is_shrunk = {}, False
    for block in blocks(page):
        with redirect_stdout(StringIO()) as printed:
            if block.file:
                Path(block.file).write_text(block.text)
                monkeypatch.delitem(sys.modules, Path(block.file).stem, raising=False)
            elif block.language == "python":
                exec(block.text, names)
            elif block.language == "sh":
                for line in command_lines(block.text):
                    is_shrunk |= run_command(line, full_size)
        if block.output and block.language == "python":
            assert printed.getvalue() == block.output, printed.getvalue()
        elif block.output:
            is_shrunk |= bool(trained) and not full_size
            points = POINTS_AFTER_TRAINING if trained else POINTS
            check_output(block.output, printed.getvalue(), None if is_shrunk else points)
