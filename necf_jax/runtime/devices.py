"""Devices and their memory."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax.runtime.compilation import disable_compilation_cache
from necf_jax.runtime.hosts import host_count
from necf_jax.runtime.startup import FFT_OPTIONS
from necf_jax.runtime.threads import core_count

DATA_AXIS = "data"
CPU_ALLOWANCE = 2 << 30
# By default XLA uses half of an AVX-512 vector.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512} | FFT_OPTIONS


def data_mesh(devices: Sequence[jax.Device] | None = None) -> Mesh:
    """One axis over `devices`, by default those of this process."""
    return Mesh(np.array(devices or jax.local_devices()), (DATA_AXIS,))


def global_mesh() -> Mesh:
    """Every device of every host that shares the work, each host's together.

    Among several hosts this turns the compilation cache off, but for TPUs, since a mix of hits and misses
    would hang. A GPU host autotunes a share of a program and waits for the other shares, which a host with
    a hit never sends. On the CPUs of JAX 0.12 such hosts wait for each other in the first collective.
    """
    devices = jax.devices() if host_count() > 1 else jax.local_devices()
    if host_count() > 1 and devices[0].platform != "tpu":
        disable_compilation_cache()
    return data_mesh(sorted(devices, key=lambda device: (device.process_index, device.id)))


def placed(tree: Any, mesh: Mesh, *spec: str | None) -> Any:
    """The shapes and types of these arrays, as if they were sharded over `mesh` by `spec`. For tracing."""
    sharding = NamedSharding(mesh, P(*spec))
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)


def compiler_options(mesh: Mesh, **on_cpu: Any) -> dict[str, Any] | None:
    """Options for the `jax.jit` of a costly program on `mesh`. Only the outermost `jit` may have them."""
    return CPU_OPTIONS | on_cpu if mesh.devices.flat[0].platform == "cpu" else None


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


def host_memory() -> int:
    """The bytes that this process may still take, within its container's or its job's limit."""
    free, process = psutil.virtual_memory().available, psutil.Process()
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free = min(free, most - process.memory_info().vms)
    with suppress(OSError, ValueError):  # Not Linux, or no limit.
        group = Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip()
        for folder in (Path(group), *Path(group).parents):
            limit = Path("/sys/fs/cgroup", folder, "memory.max")
            if limit.exists() and (text := limit.read_text().strip()) != "max":
                free = min(free, int(text) - process.memory_info().rss)
    return free


def free_memory(device: jax.Device) -> int:
    """The bytes that a job may fill on a device of this host. CPU devices share a modest allowance."""
    if device.platform == "cpu":
        return min(CPU_ALLOWANCE, host_memory() // 2) // len(jax.local_devices(backend="cpu"))
    use = device.memory_stats() or {}
    return use.get("bytes_limit", 0) - use.get("bytes_in_use", 0)


def by_row(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, P(DATA_AXIS))


def host_rows(count: int, mesh: Mesh) -> tuple[int, int]:
    """The start and stop of the rows that this process's devices hold. They are adjacent in the mesh."""
    places = [place for place, device in enumerate(mesh.devices) if device in mesh.local_devices]
    each = count // mesh.size
    return places[0] * each, (places[-1] + 1) * each
