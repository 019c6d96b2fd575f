"""Keeping a built-in network's trace between runs.

JAX's cache finds a program by its trace, so every process would spend a third of a second on that.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
from jaxtyping import Array

from necf_jax.kernels.dispatch import kernels_enabled
from necf_jax.storage import atomic_write

TRACED_PACKAGES = "extraction", "kernels", "models", "ops"
DIGEST_BYTES = 32


@dataclass(frozen=True)
class StoredTrace:
    """`function(variables, images)` on a CPU, as StableHLO in `folder`. `recipe` says what it computes."""

    function: Callable[[Any, Array], Array]
    recipe: str
    folder: Path

    def __call__(self, variables: Any, images: Array) -> Array:
        if not find_spec("flatbuffers"):  # Serialising needs it, and a minimal environment may lack it.
            return self.function(variables, images)
        leaves, tree = jax.tree.flatten((variables, images))
        likes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        key = self.recipe, tree, likes, _sources(), jax.__version__, jax.enable_x64.value, kernels_enabled()
        path, content = self.folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.stablehlo", b""
        with suppress(OSError):
            content = path.read_bytes()
        digest, content = content[:DIGEST_BYTES], content[DIGEST_BYTES:]
        if digest != hashlib.sha256(content).digest():
            flat = jax.jit(lambda *leaves: self.function(*jax.tree.unflatten(tree, leaves)))
            content = bytes(jax.export.export(flat, platforms=["cpu"])(*likes).serialize())
            with suppress(OSError), atomic_write(path, durable=False) as file:
                file.write(hashlib.sha256(content).digest() + content)
        return jax.export.deserialize(bytearray(content)).call(*leaves)


@cache
def _sources() -> str:
    """A digest of the code, so that a change to it is traced anew."""
    files = sorted(
        path for name in TRACED_PACKAGES for path in Path(__file__).parents[1].glob(f"{name}/*.py")
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
