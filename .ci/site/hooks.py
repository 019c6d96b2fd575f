"""Fills in the generated parts of the reference, and refuses a page that shows its own markup.

A page asks for a generated part by a comment, which plain Markdown hides.

<!-- docstrings: ops.* train Extractor(read) -->   all of a module, one name, and a class with chosen members
<!-- commands -->                                  every command's flags
<!-- file: configs/default.py -->                  a Python file of the repository
"""

import argparse
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import necf_jax
from necf_jax.cli.main import build_parser

ROOT = Path(__file__).parents[2]
# What is left of a template, table, link, code block, emphasis or directive that was not understood.
MARKUP = re.compile(r"\{\{|\}\}|\{%|\| ?:?-{2,}|^\| |\]\(|`|\*\*|^#+ |^::: |<!--", re.MULTILINE)


def on_page_markdown(markdown: str, **_: Any) -> str:
    def fill(comment: re.Match[str]) -> str:
        return "\n\n".join(GENERATORS[comment[1]](*comment[2].split()))

    return re.sub(r"^<!-- (\w+):?(.*) -->$", fill, markdown, flags=re.MULTILINE)


def on_page_content(html: str, *, page: Any, **_: Any) -> None:
    for fault in faults(page.markdown, html):
        logging.getLogger("mkdocs.hooks").warning("%s: %s", page.file.src_uri, fault)  # Fails a strict build.


def faults(markdown: str, html: str) -> Iterator[str]:
    prose = re.sub(r"(?s)<(pre|code)\b.*?</\1>|</?\w[^>]*>", "", html)
    yield from (f"unrendered markup: {line}" for line in prose.splitlines() if MARKUP.search(line))
    # Markdown drops a row's extra cells in silence.
    for table in re.findall(r"(?m)(?:^\|.*\n?)+", re.sub(r"(?s)```.*?```|`.*?`|\\\|", "", markdown)):
        if len({row.count("|") for row in table.splitlines()}) > 1:
            yield f"rows of unequal length: {table.splitlines()[0]}"


def docstrings(*names: str) -> Iterator[str]:
    for name in names:
        if name.endswith(".*"):
            module = name.removesuffix(".*")
            yield from (f"::: necf_jax.{module}.{member}" for member in getattr(necf_jax, module).__all__)
        elif chosen := re.fullmatch(r"(\w+)\((.*)\)", name):
            yield f"::: necf_jax.{chosen[1]}\n    options: {{members: [{chosen[2]}]}}"
        else:
            yield f"::: necf_jax.{name}"


def commands(parser: argparse.ArgumentParser | None = None, summary: str = "") -> Iterator[str]:
    parser = parser or build_parser()
    groups = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    for group in groups:
        for choice in group._choices_actions:
            yield from commands(group.choices[choice.dest], choice.help or "")
    if not groups:
        description = parser.description or summary
        rows = (_row(action) for action in parser._actions if action.dest != "help")
        yield f"## {parser.prog}"
        yield _text(f"{description[0].upper()}{description[1:].rstrip('.')}.")
        yield "\n".join(["| Argument | Meaning |", "|---|---|", *rows])
        yield _text(parser.epilog or "")


def _row(action: argparse.Action) -> str:
    value = action.metavar or ("|".join(map(str, action.choices)) if action.choices else action.dest.upper())
    words = [*action.option_strings, *([] if action.nargs == 0 else [str(value)])]
    required = " (required)" if action.required and action.option_strings else ""
    return f"| `{' '.join(words)}` | {_text((action.help or '') % vars(action))}{required} |"


def _text(help_text: str) -> str:
    return re.sub(r"--[\w.=-]*\w", r"`\g<0>`", help_text)


def file(path: str) -> Iterator[str]:
    yield f"```python\n{(ROOT / path).read_text()}```"


GENERATORS = {"docstrings": docstrings, "commands": commands, "file": file}
