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
from streamsketch.models.losses.loss import Loss, pinball_multiple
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
        return float(self.total(finite_floats(coef, "coef", 1)))

    @abstractmethod
    def total(self, coef: Floats) -> float:
        """Return the charge, as calling it does, but check nothing.

        Args:
            coef: the penalised coefficients.
        """

    @abstractmethod
    def check(self, loss: Loss) -> None:
        """Refuse a loss that this penalty cannot be solved with.

        Args:
            loss: any loss.
        """

    @abstractmethod
    def rows(self, loss: Loss, axes: Floats, target: Floats, weights: Floats) -> Floats:
        """Return the penalty's rows, of weight 1, as a transposed design.

        Args:
            axes: the identity matrix's column for each penalised coefficient.
            loss, target, weights: those of the data, or of a sample of it.
        """

    @abstractmethod
    def solve(
        self, loss: Loss, columns: DesignMatrix, target: Floats, weights: Floats, count: int
    ) -> tuple[Floats, bool]:
        """Return what a loss's `solve` does.

        Args:
            loss, columns, target, weights, count: so many rows of data, and then `rows`.
        """

    def tidied(self, coef: Floats, axes: Floats, columns: DesignMatrix, target: Floats) -> Floats:
        """Return coefficients without the rounding that is left where the optimum has a zero.

        Args:
            coef, axes, columns, target: a solver's result, and the problem that it solves.
        """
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

    def total(self, coef: Floats) -> float:
        return self.a * np.abs(coef).sum()

    def check(self, loss: Loss) -> None:
        if loss.quantile is None:
            raise SketchValueError(
                f"a lasso cannot be used with {loss!r}: only under L1 and Quantile is it a linear "
                "program, whose zeros are exact" + "; a ridge suits this loss" * loss.smooth
            )

    def rows(self, loss: Loss, axes: Floats, target: Floats, weights: Floats) -> Floats:
        # The pinball losses of x and -x add up to |x| at any quantile.
        entry = self.a / pinball_multiple(loss)
        return entry * np.hstack([axes, -axes])

    def solve(
        self, loss: Loss, columns: DesignMatrix, target: Floats, weights: Floats, count: int
    ) -> tuple[Floats, bool]:
        return loss.solve(columns, target, weights)

    def tidied(self, coef: Floats, axes: Floats, columns: DesignMatrix, target: Floats) -> Floats:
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

    def total(self, coef: Floats) -> float:
        return self.a * float(coef @ coef)

    def check(self, loss: Loss) -> None:
        if not loss.smooth:
            raise SketchValueError(
                f"a ridge cannot be used with {loss!r}: its solver needs a smooth loss, which is "
                "Huber, Fair, L1L2, or Lp with 1 < p < inf"
                + "; a lasso suits this loss"
                * (loss.quantile is not None)
            )

    def rows(self, loss: Loss, axes: Floats, target: Floats, weights: Floats) -> Floats:
        return np.sqrt(2 * self.a / _typical_curvature(loss, target, weights)) * axes

    def solve(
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
        if not loss.convex:
            raise SketchValueError(f"a penalty cannot be used with {loss!r}, which is not convex")
        penalty.check(loss)
    return penalty


def _typical_curvature(loss: Loss, target: Floats, weights: Floats) -> float:
    """About the slope of the loss per unit of a typical residual.

    A ridge's rows get this curvature, so that their residuals are in the units of the others.
    """
    if loss.power == 1:
        return 1.0  # that of the other smooth losses, near zero
    deviations = target - weighted_quantile(target, weights, 0.5)
    typical = robust_scale(deviations, weights) if np.median(np.abs(deviations)) else 0.0
    typical = typical or float(np.abs(deviations).mean()) or 1.0
    return float(weights.sum() ** (1 / loss.power - 1) / typical)


def _stages(loss: Any) -> list[SmoothLoss]:
    """The losses to solve in turn, so that a high power starts near its optimum."""
    stages = [loss]
    while stages[0].power > 2:
        stages.insert(0, Lp(max(stages[0].p / 4, 2)))
    return stages


def _with_squares(
    loss: SmoothLoss, count: int, curvature: float, sizes: Floats, weights: Floats, blur: float
) -> Derivatives:
    """The derivatives of `loss` on the first `count` rows, and of a square on each of the rest."""
    data, held = loss.derivatives(sizes[:count], weights[:count], blur), sizes[count:]
    couplings = []
    if loss.power > 1:
        # The norm's coupling, which vanishes only at an optimum without a penalty. It is a little
        # short of the true one, so that the Hessian stays positive.
        norm = float(weights[:count] @ (data.slope * sizes[:count]))
        couplings.append((-(1 - 1e-6) * (loss.power - 1) / norm, np.append(data.slope, 0 * held)))
    return Derivatives(
        np.append(data.slope, curvature * held),
        np.append(data.curvature, np.full(len(held), curvature)),
        tuple(couplings),
    )
