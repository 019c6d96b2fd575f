"""A zero-knowledge proof that a photo matches a registered fingerprint."""
