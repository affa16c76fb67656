"""Choosing rows: the lanes reservoir, the band around a hyperplane, and Lewis weights."""
