"""What names a photo before it is decoded: where it is, and its labels."""

from dataclasses import dataclass
from pathlib import Path

RAW_SUFFIXES = frozenset(
    f".{name}"
    for name in (
        "3fr", "arw", "cr2", "cr3", "crw", "dcr", "dng", "erf", "fff", "iiq", "k25", "kdc", "mef", "mos",
        "mrw", "nef", "nrw", "orf", "ori", "pef", "raf", "raw", "rw2", "rwl", "sr2", "srf", "srw", "x3f",
    )
)  # fmt: skip

PHOTO_SUFFIXES = RAW_SUFFIXES | {
    f".{name}"
    for name in (
        "bmp", "heic", "heif", "hif", "jfif", "jpe", "jpeg", "jpg", "mpo", "npy", "pgm", "png", "ppm", "tif",
        "tiff", "webp",
    )
}  # fmt: skip

# Pictures that no decoder here reads. A folder's listing says that it leaves them out.
UNREAD_SUFFIXES = frozenset({".avif", ".exr", ".fits", ".gif", ".gpr", ".jp2", ".jxl", ".npz", ".psd"})


@dataclass(frozen=True)
class Entry:
    path: Path
    camera: str | None
    burst: str | None = None
    """Shared by the photos of one burst, and by no other photo of the listing."""
    flat: bool = False
    """A flat field: an evenly lit frame with no scene."""
    camera_model: str | None = None
