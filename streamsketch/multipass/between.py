"""Starting most of many quantiles from the exact fits of a few.

Between two quantiles that are δ apart, the fits of n rows stray from a smooth curve like a Brownian
bridge, by about sqrt(n δ) rows. A start on that curve is therefore so near that one pass with a
narrow band proves the fit. A poor start only costs another pass.
"""

from collections.abc import Sequence

import numpy as np

from streamsketch.kernels.types import Floats

_MOST_APART = 0.5  # in log odds, over which a cubic follows usual distributions closely
_CLOSE = 0.025  # quantiles that differ by less estimate their errors from much the same rows


def leading(taus: Sequence[float]) -> set[float]:
    """Those of some quantiles that are to be fitted first, so that the rest lie between them."""
    ordered = sorted(set(taus))
    odds, chosen = _log_odds(np.array(ordered)), [0]
    for k in range(1, len(ordered)):
        if k == len(ordered) - 1 or odds[k + 1] - odds[chosen[-1]] > _MOST_APART:
            chosen.append(k)
    return {ordered[k] for k in chosen if ordered}


def guess(fits: dict[float, Floats], tau: float) -> tuple[Floats, float]:
    """The coefficients at a quantile between those of `fits`, and the variance of its bridge."""
    known = np.array(sorted(fits))
    above = int(known.searchsorted(tau))
    near = known[max(above - 2, 0) : above + 2]
    powers = np.vander(_log_odds(near) - _log_odds(tau), increasing=True)
    shares = np.linalg.pinv(powers)[0]  # of each fit, in the polynomial through them
    low, high = known[above - 1], known[above]
    return shares @ [fits[each] for each in near], (tau - low) * (high - tau) / (high - low)


def close_to(tau: float, taus: Sequence[float | None]) -> list[int]:
    """The places of those among `taus` whose bands are of use to the errors at `tau`."""
    reach = min(_CLOSE, tau / 4, (1 - tau) / 4)
    return [k for k, other in enumerate(taus) if other and abs(other - tau) < reach]


def _log_odds(tau: Floats | float) -> Floats:
    return np.log(tau) - np.log1p(-tau)
