"""Accuracy, on real photos unless a benchmark says simulated."""
