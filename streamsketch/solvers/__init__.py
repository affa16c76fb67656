"""Losses, the small weighted problem for each, and the fit that comes of it."""

from streamsketch.solvers.fit import Fit, fit_sample, fit_solution
from streamsketch.solvers.loss import L1, Loss, PinballLoss, Quantile, checked_loss
from streamsketch.solvers.sample import Sample
from streamsketch.solvers.solution import Solution, minimize

__all__ = [
    "L1",
    "Fit",
    "Loss",
    "PinballLoss",
    "Quantile",
    "Sample",
    "Solution",
    "checked_loss",
    "fit_sample",
    "fit_solution",
    "minimize",
]
