"""From photos to fingerprints, and the folder that keeps them."""
