"""A zero-knowledge proof that a photo matches an enrolled fingerprint."""
