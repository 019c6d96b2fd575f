"""One photo of a folder or manifest, with its labels."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Entry:
    path: Path
    camera: str | None
    burst: str | None = None
    """Shared by the photos of one burst, and by no other photo of the listing."""
    flat: bool = False
    """A flat field: an evenly lit frame with no scene."""
    camera_model: str | None = None
