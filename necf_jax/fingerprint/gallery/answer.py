"""What identifying a photo returns."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Score:
    """How well the photo fits one camera."""

    rank: int
    camera: str
    ncc: float
    pce: float
    """Signed peak-to-correlation energy."""
    threshold: float
    """The PCE that a match with this camera must exceed."""
    false_accept: float
    """The lowest false-accept rate, for the whole search, at which this would be a match."""
    pixels: int
    """How many were compared."""
    rotation: int
    """Degrees clockwise that the photo has been turned from the enrolled ones."""
    offset: tuple[int, int] | None
    """For a crop: the row and column of its corner on the sensor, once turned back."""
    scale: float | None
    """For a resized photo: its size over the sensor's."""


@dataclass(frozen=True)
class Answer:
    """Which enrolled camera took a photo, if any."""

    path: str
    camera: str | None
    verdict: Literal["match", "no match", "inconclusive"]
    """Inconclusive is no match from a photo that might have failed to match its own camera."""
    false_accept_rate: float
    """The most that a photo from no enrolled camera should be given one."""
    calibrated: bool
    cameras: int
    """How many enrolled cameras a photo of this size could have come from."""
    scores: tuple[Score, ...]
    warnings: tuple[str, ...]
