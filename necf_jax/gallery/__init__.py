"""Enrolled cameras, and the search for the one that took a photo."""
