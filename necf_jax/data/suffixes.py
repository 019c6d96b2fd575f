"""The file names that count as photos when a folder is listed."""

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
