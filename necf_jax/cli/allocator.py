"""Tuning the C allocator, which a command may do to its own process and a library may not."""

import ctypes
import platform

M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. Call it before any thread starts.

    XLA allocates a tile's scratch memory anew for each tile. By default that goes back to the kernel each
    time, and faulting it in again takes a fifth of a small network's time on a CPU.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((M_ARENA_MAX, 1), (M_MMAP_MAX, 0), (M_TRIM_THRESHOLD, 2**31 - 1)):
            ctypes.CDLL(None).mallopt(option, value)
