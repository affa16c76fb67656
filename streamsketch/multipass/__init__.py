"""Algorithms that read the data again: conditioning, sampling, and exact fits."""

from streamsketch.multipass.fitting import fit

__all__ = ["fit"]
