"""Compiled programs: the cache that keeps them between runs, and how many a process holds."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

MOST_PROGRAMS = 64


class FewPrograms:
    """A jitted function that drops its programs when it has `most`, and meets yet another shape.

    JAX would keep thousands. Each holds memory maps, and a process that runs out of those crashes.
    """

    def __init__(self, jitted: Any, most: int = MOST_PROGRAMS) -> None:
        self._jitted, self._most, self._shapes = jitted, most, set[tuple[Any, ...]]()
        self.trace, self.lower, self.eval_shape = jitted.trace, jitted.lower, jitted.eval_shape
        update_wrapper(self, jitted, updated=())

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        shapes = tuple(getattr(leaf, "shape", None) for leaf in jax.tree.leaves(args))
        if shapes not in self._shapes and len(self._shapes) >= self._most:
            self._shapes.clear()
            self._jitted.clear_cache()
        self._shapes.add(shapes)
        return self._jitted(*args, **kwargs)


def user_cache(name: str) -> Path | None:
    """A private folder among the user's caches, or None without a writable home."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "necf_jax" / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def enable_compilation_cache() -> None:
    """Keep compiled programs between runs, unless the user has moved JAX's cache or turned it off."""
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := user_cache("xla")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.01)
    _replace_damaged_entries()


def own_cache() -> Path | None:
    """The folder of `enable_compilation_cache`, if that is the cache in use."""
    values = jax.config.values
    folder = Path(values["jax_compilation_cache_dir"] or "")
    return folder if values["jax_enable_compilation_cache"] and folder.match("necf_jax/xla") else None


def disable_compilation_cache() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()  # JAX reads that setting only once.


@cache
def _replace_damaged_entries() -> None:
    """Have JAX delete an entry that it cannot read, so that it stores the program anew.

    By itself it warns, compiles, and leaves the entry for every later run to do the same. No public function
    tells which entry that is. If a later JAX lacks this private one, it is left as it is.
    """
    with suppress(ImportError, AttributeError):
        from jax._src import compilation_cache

        read: Callable[..., Any] = compilation_cache.get_executable_and_time

        def read_or_delete(cache_key: str, *args: Any, **kwargs: Any) -> Any:
            try:
                return read(cache_key, *args, **kwargs)
            except Exception:
                with suppress(OSError, TypeError):
                    Path(jax.config.values["jax_compilation_cache_dir"], f"{cache_key}-cache").unlink()
                raise

        compilation_cache.get_executable_and_time = read_or_delete
