"""Running Python as two hosts that are joined over loopback."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import portpicker

PATIENCE = 300

# As on a TPU slice, JAX's numbers for the hosts are not those that they joined with. Here they are reversed.
RENUMBERED = """
import jax
from jax._src.distributed import global_state as state
def initialize(*arguments, join=jax.distributed.initialize, **options):
    join(*arguments, **options)
    joined, state.process_id = state.process_id, state.num_processes - 1 - state.process_id
    jax.devices()
    state.process_id = joined
    assert jax.process_index() == state.num_processes - 1 - joined
jax.distributed.initialize = initialize
"""


def on_two_hosts(arguments, cwd=None, environment=None):
    """Each host's finished process. The flags that join them are added to the `arguments` of Python."""
    command = [sys.executable, *map(str, arguments), "--num-processes", "2"]
    command += ["--coordinator", f"127.0.0.1:{portpicker.pick_unused_port()}", "--process-id"]
    options = {"cwd": cwd, "env": os.environ | (environment or {}), "timeout": PATIENCE}

    def run(index):
        return subprocess.run([*command, index], capture_output=True, text=True, **options)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(run, "01"))
