"""Penalties on the size of the coefficients.

A penalty is a few more rows, with a target of zero, that every solver holds beside the data. Each
has one entry, in a penalised column, so together they make any design one of full rank.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streamsketch.data.arrays import finite_floats, real_number
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.losses.loss import Loss, PinballLoss, Quantile
from streamsketch.models.losses.smooth import Lp, SmoothLoss
from streamsketch.models.solvers.basis import EPSILON
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.newton import Derivatives, newton
from streamsketch.models.solvers.quantile import fit_quantile
from streamsketch.models.solvers.scale import robust_scale, weighted_quantile
from streamsketch.pickles import Recorded

_STRONGEST = 1e100  # the solvers square it, and multiply it by the data


@dataclass(frozen=True)
class Penalty(Recorded, ABC):
    """A charge of strength `a` on the coefficients, which is added to the loss."""

    a: float

    def __post_init__(self) -> None:
        what = f"{type(self).__name__}'s a"
        if isinstance(self.a, bool | np.bool_):
            raise SketchTypeError(f"{what} must be a real number, not {self.a!r}")
        a = real_number(self.a, what)
        if not 0 <= a <= _STRONGEST:
            raise SketchValueError(f"{what} must be in [0, {_STRONGEST:g}], not {a!r}")
        object.__setattr__(self, "a", a)

    def __call__(self, coef: Any) -> float:
        """Return the charge on `coef`, which does not include the intercept."""
        return float(self._total(finite_floats(coef, "coef", 1)))

    @abstractmethod
    def _total(self, coef: Floats) -> float: ...

    @abstractmethod
    def _check(self, loss: Loss) -> None:
        """Refuse a loss that this penalty cannot be solved with."""

    @abstractmethod
    def _rows(self, loss: Loss, axes: Floats, target: Floats, weights: Floats) -> Floats:
        """The penalty's rows, of weight 1, as a transposed design.

        `axes` has the identity matrix's column for each penalised coefficient. `target` and
        `weights` are those of the data, or of a sample of it.
        """

    @abstractmethod
    def _solve(
        self, loss: Loss, columns: DesignMatrix, target: Floats, weights: Floats, count: int
    ) -> tuple[Floats, bool]:
        """Like a loss's `_solve`, for `count` rows of data that are followed by `_rows`."""

    def _tidied(self, coef: Floats, axes: Floats, columns: DesignMatrix, target: Floats) -> Floats:
        """`coef` without the rounding that a solver has left where the optimum has a zero."""
        return coef


@dataclass(frozen=True)
class Lasso(Penalty):
    """The penalty ``a * sum(abs(coef))``, for `L1` and `Quantile` (Belloni and Chernozhukov, 2011).

    The intercept is free, and a coefficient that the lasso removes is exactly 0. Features are
    taken in their own units, and the loss is a sum over the rows, not a mean. Under `Quantile`,
    `a` is half of the ``lambda`` of R's quantreg, and the number of rows times the ``alpha`` of
    scikit-learn's ``QuantileRegressor``.

    Args:
        a: the strength, from 0 up. At 0 there is no penalty.

    Raises:
        SketchError: if `a` is negative or not a finite number.

    >>> Lasso(2)([3, -4])
    14.0
    """

    def _total(self, coef: Floats) -> float:
        return self.a * np.abs(coef).sum()

    def _check(self, loss: Loss) -> None:
        if not _is_pinball(loss):
            raise SketchValueError(
                f"a lasso cannot be used with {loss!r}: only under L1 and Quantile is it a linear "
                "program, whose zeros are exact" + "; a ridge suits this loss" * loss.smooth
            )

    def _rows(self, loss: Loss, axes: Floats, target: Floats, weights: Floats) -> Floats:
        # The pinball losses of x and -x add up to |x| at any quantile. L1 is twice a pinball loss.
        entry = self.a if isinstance(loss, Quantile) else self.a / 2
        return entry * np.hstack([axes, -axes])

    def _solve(
        self, loss: Loss, columns: DesignMatrix, target: Floats, weights: Floats, count: int
    ) -> tuple[Floats, bool]:
        return loss._solve(columns, target, weights)

    def _tidied(self, coef: Floats, axes: Floats, columns: DesignMatrix, target: Floats) -> Floats:
        # A coefficient is rounding if it moves no prediction by more than that of a typical one.
        sizes = abs(columns)
        terms = np.abs(coef) @ sizes + np.abs(target)
        rounding = 8 * EPSILON * np.median(terms[terms > 0]) if terms.any() else 0.0
        is_rounding = np.abs(coef) * sizes.max(axis=1, initial=0) <= rounding
        return np.where(is_rounding & axes.any(axis=1), 0.0, coef)


@dataclass(frozen=True)
class Ridge(Penalty):
    """The penalty ``a * sum(coef**2)``, for `Huber`, `Fair`, `L1L2` and `Lp` with 1 < p < inf.

    The intercept is free. Features are taken in their own units, and the loss is a sum over the
    rows, not a mean. `Lp` is a norm, so with ``Lp(2)`` the penalty is added to the root of the sum
    of squares. The ridge regression of Hoerl and Kennard (1970), with the penalty ``2 * a``, is
    that of a `Huber` loss whose threshold no residual reaches.

    Args:
        a: the strength, from 0 up. At 0 there is no penalty.

    Raises:
        SketchError: if `a` is negative or not a finite number.

    >>> Ridge(2)([3, -4])
    50.0
    """

    def _total(self, coef: Floats) -> float:
        return self.a * float(coef @ coef)

    def _check(self, loss: Loss) -> None:
        if not (isinstance(loss, SmoothLoss) and loss.smooth):
            raise SketchValueError(
                f"a ridge cannot be used with {loss!r}: its solver needs a smooth loss, which is "
                "Huber, Fair, L1L2, or Lp with 1 < p < inf"
                + "; a lasso suits this loss"
                * _is_pinball(loss)
            )

    def _rows(self, loss: Loss, axes: Floats, target: Floats, weights: Floats) -> Floats:
        return np.sqrt(2 * self.a / _typical_curvature(loss, target, weights)) * axes

    def _solve(
        self, loss: Loss, columns: DesignMatrix, target: Floats, weights: Floats, count: int
    ) -> tuple[Floats, bool]:
        curvature = _typical_curvature(loss, target[:count], weights[:count])
        coef, converged = fit_quantile(columns, target, weights, 0.5)
        for stage in _stages(loss):
            derivatives = partial(_with_squares, stage, count, curvature)
            coef, converged = newton(derivatives, columns, target, weights, coef)
        return coef, converged


def checked_penalty(penalty: Any, losses: Iterable[Loss]) -> Penalty | None:
    """Return a penalty that suits all the losses, or None for none or one of strength 0.

    Raises:
        SketchError: if it is no penalty, or cannot be solved with one of the losses.
    """
    if penalty is None:
        return None
    if not isinstance(penalty, Penalty):
        given = "a class" if isinstance(penalty, type) else repr(penalty)
        raise SketchTypeError(f"penalty must be one such as Lasso(1.0) or Ridge(1.0), not {given}")
    if not penalty.a:
        return None
    for loss in losses:
        penalty._check(loss)
    return penalty


def _is_pinball(loss: Loss) -> bool:
    return isinstance(loss, PinballLoss) or loss == Lp(1)


def _typical_curvature(loss: Loss, target: Floats, weights: Floats) -> float:
    """About the slope of the loss per unit of a typical residual.

    A ridge's rows get this curvature, so that their residuals are in the units of the others.
    """
    if not isinstance(loss, Lp):
        return 1.0  # that of the other smooth losses, near zero
    deviations = target - weighted_quantile(target, weights, 0.5)
    typical = robust_scale(deviations, weights) if np.median(np.abs(deviations)) else 0.0
    typical = typical or float(np.abs(deviations).mean()) or 1.0
    return float(weights.sum() ** (1 / loss.p - 1) / typical)


def _stages(loss: Any) -> list[SmoothLoss]:
    """The losses to solve in turn, so that a high power starts near its optimum."""
    stages = [loss]
    while isinstance(stages[0], Lp) and stages[0].p > 2:
        stages.insert(0, Lp(max(stages[0].p / 4, 2)))
    return stages


def _with_squares(
    loss: SmoothLoss, count: int, curvature: float, sizes: Floats, weights: Floats, blur: float
) -> Derivatives:
    """The derivatives of `loss` on the first `count` rows, and of a square on each of the rest."""
    data, held = loss._derivatives(sizes[:count], weights[:count], blur), sizes[count:]
    couplings = []
    if isinstance(loss, Lp):
        # The norm's coupling, which vanishes only at an optimum without a penalty. It is a little
        # short of the true one, so that the Hessian stays positive.
        norm = float(weights[:count] @ (data.slope * sizes[:count]))
        couplings.append((-(1 - 1e-6) * (loss.p - 1) / norm, np.append(data.slope, 0 * held)))
    return Derivatives(
        np.append(data.slope, curvature * held),
        np.append(data.curvature, np.full(len(held), curvature)),
        tuple(couplings),
    )
