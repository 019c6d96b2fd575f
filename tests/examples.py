"""Runs the examples of a page as its reader would, from top to bottom, but with less work to do."""

import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import NamedTuple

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


def plan_briefly(config, *arguments, make_plan=trainer.make_plan):
    config.update_from_flattened_dict(BRIEF | {"optimizer.warmup_steps": 0, "simulation.uses": 1})
    if config.model.architecture == "dncnn":
        config.model.update(depth=3, width=4)
    elif config.model.architecture == "strided":
        config.model.update(depth=2, width=4, coarse_width=4)
    return make_plan(config, *arguments)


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


def run_command(line):
    program, *words = shlex.split(line)
    if line.startswith(NOT_RUN):
        if program == "necf":
            build_parser().parse_args(words)
    elif program == "necf":
        words = [path for word in words for path in (sorted(Path().glob(word)) if "*" in word else [word])]
        assert main(shrunk(list(map(str, words)))) == 0, line
    elif "launch/" in line:
        launch(line)
    else:
        shell(line)


def outline(text):
    """The words of a command's output, without its numbers and spacing."""
    return re.sub(r"-?\d[\d.,]*", "#", text).split()


def run_page(page, samples, folder, monkeypatch):
    """In `folder`, which gets those of the `samples` that the page names and does not make itself."""
    for sample in samples.iterdir():
        if sample.name in page and not re.search(rf"--(out|workdir) {sample.name}\b(?!-)", page):
            (shutil.copytree if sample.is_dir() else shutil.copy)(sample, folder / sample.name)
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("XDG_STATE_HOME", str(folder / "state"))
    monkeypatch.setattr(network, "_registered", dict(network.BUILT_IN))
    monkeypatch.setattr(parts, "_registered", {})
    monkeypatch.setattr(trainer, "make_plan", plan_briefly)
    names = {}
    for block in blocks(page):
        with redirect_stdout(StringIO()) as printed:
            if block.file:
                Path(block.file).write_text(block.text)
                monkeypatch.delitem(sys.modules, Path(block.file).stem, raising=False)
            elif block.language == "python":
                exec(block.text, names)
            elif block.language == "sh":
                for line in command_lines(block.text):
                    run_command(line)
        if block.output and block.language == "python":
            assert printed.getvalue() == block.output, printed.getvalue()
        elif block.output:
            assert " ".join(outline(block.output)) in " ".join(outline(printed.getvalue())), (
                printed.getvalue()
            )
