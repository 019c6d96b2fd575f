"""Which camera took this photo? Sensor fingerprints in JAX."""

__version__ = "0.1.0"
