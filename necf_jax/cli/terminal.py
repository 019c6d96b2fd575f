"""What reaches the terminal: results, and on standard error progress bars and the library's messages."""

import io
import json
import logging
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from typing import Any

from necf_jax.errors import printable
from necf_jax.log import tracked_by

SECONDS_BETWEEN_LINES = 15
FLAGS = {"block": "--block-size"} | {
    name: "--" + name.replace("_", "-")
    for name in (
        "aligned_only", "by", "camera", "colour", "coordinator", "crop", "data", "degrade", "format", "graph",
        "grid", "import", "mask_saturated", "model", "num_processes", "out", "process_id", "register",
        "shape", "size", "skip_bad", "split", "storage", "thorough", "weights", "workdir", "zkey",
    )
}  # fmt: skip
COMMANDS = {"cameras()": "gallery list", "calibrate()": "gallery calibrate"} | {
    f"{name}()": name for name in ("evaluate", "export", "extract", "prepare")
}

_library_logger = logging.getLogger("necf_jax")


def with_flags(message: str) -> str:
    """The library's message in the command line's words.

    The library names a Python caller's arguments and functions, in backticks. Here `crop=64` becomes
    --crop 64, `skip_bad=True` becomes --skip-bad, and `extract()` becomes `necf extract`.
    """

    def reworded(match: re.Match[str]) -> str:
        name, equals, value = match[1].partition("=")
        value = value.strip("'")
        if name.startswith("config."):
            return f"--{name}{equals}{value}"
        if name in FLAGS:
            return FLAGS[name] if value in ("", "True") else f"{FLAGS[name]} {value}"
        return f"`necf {COMMANDS[name]}`" if name in COMMANDS else match[0]

    return re.sub(r"`([^`\n]+)`", reworded, message)


def say(*lines: object) -> None:
    """Print each on a line of its own. Any may hold a file's name, which must not control the terminal."""
    print(*(printable(str(line)) for line in lines), sep="\n", flush=True)


def say_failure(message: str) -> None:
    """Further lines are indented, so that a name with a line break in it cannot pass for a message."""
    print("necf:", "\n  ".join(map(printable, with_flags(message).split("\n"))), file=sys.stderr)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(f"{prefix}{with_flags(record.getMessage())}", file=sys.stderr, flush=True)


class _ProgressBars:
    """One live display, shared by nested loops and closed with the outermost."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self.display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        )

    def __call__(self, items: Iterable[Any], label: str, total: int | None) -> Iterator[Any]:
        task = self.display.add_task(printable(label), total=_length(items, total))
        self.display.start()
        try:
            for item in items:
                yield item
                self.display.advance(task)
        finally:
            self.display.remove_task(task)
            if not self.display.tasks:
                self.display.stop()


def _progress_lines(items: Iterable[Any], label: str, total: int | None) -> Iterator[Any]:
    """Progress for a log file: a line now and then."""
    total, last = _length(items, total), time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last > SECONDS_BETWEEN_LINES and _library_logger.isEnabledFor(logging.INFO):
            last = time.monotonic()
            print(f"{printable(label)}: {done}" + (f"/{total}" if total else ""), file=sys.stderr, flush=True)


def _length(items: Iterable[Any], total: int | None) -> int | None:
    return len(items) if total is None and isinstance(items, Sized) else total


@contextmanager
def reporting() -> Iterator[None]:
    """Show the library's log and progress while the block runs."""
    logger, handler = _library_logger, _Handler()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal that is not UTF-8 cannot show every name.
        sys.stdout.reconfigure(errors="backslashreplace")
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    bars = _ProgressBars() if sys.stderr.isatty() else None
    try:
        with tracked_by(bars or _progress_lines):
            yield
    finally:
        if bars:
            bars.display.stop()
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def say_only_warnings() -> None:
    """Leave the library's other messages, and lines of progress, out of the rest of `reporting`."""
    _library_logger.setLevel(logging.WARNING)


def json_lines(value: object) -> list[str]:
    return json.dumps(value, indent=2, allow_nan=False).split("\n")


def table_lines(rows: Sequence[Sequence[object]], alignments: str, indent: str = "") -> list[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    formats = [f"{alignment}{width}" for alignment, width in zip(alignments, widths, strict=True)]
    return [indent + "  ".join(map(format, map(str, row), formats)).rstrip() for row in rows]
