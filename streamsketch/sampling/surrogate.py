"""The small problem after a pass: the pinball loss of the kept rows, less a linear term."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.levels import reduced_matrix
from streamsketch.models.solvers.quantile import Unbounded, fit_quantile
from streamsketch.sampling.lewis import Geometry
from streamsketch.sampling.reservoir import least_rows

# The pull that holds a step back where the cost is flat, as a share of one row's.
_ANCHOR = 1e-9
# Of n rows and d columns, this multiple of sqrt(n d) is enough for a rough step, and also holds
# the rows that a rough step leaves on the wrong side.
_FEW = 5
_MOST_REPAIRS = 4  # solves with as many rows again, after each of which few were on the wrong side
_WITHIN_REACH = 0.999  # the share of what a level's rows can balance that a pull is cut down to


@dataclass(frozen=True)
class Surrogate:
    """Rows that stand for a cost near a centre, from which that cost falls along `gradient`.

    The rows give only the change of the gradient, so a sample of them brings little noise.
    `columns` is their transposed design, with the levels of `geometry` if it has any. `residuals`
    are those at the centre, and `norms` those in the basis.
    """

    geometry: Geometry
    tau: float
    columns: Floats | DesignMatrix
    residuals: Floats
    weights: Floats
    norms: Floats
    gradient: Floats

    @cached_property
    def _design(self) -> DesignMatrix:
        return DesignMatrix.of(self.columns)

    def gradient_at(self, residuals: Floats) -> Floats:
        """The gradient where the rows have these residuals."""
        crossed = np.flatnonzero((self.residuals < 0) != (residuals < 0))
        changes = np.where(residuals[crossed] < 0, -1, 1) * self.weights[crossed]
        return self.gradient + self._design.take(crossed) @ changes

    def change(self, step: Floats) -> float:
        """The change of the cost, without the cancellation that a huge residual would bring."""
        after = self.residuals - step @ self.columns
        crossed = (self.residuals < 0) != (after < 0)
        return self.weights[crossed] @ np.abs(after[crossed]) - self.gradient @ step

    def damped(self, share: float) -> "Surrogate":
        """The model with only this share of its gradient along the dense columns of the basis."""
        change, gradient = self.geometry.change, self.gradient.copy()
        lost = (1 - share) * (change @ gradient)
        lost[change.levels] = 0
        gradient[self.geometry.used] -= self.geometry.axes @ lost
        return replace(self, gradient=gradient)

    def minimum(self) -> tuple[Floats | None, bool]:
        """The best step, or None if there is no least cost; and whether the step is proved best.

        Many rows are first thinned to find a rough step. Then the rows near that step are solved,
        with the others held on their sides. If none of those has crossed, that is the answer.
        """
        count, rank = len(self.residuals), len(self.geometry.used)
        few = max(int(_FEW * np.sqrt(count * rank)), least_rows(rank))
        zero = np.zeros(len(self.columns))
        if not rank:
            return zero, True
        if 2 * few > count or 4 * np.count_nonzero(self.residuals == 0) > few:
            return self._solve(zero, self.residuals, np.ones(count))
        rough, _ = self._solve(zero, self.residuals, self._thinned(few))
        step, tries = zero if rough is None else rough, 0
        residuals = self.residuals - step @ self.columns
        near = np.zeros(count, bool)
        while 2 * few <= count:
            distances = np.abs(residuals) / self.norms
            near |= distances <= np.partition(distances, few)[few]
            found, proved = self._solve(step, residuals, near.astype(float), is_part=True)
            if found is not None:
                after = self.residuals - found @ self.columns
                wrong = ((after < 0) != (residuals < 0)) & ~near
                if not wrong.any():
                    return found, proved
                if np.count_nonzero(wrong) < few // 4 and tries < _MOST_REPAIRS:
                    step, residuals, near, tries = found, after, wrong, tries + 1
                    continue
            few *= 2
        return self._solve(zero, self.residuals, np.ones(count))

    def _thinned(self, few: int) -> Floats:
        """Factors for the weights that leave `few` rows, drawn by one over their distance."""
        draws = np.random.default_rng(0).random(len(self.residuals))
        scores = self.norms * self.weights / np.abs(self.residuals)
        scores = np.fmax(scores, np.nanmedian(scores[::16]) / 4)
        chances = (np.partition(draws / scores, few)[few] * scores).clip(max=1)
        return (draws < chances) / chances

    def _solve(
        self, start: Floats, residuals: Floats, factors: Floats, is_part: bool = False
    ) -> tuple[Floats | None, bool]:
        """Solve with the weights times `factors`, given the `residuals` of the step `start`.

        If this `is_part` of the rows and cannot balance the rest, more rows may, so no estimate is
        made.
        """
        used, axes, rows = self.geometry.used, self.geometry.axes, np.flatnonzero(factors > 0)
        columns, weights = self._design.take(rows).only(used), (self.weights * factors)[rows]
        slopes = weights * (self.tau - (residuals[rows] < 0))
        pull = self.gradient_at(residuals)[used] - columns @ slopes
        masses = weights * self.norms[rows]
        typical = np.median(masses[masses > 0]) if masses.any() else 1.0
        columns = DesignMatrix.joined([columns, axes * np.full(len(used), _ANCHOR * typical)])
        target = np.append(self.residuals[rows], np.zeros(len(used)))
        weights = np.append(weights, np.ones(len(used)))
        residuals = target - start[used] @ columns
        excess = self._excess(columns * weights, pull) if columns.levels else np.zeros(len(pull))
        if is_part and excess.any():
            return None, False
        step = np.zeros(len(start))
        with np.errstate(all="ignore"):
            columns, transform, kept = reduced_matrix(columns)
            try:
                pull = transform @ (pull - excess)
                found, proved = fit_quantile(columns, target, weights, self.tau, pull, residuals)
            except Unbounded:
                return None, False
            except np.linalg.LinAlgError:
                return step, False
            step[used] = found @ transform
        if not np.isfinite(step).all():
            return np.zeros(len(start)), False
        return step, proved and len(kept) == len(used) and not excess.any()

    def _excess(self, weighted: DesignMatrix, pull: Floats) -> Floats:
        """The part of a pull that the rows of some levels are too few to balance.

        Among many levels a sample often leaves one such. Without its excess that level moves to its
        furthest row, and the step of all the others is still of use.
        """
        ones, axes = np.ones(weighted.shape[1]), self.geometry.axes
        middle = (0.5 - self.tau) * weighted.level_sums(ones)
        reach = weighted.level_sums(np.sign(weighted.entries)) / 2
        offsets = weighted.split(pull)[1] - middle
        beyond = (np.abs(offsets) > reach) * (offsets - _WITHIN_REACH * np.sign(offsets) * reach)
        first = len(axes.dense)  # the axes of the levels come last
        return axes @ np.append(np.zeros(first), beyond / axes.entries[first:])
