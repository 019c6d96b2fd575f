"""Looking into a compiled program."""

from necf_jax.accelerators import hlo


def collectives(text):
    """Every collective in its text, largest first."""
    found = (hlo._collective(operation) for operation in map(hlo._operation, text.splitlines()) if operation)
    return sorted(filter(None, found), key=lambda collective: -collective.bytes)
