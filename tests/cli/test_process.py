"""The garbage collector is tuned in a command's own process, and in no other."""

import subprocess
import sys

import pytest

PROGRAM = """
import atexit, gc, sys
from necf_jax.cli.main import main

before = gc.get_threshold()
atexit.register(lambda: print(gc.get_threshold() != before, gc.get_freeze_count() > 10_000))
sys.argv = ["necf", "--version"]
main({})
"""


@pytest.mark.parametrize(("argv", "tuned"), [(None, "True True"), (["--version"], "False False")])
def test_only_the_commands_own_process_is_tuned(argv, tuned):
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM.format(argv)], text=True)
    assert printed.splitlines()[-1] == tuned
