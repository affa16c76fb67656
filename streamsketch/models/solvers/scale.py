"""Weighted quantiles, and the robust scale of residuals."""

from typing import Any

import numpy as np

from streamsketch.kernels.types import Floats

_NORMAL_QUARTILE = 0.6744897501960817


def weighted_quantile(values: Floats, weights: Floats, shares: Any) -> Any:
    """The least value with at least each of `shares` of the weight at or below it."""
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return values[order[np.searchsorted(running[:-1], np.multiply(shares, running[-1]))]]


def robust_scale(residuals: Floats, weights: Floats) -> float:
    """The median size of the residuals, as a normal standard deviation. It is always positive."""
    sizes = np.abs(residuals)
    if not sizes.any():
        return 1.0
    # Where most rows are fitted exactly, every other row is an outlier.
    median = weighted_quantile(sizes, weights, 0.5) or 1e-9 * min(sizes[sizes > 0].min(), 1)
    return float(median / _NORMAL_QUARTILE)
