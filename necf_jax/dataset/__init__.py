"""Training data on disk: preparing it from photos, and reading it back."""
