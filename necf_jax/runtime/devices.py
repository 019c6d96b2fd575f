"""Devices and the compilation cache."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

from necf_jax.runtime.threads import core_count

DATA_AXIS = "data"


def data_mesh(devices: Sequence[jax.Device] | None = None) -> Mesh:
    """One axis over `devices`, by default those of this process."""
    return Mesh(np.array(devices or jax.local_devices()), (DATA_AXIS,))


def global_mesh() -> Mesh:
    """Every device of every host, each host's together."""
    return data_mesh(sorted(jax.devices(), key=lambda device: (device.process_index, device.id)))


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


def enable_compilation_cache() -> None:
    """Keep compiled programs between runs, unless the user has set JAX's cache up or turned it off."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "necf_jax" / "xla"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # No writable home: compiling each time is slower, not wrong.
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
