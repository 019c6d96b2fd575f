"""The allocator and garbage collector of a command's process."""

import atexit
import ctypes
import gc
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


def spare_full_collections() -> None:
    """Keep Python from searching all of JAX's objects for garbage as they load, and again as it exits.

    That takes half a second of every command. Young garbage is collected as usual. A cycle that is left at
    the exit is not finalised, so a file must not count on that to be closed.
    """
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    atexit.register(gc.freeze)
