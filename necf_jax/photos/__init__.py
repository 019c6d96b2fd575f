"""Finding photos and decoding them. Nothing here imports JAX."""
