"""Comparing two fingerprints that may be turned, cropped or marked, for evaluation and the gallery."""
