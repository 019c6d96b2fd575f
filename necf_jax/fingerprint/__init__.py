"""From photos to fingerprints, and where those are kept."""
