"""Where work runs: the host's threads, the devices, and several hosts."""
