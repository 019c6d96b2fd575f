import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from necf_jax.runtime.compilation import FewPrograms

pytestmark = pytest.mark.numerical

PROGRAM = """
import jax
from necf_jax.runtime.compilation import enable_compilation_cache

enable_compilation_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.jit(lambda x: x + 1)(1))
"""


def test_a_function_holds_only_a_few_programs():
    def live():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    before, total = live(), FewPrograms(jax.jit(lambda x: x.sum()), 3)
    assert [total(np.ones(length, "f4")) for length in range(1, 12)] == list(range(1, 12))
    assert live() - before <= 3


def test_a_damaged_entry_of_the_cache_is_replaced(tmp_path):
    environment = {key: value for key, value in os.environ.items() if "COMPILATION_CACHE" not in key}

    def complains():
        options = {
            "env": environment | {"XDG_CACHE_HOME": str(tmp_path)},
            "capture_output": True,
            "text": True,
        }
        done = subprocess.run([sys.executable, "-c", PROGRAM], check=True, **options)
        assert done.stdout == "2\n"
        return "compilation cache" in done.stderr

    complains()
    (entry,) = Path(tmp_path).rglob("*-cache")
    os.truncate(entry, size := entry.stat().st_size // 2)
    assert [complains(), complains()] == [True, False]
    assert entry.stat().st_size > size
