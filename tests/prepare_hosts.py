"""Running `necf prepare` as two hosts on loopback."""

from host_processes import on_two_hosts


def prepare_on_two_hosts(*arguments):
    """Each host's exit status and messages."""
    hosts = on_two_hosts(["-m", "necf_jax", "prepare", *arguments])
    return [host.returncode for host in hosts], [host.stderr for host in hosts]


def files_in(folder):
    """The content of each file but the lock."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}
