"""What every loss is: an immutable function of weighted residuals that knows its solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_weights, finite_floats, real_number
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.quantile import fit_quantile
from streamsketch.pickles import Recorded


class Loss(Recorded, ABC):
    """A function of the residuals (target minus prediction), which declares what it is.

    A row of weight k counts as k copies of it.
    """

    # A subclass is a frozen dataclass with `_total` and `solve`, which see positive weights only.

    def __call__(self, residuals: Any, weights: Any = None) -> float:
        residuals, weights = weighted(residuals, weights)
        return self.resolved(residuals, weights).evaluate(residuals, weights)

    @property
    def convex(self) -> bool:
        """Whether a fit that no small step improves is the optimum."""
        return True

    @property
    def smooth(self) -> bool:
        """Whether each row has a `value`, `slope` and `curvature`: see `SmoothLoss`."""
        return False

    @property
    def quantile(self) -> float | None:
        """The quantile whose pinball loss this is a multiple of, if there is one."""
        return None

    @property
    def additive(self) -> bool:
        """Whether its `power` is a sum over the rows, as errors and a pseudo-R² need."""
        return self.smooth or self.quantile is not None

    @property
    def power(self) -> float:
        """The p of an lp norm, and 1 for any other loss."""
        return 1.0

    @property
    def summed(self) -> "Loss":
        """The loss that a pass adds up for this one: itself, or the G of an Orlicz norm."""
        return self

    @property
    def has_exact_route(self) -> bool:
        """Whether passes can find the optimum of data that is too large to hold."""
        return self.summed.additive

    @property
    def needs_scale(self) -> bool:
        """Whether it has a threshold that is yet to be taken from the data."""
        return False

    @property
    def growth(self) -> float:
        """The power with which the loss grows for large residuals."""
        return 1.0

    def caveat(self, rows: float) -> str | None:
        """Return why a small sample cannot promise a good fit under this loss, or None if it can.

        Args:
            rows: the number of rows in all the data.
        """
        if self.growth > 2:
            return f"{self!r} grows faster than a square, so a few unseen rows can decide the fit"
        return None

    def resolved(self, residuals: Any, weights: Any = None) -> "Loss":
        """Return this loss, with any unset threshold filled in from a robust scale of residuals.

        Args:
            residuals: those of a rough fit.
            weights: how many copies each counts as; by default 1.
        """
        return self

    def evaluate(self, residuals: Floats, weights: Floats) -> float:
        """Return the loss, as calling it does, but check nothing.

        Args:
            residuals, weights: finite ones, and positive ones.
        """
        return float(self._total(residuals, weights)) if residuals.any() else 0.0

    @abstractmethod
    def _total(self, residuals: Floats, weights: Floats) -> float:
        """The loss of residuals that are not all zero."""

    @abstractmethod
    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> tuple[Floats, bool]:
        """Return the best coefficients, and whether the solver converged.

        Args:
            columns, target, weights: independent columns, and rows of positive weight.
        """

    def _store(self, name: str, low: float, high: float = np.inf, ends: str = "()") -> None:
        """Check that a parameter lies in an interval, and keep it as a float."""
        what, given = f"{type(self).__name__}'s {name}", getattr(self, name)
        if isinstance(given, bool | np.bool_):
            raise SketchTypeError(f"{what} must be a real number, not {given!r}")
        value = real_number(given, what)
        if not (
            low < value < high or (value, ends[0]) == (low, "[") or (value, ends[1]) == (high, "]")
        ):
            interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
            raise SketchValueError(f"{what} must be in {interval}, not {value!r}")
        object.__setattr__(self, name, value)


def checked_loss(loss: Any) -> Loss:
    """Return `loss`, or say why it is not one."""
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise SketchTypeError(
            f"loss must be an instance, such as {loss.__name__}(...), not a class"
        )
    if not isinstance(loss, Loss):
        raise SketchTypeError(f"loss must be a loss such as L1() or Quantile(0.9), not {loss!r}")
    return loss


def weighted(residuals: Any, weights: Any) -> tuple[Floats, Floats]:
    """Checked residuals and weights, without the rows of weight zero."""
    residuals = finite_floats(residuals, "residuals", 1)
    weights = as_weights(1.0 if weights is None else weights, len(residuals))
    return (residuals, weights) if weights.all() else (residuals[weights > 0], weights[weights > 0])


def pinball_multiple(loss: Loss) -> float:
    """How many pinball losses make one that has a `quantile`: `L1` is two of them."""
    return float(round(loss.summed.evaluate(np.array([1.0, -1.0]), np.ones(2))))


class PinballLoss(Loss):
    """A multiple of the pinball loss at the quantile `tau`."""

    tau: float

    @property
    def quantile(self) -> float:
        return self.tau

    def _total(self, residuals: Floats, weights: Floats) -> float:
        return float(weights @ np.maximum(self.tau * residuals, (self.tau - 1) * residuals))

    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> tuple[Floats, bool]:
        return fit_quantile(columns, target, weights, self.tau)


@dataclass(frozen=True)
class L1(PinballLoss):
    """The sum of absolute residuals: the fit is a conditional median.

    The solver ends on a vertex that it has proved optimal (Portnoy and Koenker, 1997).

    >>> L1()([3, -4], weights=[1, 2])
    11.0
    """

    tau = 0.5

    def _total(self, residuals: Floats, weights: Floats) -> float:
        return float(weights @ np.abs(residuals))


@dataclass(frozen=True)
class Quantile(PinballLoss):
    """The pinball loss, whose fit has a share `tau` of the targets below it.

    A positive residual costs `tau` a unit, a negative one ``1 - tau`` (Koenker and Bassett, 1978).

    Args:
        tau: the quantile, above 0 and below 1.

    Raises:
        SketchError: if a parameter is out of its range.

    >>> Quantile(0.75)([4, -4])
    4.0
    """

    tau: float

    def __post_init__(self) -> None:
        self._store("tau", 0, 1)
