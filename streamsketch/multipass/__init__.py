"""Algorithms that read the data again: conditioning, sampling, and exact fits."""
