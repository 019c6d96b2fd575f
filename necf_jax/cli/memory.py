"""The allocator of a command's process."""

import ctypes
import platform

M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks, which only a command may do to its process, before any thread starts.

    XLA and NumPy allocate each photo's arrays anew. By default those go back to the kernel every time, and
    faulting them in again takes a seventh of an extraction on a CPU.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((M_ARENA_MAX, 1), (M_MMAP_MAX, 0), (M_TRIM_THRESHOLD, 2**31 - 1)):
            ctypes.CDLL(None).mallopt(option, value)
