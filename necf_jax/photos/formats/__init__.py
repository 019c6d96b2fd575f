"""One decoder for each family of photo files."""
