"""Running `necf prepare` as two hosts on loopback."""

import subprocess
import sys
from contextlib import ExitStack

import portpicker

PATIENCE = 300


def prepare_on_two_hosts(*arguments):
    """Each host's exit status and messages."""
    command = [sys.executable, "-m", "necf_jax", "prepare", *map(str, arguments), "--num-processes", "2"]
    command += ["--coordinator", f"127.0.0.1:{portpicker.pick_unused_port()}", "--process-id"]
    with ExitStack() as stack:
        hosts = [subprocess.Popen([*command, index], stderr=subprocess.PIPE, text=True) for index in "01"]
        for host in hosts:
            stack.callback(host.kill)
        said = [host.communicate(timeout=PATIENCE)[1] for host in hosts]
    return [host.returncode for host in hosts], said


def files_in(folder):
    """The content of each file but the lock."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}
