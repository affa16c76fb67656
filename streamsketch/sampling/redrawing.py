"""The fit of a bootstrap draw, from the rows in hand.

A draw lies near the fit, so a quantile's needs only the gradient of all the rows, and the rows near
that fit (Chernozhukov, Fernández-Val and Melly, 2022).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamsketch.kernels.types import Floats, Words
from streamsketch.models.estimate import Estimate
from streamsketch.models.inference.bootstrap import Redraw, multipliers, spreads_of
from streamsketch.models.inference.evidence import residuals_of
from streamsketch.models.losses.tukey import Tukey
from streamsketch.models.solvers.bisquare import Point, ScaleRule
from streamsketch.models.solvers.fast_s import posed
from streamsketch.models.solvers.levels import reduced_matrix
from streamsketch.models.solvers.newton import newton
from streamsketch.models.spec import ModelSpec
from streamsketch.sampling.lewis import lewis_geometry
from streamsketch.sampling.reservoir import least_rows
from streamsketch.sampling.surrogate import Surrogate

_NEAR_ROWS = 2.5  # times the root of rows times columns, which is about how many a draw moves past


def redraw_of(
    spec: ModelSpec,
    estimate: Estimate,
    keys: Words,
    seed: int,
    gradients: Callable[[int], Floats] | None = None,
) -> Redraw:
    """What gives the coefficients of each draw.

    Args:
        keys: those of the sample's rows, or of their clusters.
        gradients: for a quantile, that of all the data at the fit in each draw, if a pass found it.
    """
    sample, solution = estimate.sample, estimate.solution
    loss, coef, weights, columns = solution.loss, solution.coef, sample.weights, sample.matrix()
    spreads = np.ones(len(weights))
    if spec.cluster is None:
        spreads = spreads_of(weights, sample.probability, spec.are_copies)
    if tau := loss.quantile:
        return _of_quantile(estimate, tau, keys, spreads, seed, gradients)
    weights = weights / (weights.max() if loss.power == 1 else weights.sum())
    columns, transform, _ = reduced_matrix(columns)
    residuals, zero = sample.residuals(coef), np.zeros(len(columns))
    if isinstance(loss, Tukey):  # which stays at its own minimum, and keeps its scale
        problem = posed(columns, residuals, weights, ScaleRule(0, 1))

    def redraw(draw: int) -> Floats:
        own = weights * multipliers(keys, spreads, seed, draw)
        if isinstance(loss, Tukey):
            step = replace(problem, weights=own).descended(Point(zero, 0), 1e-4, 100, loss.c).coef
        else:
            step = newton(loss.derivatives, columns, residuals, own, zero)[0]  # type: ignore[attr-defined]
        return coef + step @ transform

    return redraw


def _of_quantile(
    estimate: Estimate,
    tau: float,
    keys: Words,
    spreads: Floats,
    seed: int,
    gradients: Callable[[int], Floats] | None,
) -> Redraw:
    sample, coef = estimate.sample, estimate.solution.coef
    unit, columns = sample.weights.max(), sample.matrix()
    weights, residuals = sample.weights / unit, residuals_of(columns, sample.target, coef)
    geometry = lewis_geometry(columns, weights, estimate.design.intercept)
    norms, slopes = (geometry.change @ columns).norms(), weights * (tau - (residuals < 0))
    count = sample.count if gradients else len(weights)
    size = int(_NEAR_ROWS * np.sqrt(count * len(coef))) + 2 * least_rows(len(coef))
    chances, near = np.ones(len(weights)), np.arange(len(weights))
    if size < len(weights):  # the further a row, the less likely it is to be kept
        draws, scores = (
            np.random.default_rng(seed).random(len(weights)),
            norms * weights / abs(residuals),
        )
        limit = np.partition(np.nan_to_num(draws / scores, nan=np.inf), size)[size]
        chances = np.fmin(limit * scores, 1)
        near = np.flatnonzero(draws < chances)
    # A row that stands for others has their mean multiplier.
    is_own = (
        chances == 1
        if sample.probability is None or not gradients
        else chances * sample.probability == 1
    )
    own_keys, own_spreads, own_weights = (
        keys[near],
        (spreads * is_own)[near],
        (weights / chances)[near],
    )
    model = Surrogate(
        geometry, tau, columns.take(near), residuals[near], own_weights, norms[near], coef
    )

    def redraw(draw: int) -> Floats:
        if gradients:
            gradient = gradients(draw) / unit
        else:
            gradient = columns @ (slopes * multipliers(keys, spreads, seed, draw))
        drawn = own_weights * multipliers(own_keys, own_spreads, seed, draw)
        step = replace(model, weights=drawn, gradient=gradient).minimum()[0]
        if step is None:  # the near rows cannot balance it, so all the rows in hand stand alone
            drawn = weights * multipliers(keys, spreads, seed, draw)
            gradient = columns @ (drawn * (tau - (residuals < 0)))
            step = Surrogate(geometry, tau, columns, residuals, drawn, norms, gradient).minimum()[0]
        return coef if step is None else coef + step

    return redraw
