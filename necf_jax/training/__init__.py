"""Training a network: its config, step, loop and run folder."""
