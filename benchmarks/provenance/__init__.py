"""Error rates and costs of keys and proofs."""
