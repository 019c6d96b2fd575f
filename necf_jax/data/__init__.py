"""Photos, the lists that name them, and simulated ones."""
