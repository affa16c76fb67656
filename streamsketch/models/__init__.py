"""Losses, the small weighted problem for each, and the fit that comes of it."""

from streamsketch.models.fit import Fit
from streamsketch.models.losses.custom import Orlicz, SymmetricNorm
from streamsketch.models.losses.loss import L1, Loss, PinballLoss, Quantile, checked_loss
from streamsketch.models.losses.norms import BoxNorm, KSupport, MaxMix, SumMix, TopK
from streamsketch.models.losses.penalties import Lasso, Penalty, Ridge
from streamsketch.models.losses.smooth import L1L2, Fair, Huber, Lp, SmoothLoss
from streamsketch.models.losses.tukey import Tukey
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution, minimize
from streamsketch.models.solvers.scale import weighted_quantile

__all__ = [
    "L1",
    "L1L2",
    "BoxNorm",
    "Fair",
    "Fit",
    "Huber",
    "KSupport",
    "Lasso",
    "Loss",
    "Lp",
    "MaxMix",
    "Orlicz",
    "Penalty",
    "PinballLoss",
    "Quantile",
    "Ridge",
    "Sample",
    "SmoothLoss",
    "Solution",
    "SumMix",
    "SymmetricNorm",
    "TopK",
    "Tukey",
    "checked_loss",
    "minimize",
    "weighted_quantile",
]
