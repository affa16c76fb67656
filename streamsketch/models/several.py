"""Using fits together: the quantiles of one model, and their picture."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsketch.data.atomic import checked_path
from streamsketch.data.choosing import true_or_false
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.findings import Findings
from streamsketch.models.fit import Fit, findings_of
from streamsketch.models.inference.joint import JointTest, same_slopes
from streamsketch.models.prediction import predicted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def predict_quantiles(fits: Iterable[Fit], X: Any, *, strict: bool = True) -> Floats:
    """Return the predictions of several quantile fits, rearranged so that none cross.

    Each row's predictions are sorted, which can only bring them nearer to the true quantiles
    (Chernozhukov, Fernández-Val and Galichon, 2010). A row that is in order is left as it is.

    >>> from streamsketch import Quantile, fit
    >>> table = [[0, -2], [0, 0], [0, 2], [1, -1], [1, 0], [1, 1]]
    >>> low, high = fit(table, [Quantile(0.1), Quantile(0.9)])
    >>> low.predict([3]), high.predict([3]), predict_quantiles([low, high], [3])
    (array([1.]), array([-1.]), array([[-1.,  1.]]))

    Args:
        fits: of one target on the same features, under `Quantile` or `L1`, in any order.
        X: any source, as for `Fit.predict`.
        strict: whether a level that the fits have no rows of is an error, or gives NaN.

    Returns:
        A row for each row of `X`, and a column for each fit, in the order of `fits`.

    Raises:
        SketchError: if the fits are not distinct quantiles of one model, or `X` does not suit them.
    """
    found = _of_one_model(fits)
    taus = _quantiles(found)
    values = predicted(found, X, true_or_false(strict, "strict"))
    return np.sort(values.T, axis=1)[:, np.argsort(np.argsort(taus))]


def compare_quantiles(fits: Iterable[Fit]) -> JointTest:
    """Return the test that the slopes are the same at all the quantiles of some fits.

    Args:
        fits: two or more, of one model and the same rows, as a list of losses gives them. They may
            have sandwich or bootstrap errors, clustered or not.

    Returns:
        An object with the F `statistic`, its `df`, and the `pvalue`.

    Raises:
        SketchError: if the fits are not distinct quantiles of one model, or have no errors.
    """
    found = _of_one_model(fits)
    if len(_quantiles(found)) < 2:
        raise SketchValueError("it takes at least two quantiles to compare")
    return same_slopes(found)


def _quantiles(fits: list[Findings]) -> list[float]:
    taus = [fit.loss.quantile for fit in fits if fit.loss.quantile]
    if len(set(taus)) < len(fits):
        losses = ", ".join(repr(fit.loss) for fit in fits)
        raise SketchValueError(f"each fit must be of another quantile, but the losses are {losses}")
    return taus


def plot(fits: Fit | Iterable[Fit], path: str | os.PathLike[str] | None = None) -> "Figure":
    """Draw the coefficients with their 95% intervals, and the residuals of the rows in hand.

    Several quantiles are drawn as a curve for each coefficient. A fit that was saved or pickled
    has no rows, and so no residuals.

    Args:
        fits: one fit, or several of one target on the same features.
        path: where to save the picture too, such as ``"fit.png"``, ``.svg`` or ``.pdf``.

    Returns:
        A matplotlib figure, which a notebook shows.

    Raises:
        SketchError: if the fits are not of one model.
        ImportError: if matplotlib is not installed.
    """
    found = _of_one_model([fits] if isinstance(fits, Fit) else fits)
    try:
        from streamsketch.models.figure import drawn
    except ImportError as error:
        raise ImportError("plot needs matplotlib: install streamsketch[plot]") from error
    return drawn(found, None if path is None else checked_path(path))


def _of_one_model(given: Any) -> list[Findings]:
    fits = list(given) if isinstance(given, Iterable) else []
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise SketchTypeError("fits must be a list of fits, as a list of losses gives")
    found = [*map(findings_of, fits)]
    if len({(fit.design.target, *fit.design.terms, *fit.design.effects) for fit in found}) > 1:
        raise SketchValueError("the fits must have the same target, features and intercept")
    return found
