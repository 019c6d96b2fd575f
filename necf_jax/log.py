"""What the library reports as it works: log messages, and the progress that the command line draws."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from necf_jax.errors import printable

T = TypeVar("T")
Tracker = Callable[[Iterable[Any], str, int | None], Iterable[Any]]

_tracker: ContextVar[Tracker | None] = ContextVar("tracker", default=None)


def get_logger(name: str) -> logging.Logger:
    """A module's logger. It escapes file names, which could control a terminal or fail a UTF-8 log file."""
    logger = logging.getLogger(name)
    logger.addFilter(_escape)  # A parent's filter would not see its records.
    return logger


def _escape(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    if (escaped := printable(message)) != message:
        record.msg, record.args = escaped, ()
    return True


def track(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """The same items, counted by whichever tracker is listening."""
    tracker = _tracker.get()
    return items if tracker is None else tracker(items, label, total)


@contextmanager
def tracked_by(tracker: Tracker) -> Iterator[None]:
    """Send all progress inside the block to `tracker`."""
    token = _tracker.set(tracker)
    try:
        yield
    finally:
        _tracker.reset(token)
