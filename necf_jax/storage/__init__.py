"""Files that appear whole, on a disk or in a bucket, and the records that describe them."""

from necf_jax.storage.files import atomic_write, sole_writer
from necf_jax.storage.paths import Place, StrPath, as_place, is_remote, local_path, read_range, remove_tree
from necf_jax.storage.records import Format, require_same

__all__ = [
    "Format",
    "Place",
    "StrPath",
    "as_place",
    "atomic_write",
    "is_remote",
    "local_path",
    "read_range",
    "remove_tree",
    "require_same",
    "sole_writer",
]
