"""The one policy for a photo that cannot be used, among many that can.

Its fault is collected, so that it costs the other photos nothing. At the end the faults are raised together
or, with `skip_bad`, logged as warnings.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

from necf_jax.errors import InputError, printable
from necf_jax.log import get_logger
from necf_jax.photos.decode import read_photo
from necf_jax.photos.photo import Photo
from necf_jax.storage.client import BucketError

logger = get_logger(__name__)

T = TypeVar("T")

MOST_FAULTS_SHOWN = 10
WORK_KEPT = "Any work done so far is kept."


def photo_or_fault(source: T, read: Callable[[T], Photo] = read_photo) -> Photo | str:
    """The decoded photo, or the message that says why there is none."""
    try:
        return read(source)
    except BucketError:  # Skipping photos for a lost connection would change the result unnoticed.
        raise
    except InputError as error:
        return str(error)


def settle_faults(faults: Iterable[str], outcome: str, *, skip_bad: bool, any_good: bool = True) -> None:
    """Raise the faults with a sentence on the `outcome`, or skip them if there is a good photo left."""
    faults = list(faults)
    if skip_bad and any_good:
        for fault in faults:
            logger.warning("skipped %s", fault)
    elif faults:
        lines = list(map(printable, faults[:MOST_FAULTS_SHOWN]))
        if len(faults) > len(lines):
            lines.append(f"…and {len(faults) - len(lines)} more cannot be used.")
        advice = " Mend that, or pass `skip_bad=True` to go on without." if any_good else ""
        raise InputError("\n".join([*lines, outcome + advice]))
