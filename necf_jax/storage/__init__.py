"""Files that appear whole, and the records that describe them."""

from necf_jax.storage.files import StrPath, atomic_write, sole_writer
from necf_jax.storage.records import Format, require_same

__all__ = ["Format", "StrPath", "atomic_write", "require_same", "sole_writer"]
