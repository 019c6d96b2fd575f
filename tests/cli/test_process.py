"""The garbage collector and the allocator of a command's process."""

import platform
import subprocess
import sys

import pytest

COLLECTOR = """
import atexit, gc, sys
from necf_jax.cli.main import main

before = gc.get_threshold()
atexit.register(lambda: print(gc.get_threshold() != before, gc.get_freeze_count() > 10_000))
sys.argv = ["necf", "--version"]
main({})
"""
# Prints whether a large block is mapped apart, and so would go back to the kernel, and lists the arenas.
ALLOCATOR = """
import ctypes, os, threading
from necf_jax.cli.process import keep_freed_memory

os.sched_getaffinity = lambda _: range({})
keep_freed_memory()
libc = ctypes.CDLL(None)
libc.mallinfo.restype = type("Info", (ctypes.Structure,), dict(_fields_=[("counts", ctypes.c_int * 10)]))
before = libc.mallinfo().counts[3]
block = bytes(64 << 20)
print(libc.mallinfo().counts[3] > before)
thread = threading.Thread(target=bytes, args=(4096,))
thread.start()
thread.join()
libc.malloc_stats()
"""


@pytest.mark.parametrize(("argv", "tuned"), [(None, "True True"), (["--version"], "False False")])
def test_only_the_commands_own_process_is_tuned(argv, tuned):
    printed = subprocess.check_output([sys.executable, "-c", COLLECTOR.format(argv)], text=True)
    assert printed.splitlines()[-1] == tuned


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.parametrize(("cores", "tuned"), [(8, True), (9, False)])
def test_only_a_small_host_keeps_freed_memory_in_one_arena(cores, tuned):
    program = [sys.executable, "-c", ALLOCATOR.format(cores)]
    result = subprocess.run(program, capture_output=True, text=True, check=True)
    assert result.stdout.strip() == str(not tuned)
    assert (result.stderr.count("Arena ") == 1) == tuned
