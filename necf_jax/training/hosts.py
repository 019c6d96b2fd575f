"""Joining several hosts into one JAX program."""

import os
from contextlib import suppress

import jax
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from necf_jax.errors import InputError
from necf_jax.runtime import core_count, data_mesh

LOOPBACK = ("127.0.0.1", "localhost", "[::1]")


def join_cluster() -> None:
    """Join the other processes of a Slurm job, an MPI job or a Cloud TPU slice, which JAX finds."""
    try:
        jax.distributed.initialize()
    except ValueError as error:
        raise InputError(
            f"--distributed: no Slurm, MPI or Cloud TPU cluster was found ({error}) "
            "Give --coordinator, --num-processes and --process-id instead."
        ) from error


def join_coordinator(address: str, num_processes: int | None, process_id: int | None) -> None:
    """Join the process that listens at `address`, HOST:PORT. Process 0 is that one."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"--coordinator {address}: not HOST:PORT. Give process 0's name and a free port.")
    if num_processes is None or process_id is None or not 0 <= process_id < num_processes:
        raise InputError("--coordinator needs --num-processes N, and a --process-id from 0 to N - 1.")
    jax.distributed.initialize(
        address,
        num_processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address if host in LOOPBACK else None,
    )


def use_cpu_cores(batch_size: int) -> None:
    """Make each core a CPU device, as far as they divide the batch, unless the user has set their number.

    That is much faster than one device with many threads. It has no effect where there is an accelerator.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in flags:
        return
    count = max(count for count in range(1, core_count() + 1) if batch_size % count == 0)
    with suppress(RuntimeError):  # JAX has started already.
        jax.config.update("jax_num_cpu_devices", count)


def global_mesh() -> Mesh:
    """Every device of every host, each host's together."""
    return data_mesh(sorted(jax.devices(), key=lambda device: (device.process_index, device.id)))


def is_primary() -> bool:
    """Whether this is the process that writes logs and model files."""
    return jax.process_index() == 0


def barrier(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)
