"""The S-estimate: the fit whose residuals have the least scale (Rousseeuw and Yohai, 1984).

The scale has many local minima, so the search starts from many fits, improves each a little, and
follows only the best (Salibián-Barrera and Yohai, 2006). There are two kinds of start:

- Fits through as few random rows as fix one. A row that adds nothing to those before it is passed
  over, so a subset is never singular (Koller and Stahel, 2017).
- L1 fits that far-out rows hardly count in. They serve where the columns are so many that no
  random subset is free of bad rows.

The least scale is not always the right one: a tight cluster of a quarter of the rows, far out in
the features, can have it. So far-out rows may not outvote the others. If those clearly fit another
minimum better, that one is taken.

Many rows are first stood in for by a sample, and that by a smaller one.
"""

import numpy as np

from streamsketch.kernels import simplex
from streamsketch.kernels.types import Floats
from streamsketch.models.solvers.bisquare import (
    S_THRESHOLD,
    Point,
    RobustProblem,
    ScaleRule,
    costs_of,
    shares_of,
)
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.levels import reduced_matrix
from streamsketch.models.solvers.outlying import distances, drawn, far_out, indicators, numbers_of
from streamsketch.models.solvers.quantile import fit_quantile

_SUBSETS = 500  # as in R's lmrob
_FEW_ROWS, _FEW_ROWS_PER_COLUMN = 800, 20  # on which the starts are tried
_THINNING = 16  # from one sample to the next
_FOLLOWED, _PASSED_ON = 10, 3  # of the starts, and of their results to a larger sample
_MANY_ROWS = 30_000  # beyond which a sample has told the results apart
_WIDEST = 40  # dense columns, beyond which random subsets are all but never clean
_ROUGH = 1e-3, 50  # the tolerance and the steps for telling minima apart
# Among n rows, one minimum is clearly better if n times the log of the scales' ratio is above the
# first number plus the second for each coefficient. By chance it is below one for each.
_CLEARLY = 5, 1.5
_LEAST_GAIN, _MOST_LOSS = 1.02, 3  # as ratios of scales, among the near rows and among all
_STAYING = 1.9  # a level is moved to its median unless over a third of its rows are on the fit


def posed(columns: DesignMatrix, target: Floats, weights: Floats, rule: ScaleRule) -> RobustProblem:
    """The problem of independent columns, in a basis in which no row is far out."""
    weights = weights / weights.max()
    reach = np.maximum(distances(numbers_of(columns), weights), 1)
    scales, is_far = np.sqrt(weights) / reach, far_out(reach, weights)
    return RobustProblem.of(columns, target, weights, scales, rule, is_far)


def s_estimate(problem: RobustProblem, rng: np.random.Generator) -> Point:
    best = _minima(problem, rng)[0]
    return problem.descended(best, 1e-6, 500)


def _minima(problem: RobustProblem, rng: np.random.Generator) -> list[Point]:
    """Distinct local minima of the scale, roughly, with the best first."""
    size, count = problem.columns.shape
    few = _FEW_ROWS + _FEW_ROWS_PER_COLUMN * size
    if count <= 2 * few:
        found = _ranked(problem, [problem.descended(s, *_ROUGH) for s in _starts(problem, rng)])
        starts, found = found[:1], found[1:]
    else:
        rows, copies = drawn(problem.weights, max(few, count // _THINNING), rng.random())
        columns, back, _ = reduced_matrix(problem.columns.take(rows))
        found, starts = [], [Point(np.zeros(size), 0.0)]
        if len(columns):
            rule = ScaleRule(len(columns), copies.sum())
            best = _minima(posed(columns, problem.target[rows], copies, rule), rng)
            best = best[: _PASSED_ON if count <= _MANY_ROWS else 1]
            starts = [Point(each.coef @ back, each.scale) for each in best]
    found += [problem.descended(_reseated(problem, start), *_ROUGH) for start in starts]
    return _ranked(problem, found)


def _ranked(problem: RobustProblem, points: list[Point]) -> list[Point]:
    points = sorted(points, key=lambda point: point.scale)
    rises = np.diff([point.scale for point in points], prepend=-np.inf)
    points = [point for point, rise in zip(points, rises, strict=True) if rise > 1e-4 * point.scale]
    rivals = [point for point in points if point.scale < _MOST_LOSS * points[0].scale]
    if len(rivals) < 2 or not problem.is_far.any():
        return points
    near, (least, more) = ~problem.is_far, _CLEARLY
    scales = [
        problem.rule.scale(problem.residuals(p.coef)[near], problem.weights[near]) for p in rivals
    ]
    gain = max(np.exp((least + more * problem.rule.size) / near.sum()), _LEAST_GAIN)
    best = int(np.argmin(scales))
    if scales[0] > gain * scales[best]:
        points.insert(0, points.pop(best))
    return points


def _reseated(problem: RobustProblem, point: Point) -> Point:
    """Bring back levels that a fit has lost, or that its sample lacked (Maronna and Yohai, 2000).

    Reweighting cannot, since none of their rows has any weight.
    """
    levels, residuals = np.flatnonzero(indicators(problem.columns)), problem.residuals(point.coef)
    if len(levels) < 2 or not residuals.any():
        return point
    is_on = np.abs(residuals) <= 2 * S_THRESHOLD * point.scale
    weights, coef = problem.weights * np.where(is_on, _STAYING, 1), point.coef.copy()
    coef[levels] += fit_quantile(problem.columns.only(levels), residuals, weights, 0.5)[0]
    return Point(coef, point.scale)


def _starts(problem: RobustProblem, rng: np.random.Generator) -> list[Point]:
    numbers, target, weights = numbers_of(problem.columns), problem.target, problem.weights
    fits = [fit_quantile(problem.columns, target, weights, 0.5)[0]]
    for lines in (numbers, np.vstack([numbers, target])) if len(numbers) else ():
        far = distances(lines, weights)
        trust = np.fmin(np.median(far) / far, 1).clip(min=1e-12) ** 6
        try:
            fits.append(fit_quantile(problem.columns, target, weights * trust, 0.5)[0])
        except np.linalg.LinAlgError:  # some level has only rows that are far out
            continue
    starts = [Point(coef, problem.rule.scale(problem.residuals(coef), weights)) for coef in fits]
    best = min(starts, key=lambda start: start.scale)
    if not best.scale or not 0 < len(problem.basis.dense) <= _WIDEST:
        return starts
    residuals = problem.residuals(best.coef)
    shifts = _through_subsets(problem, residuals, rng)
    shifts, scales = _improved(problem, residuals, shifts)
    chosen = np.argsort(scales)[:_FOLLOWED]
    return starts + [Point(best.coef + shifts[k] @ problem.transform, 0.0) for k in chosen]


def _through_subsets(problem: RobustProblem, target: Floats, rng: np.random.Generator) -> Floats:
    """A line of coefficients in the basis for each subset. Levels keep their nearest rows."""
    basis, dense = problem.basis, problem.basis.dense
    if basis.levels:
        leaders = basis.leaders(np.abs(target))
        means = np.vstack([dense[:, leaders], target[leaders]]) / basis.entries[leaders]
        dense = basis.without_levels(means[:-1])
        target = target - means[-1, basis.codes] * basis.entries
    dense, mass, size = np.ascontiguousarray(dense), basis.norms(), len(dense)
    subsets = []
    for _ in range(min(_SUBSETS, 50 << size)):
        order = np.argsort(rng.exponential(size=len(target)) / problem.weights)
        rows, frame = np.empty(size, np.int64), np.zeros((size, size))
        if simplex.first_independent(dense, mass, order, frame, rows) == size:
            subsets.append(rows)
    chosen = np.array(subsets, np.int64).reshape(-1, size)
    fits = np.linalg.solve(dense.T[chosen], target[chosen][..., None])[..., 0].astype(float)
    return np.hstack([fits, means[-1] - fits @ means[:-1]]) if basis.levels else fits


def _improved(problem: RobustProblem, target: Floats, fits: Floats) -> tuple[Floats, Floats]:
    """All the fits after one reweighting of their dense columns, and about their scales."""
    basis, weights, size = problem.basis, problem.weights, len(problem.basis.dense)
    residuals = target - fits @ basis
    kept = weights * (1 - shares_of(residuals, S_THRESHOLD * _scales(problem, residuals))) ** 2
    products = (basis.dense[:, None] * basis.dense).reshape(size * size, -1)
    grams = (kept @ np.nan_to_num(products.T)).reshape(-1, size, size)
    grams[:, range(size), range(size)] *= 1 + 1e-9
    grams[:, range(size), range(size)] += 1e-30
    steps = np.linalg.solve(grams, ((kept * residuals) @ basis.dense.T)[..., None])[..., 0]
    fits[:, :size] += np.nan_to_num(steps)
    return fits, _scales(problem, target - fits @ basis)[:, 0]


def _scales(problem: RobustProblem, residuals: Floats) -> Floats:
    """A column with about the scale of each line of residuals."""
    goal = max(problem.rule.mean_cost, 1e-3) * problem.weights.sum()
    scales = np.median(np.abs(residuals), axis=1, keepdims=True) / 0.6745
    for _ in range(2):
        scales *= (
            costs_of(shares_of(residuals, S_THRESHOLD * scales)) @ problem.weights[:, None] / goal
        )
    return scales
