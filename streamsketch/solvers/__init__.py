"""Losses, the small weighted problem for each, and the fit that comes of it."""

from streamsketch.solvers.custom import Orlicz, SymmetricNorm
from streamsketch.solvers.fit import Fit, fit_sample, fit_solution
from streamsketch.solvers.loss import L1, Loss, PinballLoss, Quantile, checked_loss
from streamsketch.solvers.norms import BoxNorm, KSupport, MaxMix, SumMix, TopK
from streamsketch.solvers.sample import Sample
from streamsketch.solvers.scale import weighted_quantile
from streamsketch.solvers.smooth import L1L2, Fair, Huber, Lp, SmoothLoss
from streamsketch.solvers.solution import Solution, minimize

__all__ = [
    "L1",
    "L1L2",
    "BoxNorm",
    "Fair",
    "Fit",
    "Huber",
    "KSupport",
    "Loss",
    "Lp",
    "MaxMix",
    "Orlicz",
    "PinballLoss",
    "Quantile",
    "Sample",
    "SmoothLoss",
    "Solution",
    "SumMix",
    "SymmetricNorm",
    "TopK",
    "checked_loss",
    "fit_sample",
    "fit_solution",
    "minimize",
    "weighted_quantile",
]
