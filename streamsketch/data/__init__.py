"""Turning what callers pass into checked names, keys and arrays."""
