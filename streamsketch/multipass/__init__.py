"""Algorithms that read the data again: conditioning, sampling, and exact fits."""

from streamsketch.multipass.fitting import fit, refine
from streamsketch.multipass.scores import leverage_scores, well_conditioned_basis

__all__ = ["fit", "leverage_scores", "refine", "well_conditioned_basis"]
