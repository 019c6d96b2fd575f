"""Joining several hosts into one JAX program, and sharing work, results and failures among them.

Every host must make the same calls to `gather`, `together` and `on_first_host`, in the same order. With one
host they cost nothing.
"""

import atexit
import itertools
import json
import socket
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import jax

from necf_jax.errors import InputError, Returned
from necf_jax.log import get_logger
from necf_jax.runtime.startup import own_gpus, visible_gpus

logger = get_logger(__name__)

LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
POLL_MILLISECONDS = 500  # Python acts on a signal only between two waits.
HEARTBEAT_SECONDS = 30  # A host that is silent for so long counts as lost.
ENDED = "necf/ended/"

_rounds = itertools.count()
_distributed = ContextVar("distributed", default=True)


def join_cluster() -> None:
    """Join the other processes of a Slurm job, an MPI job or a Cloud TPU slice, which JAX finds."""
    try:
        _join(local_device_ids=own_gpus())
    except ValueError as error:
        raise InputError(
            f"no Slurm, MPI or Cloud TPU cluster was found ({error}) "
            "Give `coordinator`, `num_processes` and `process_id` instead."
        ) from error


def join_coordinator(address: str, num_processes: int | None, process_id: int | None) -> None:
    """Join the process that listens at `address`, HOST:PORT. Process 0 is that one."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"`coordinator` {address}: not HOST:PORT. Give process 0's name and a free port.")
    if num_processes is None or process_id is None or not 0 <= process_id < num_processes:
        raise InputError("`coordinator` needs `num_processes` N, and a `process_id` from 0 to N - 1.")
    _join(
        coordinator_address=address,
        num_processes=num_processes,
        process_id=process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address if host in LOOPBACK else None,
    )


def _coordinator() -> Any:
    """This process's link to the coordinator. JAX has no public name for its key-value store."""
    from jax._src import distributed

    return distributed.global_state


def _join(**options: Any) -> None:
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM in every job.
    jax.distributed.initialize(heartbeat_timeout_seconds=HEARTBEAT_SECONDS, **options)
    # A TPU slice numbers its hosts by where their chips are, whatever numbers they joined with.
    host, devices = jax.process_index(), jax.local_devices()
    atexit.register(_say_ended, host)
    logger.info(
        f"Host {host} of {jax.process_count()} is process {_coordinator().process_id}, on "
        f"{socket.gethostname()}, with {len(devices)} × {devices[0].device_kind}."
    )


def _say_ended(host: int) -> None:
    """JAX's own exit waits for the other hosts, which may be waiting for this one."""
    if client := _coordinator().client:
        with suppress(jax.errors.JaxRuntimeError):
            client.key_value_set_bytes(f"{ENDED}{host}", b"yes")


@contextmanager
def distributed_mode(distributed: bool) -> Iterator[None]:
    """Unless `distributed`, this thread acts as the only host during the block, whichever it has joined."""
    token = _distributed.set(distributed)
    try:
        yield
    finally:
        _distributed.reset(token)


def host_count() -> int:
    return jax.process_count() if _distributed.get() else 1


def host_index() -> int:
    return jax.process_index() if _distributed.get() else 0


def is_primary() -> bool:
    """Whether this is the process that writes logs and model files."""
    return host_index() == 0


def gather(value: Any) -> list[Any]:
    """Each host's `value`, in the order of the hosts. Among several it travels as JSON.

    This goes through the coordinator and not the devices, so it waits as long as the slowest host needs.
    """
    if host_count() == 1:
        return [value]
    client, name = _coordinator().client, f"necf/{next(_rounds)}"
    assert client is not None
    client.key_value_set_bytes(f"{name}/{host_index()}", zlib.compress(json.dumps(value).encode()))

    def wait_for(host: int) -> Any:
        while True:
            ended = dict(client.key_value_dir_get_bytes(ENDED))
            try:
                packed = client.blocking_key_value_get_bytes(f"{name}/{host}", POLL_MILLISECONDS)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
                if f"{ENDED}{host}" in ended:
                    raise InputError(f"host {host} has stopped. Its own output says why.") from None
            else:
                return json.loads(zlib.decompress(packed))

    return [wait_for(host) for host in range(host_count())]


@contextmanager
def together() -> Iterator[None]:
    """Every host leaves the block at once, and if it failed on one it fails on all, so that none hangs.

    The block must not itself wait for other hosts.
    """
    try:
        yield
    except Exception as error:
        gather(str(error) or type(error).__name__)
        raise
    for host, failure in enumerate(gather(None)):
        if failure:
            raise InputError(f"on host {host}: {failure}")


def on_first_host(function: Callable[..., Returned], *arguments: Any) -> Returned | None:
    """`function(*arguments)` on the first host, and None on the others, which wait and share its failure."""
    with together():
        return function(*arguments) if is_primary() else None


def assign_hosts(costs: Sequence[float]) -> list[int]:
    """A host for each piece of work, so that all have about as much to do. Every host gets this answer."""
    loads, hosts = [0.0] * host_count(), [0] * len(costs)
    for piece in sorted(range(len(costs)), key=lambda piece: -costs[piece]):
        hosts[piece] = loads.index(min(loads))
        loads[hosts[piece]] += costs[piece]
    return hosts


def not_shared(folder: object) -> InputError:
    return InputError(
        f"{folder}: is not the same folder on every host. Use a shared file system or a bucket."
    )


def require_agreement(value: object, what: str) -> None:
    """Refuse to share work among hosts that would not do the same. They compare the `ascii` of `value`."""
    if host_count() == 1:
        return
    first, *others = gather(zlib.crc32(ascii(value).encode()))
    if differing := [host for host, other in enumerate(others, 1) if other != first]:
        raise InputError(
            f"host {differing[0]} has other {what} than host 0. Give every host the same command, and paths "
            "that lead to one shared folder or bucket."
        )


def warn_of_idle_gpus() -> None:
    """Say so if the job's machines give it GPUs that none of its processes uses. Every host calls this."""
    if host_count() < jax.process_count():  # The processes that this job leaves out may be using them.
        return
    own = sum(device.platform == "gpu" for device in jax.local_devices())
    hosts = gather([socket.gethostname(), visible_gpus(), own])
    given, used = len({(name, gpu) for name, gpus, _ in hosts for gpu in gpus}), sum(n for *_, n in hosts)
    if used < given and is_primary():
        remedy = (
            "Start one process for each GPU, or list each process's GPUs in JAX_LOCAL_DEVICE_IDS"
            if used
            else "Install the cuda12 or cuda13 extra, and leave JAX_PLATFORMS unset"
        )
        logger.warning(
            f"this job uses {used} of the {given} GPUs that it can see, and the rest are idle. {remedy}."
        )
