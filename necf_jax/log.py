"""The library's loggers, whose messages are safe for any handler that a program attaches."""

import logging

from necf_jax.errors import printable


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
