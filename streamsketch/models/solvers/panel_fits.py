"""The optimum of rows in panels, by a sequence of weighted least squares problems.

A quantile takes the primal-dual interior point method of Portnoy and Koenker (1997), in the terms
of `interior`, until its duality gap proves the cost. A smooth loss takes Newton's method. Each has
a class for what a shard keeps and computes, and a solver that needs only the totals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.models.solvers.interior import centred
from streamsketch.models.solvers.panel import Gram, Panel, Piece, SharedColumns
from streamsketch.models.solvers.shards import Each, Largest, Steps

_MOST_STEPS, _MOST_ROUNDS = 300, 8
_TO_BOUND = 0.99995
_FAR = 1e3  # times the usual residual. Beyond it only a residual's sign can matter to a quantile
_BALANCED = 1e-7  # the share of the slopes' first imbalance that may be left
_ROUNDING = 1e-13  # the share of a sum that may be lost in computing it
_PROBED = 4096  # so many rows show the usual size of a value
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # its multiples fall in step with no period


class Probe:
    """Some of the values, which are the same however the rows are sharded, and the largest size."""

    def __init__(self, positions: Ints, values: Floats) -> None:
        self.largest = float(np.abs(values).max(initial=0))
        self._keep(positions.view(np.uint64) * _GOLDEN_RATIO, values)

    def merge(self, other: "Probe") -> None:
        self.largest = max(self.largest, other.largest)
        self._keep(np.append(self.keys, other.keys), np.append(self.values, other.values))

    def _keep(self, keys: Words, values: Floats) -> None:
        least = np.argpartition(keys, _PROBED)[:_PROBED] if len(keys) > _PROBED else slice(None)
        self.keys: Words = keys[least]
        self.values: Floats = values[least].copy()


class Residuals:
    """A shard's part of a fit: the weight and the residual of each sorted row."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.weights, self.values = panel, panel.weights, panel.target

    def probe(self, with_zeros: bool = False) -> Probe:
        found = Probe(np.arange(0), np.zeros(0))
        for piece, own in self.panel.split(self.values):
            rows = slice(None) if with_zeros else own != 0
            found.merge(Probe(self.panel.positions[piece.rows][rows], own[rows]))
        return found

    def lower(self, constant: float) -> None:
        self.values -= constant

    def snap(self, limit: float) -> None:
        """Take the residuals below a size for zero."""
        self.values[np.abs(self.values) < limit] = 0


class Sizes(NamedTuple):
    """Nine in ten of the residuals that are not zero stay within the `usual` size."""

    usual: float
    largest: float

    @classmethod
    def of(cls, probe: Probe) -> "Sizes":
        usual = np.quantile(np.abs(probe.values), 0.9) if len(probe.values) else 0
        return cls(float(usual), probe.largest)


@dataclass
class PanelFit:
    """A fit, which the solvers improve in place.

    Attributes:
        coef: of the shared columns.
        sizes: of the residuals.
        rounding: a size that the target cannot tell from zero.
    """

    columns: SharedColumns
    residuals: Each[Residuals]
    coef: Floats
    sizes: Sizes
    rounding: float
    converged: bool = False

    def end_as_perfect(self) -> None:
        self.residuals.change(Residuals.snap, np.inf)
        self.sizes, self.converged = Sizes(0.0, 0.0), True


def first_fit(panels: Each[Panel], columns: SharedColumns) -> Steps[PanelFit]:
    """Only a constant, which no outlier moves."""
    residuals = panels.derived(Residuals)
    every, targets = yield from residuals.total(_both_probes)
    residuals.change(Residuals.lower, float(np.median(every.values)))
    sizes = Sizes.of((yield from residuals.total(Residuals.probe)))
    rounding = _ROUNDING * Sizes.of(targets).usual
    return PanelFit(columns, residuals, np.zeros(columns.layout.size), sizes, rounding)


def _both_probes(residuals: Residuals) -> tuple[Probe, Probe]:
    return residuals.probe(with_zeros=True), residuals.probe()


def fit_quantile(fit: PanelFit, tau: float, tolerance: float) -> Steps[None]:
    """Far residuals are drawn in, so that they do not swamp the gap.

    They must keep their signs. If some do not, the next round leaves those as they are.
    """
    crossed: float = 0
    for _ in range(_MOST_ROUNDS):
        usual = fit.sizes.usual if fit.sizes.usual > fit.rounding else fit.sizes.largest
        if usual <= fit.rounding:
            return fit.end_as_perfect()
        limit = max(_FAR * usual, 2 * crossed)
        weight, distance = yield from fit.residuals.total(_distance, limit)
        goal = _Goal(weight, tolerance, min(tau, 1 - tau), 1e-3 * fit.rounding)
        blur = distance / weight / 2
        with fit.residuals.derived(_Path, tau, usual, limit, blur) as path:
            shift, has_closed = yield from _follow(fit.columns, path, blur, goal)
            path.change(_Path.end, shift)
            crossed, drift, distance, probe = yield from path.total(_Path.outcome)
        is_sound = not crossed and drift <= weight * goal.blur(distance)
        fit.coef, fit.sizes = fit.coef + shift, Sizes.of(probe)
        fit.converged = has_closed and is_sound
        # What is far was judged by the first residuals, which may have dwarfed the last.
        if is_sound and fit.sizes.usual > 0.01 * usual:
            break
    return None


def _distance(residuals: Residuals, limit: float) -> tuple[float, float]:
    """The rows' weight, and their weighted distance from the fit, each row's up to a `limit`."""
    weights, parts = residuals.weights, residuals.panel.split(residuals.values)
    return weights.sum(), sum(weights[p.rows] @ np.abs(own).clip(max=limit) for p, own in parts)


class _Goal(NamedTuple):
    """When the gap has closed, for rows of this `weight` and a quantile with this `tail`."""

    weight: float
    tolerance: float
    tail: float
    least: float

    def blur(self, distance: float) -> float:
        """That which is small enough, if the rows are this far from the fit."""
        return max(self.tolerance * self.tail * distance / self.weight / 2, self.least)


def _follow(
    columns: SharedColumns, path: "Each[_Path]", blur: float, goal: _Goal
) -> Steps[tuple[Floats, bool]]:
    """The change of the shared coefficients, and whether the gap has closed.

    A step is Mehrotra's (1992) predictor and corrector, and takes three passes.
    """
    shift, imbalance = np.zeros(columns.layout.size), 1.0
    for _ in range(_MOST_STEPS):
        gram, pulls, distance = yield from path.total(_Path.system)
        solve = columns.solver(gram)
        path.change(_Path.predict, solve(pulls))
        reach, pulls = yield from path.total(_Path.prediction)
        length, dual_length, after = _lengths(reach, goal.weight)
        aim = _Aim(blur * min(after / blur, 1) ** 3, min(length, dual_length))
        path.change(_Path.correct, step := solve([1, *aim] @ pulls), aim)
        length, dual_length, blur = _lengths((yield from path.total(_Path.reach)), goal.weight)
        if not (np.isfinite(blur) and np.isfinite(step).all()):
            break
        path.change(_Path.advance, length, dual_length)
        shift, imbalance = shift + length * step, imbalance * (1 - dual_length)
        if blur < goal.blur(distance) and imbalance < max(_BALANCED, goal.tolerance):
            return shift, True
    return shift, False


class _Aim(NamedTuple):
    """The corrector's `product` of each residual's part and its slope's room.

    It also makes up for a `share` of what the predictor misses. All of that would throw the point
    far off if the predictor is soon stopped, and cost the residuals their digits.
    """

    product: float
    share: float


# How fast a step takes residuals, and slopes, to their bounds; and the four terms of the gap.
_Reach = tuple[Largest, Largest, Floats]


def _lengths(reach: _Reach, weight: float) -> tuple[float, float, float]:
    """The shares of a step that residuals and slopes may take, and the blur then."""
    length, dual_length = (_TO_BOUND / max(_TO_BOUND, fastest) for fastest in reach[:2])
    blur = reach[2] @ [1, length, dual_length, length * dual_length] / (2 * weight)
    return length, dual_length, max(float(blur), 0.0)


class _Rows:
    """A piece on the path. A residual is ``rise - drop``, and its slope ``tau - below``.

    A step raises `above` by `turn`. That of the predictor is the `first_turn`.
    """

    def __init__(self, piece: Piece, weights: Floats, residuals: Floats, blur: float) -> None:
        self.piece, self.weights = piece, weights
        self.rise, self.drop, self.above, self.below = centred(residuals, np.float64(blur))
        self.turn = self.first_turn = np.zeros(0)

    def curvatures(self) -> Floats:
        return 1 / (self.rise / self.below + self.drop / self.above)

    def aims(self, aim: _Aim | None) -> tuple[Floats | float, Floats | float]:
        """What rise and drop aim at, which for the predictor is zero."""
        if aim is None:
            return 0.0, 0.0
        rises, drops = self.changes(self.first_turn, (0.0, 0.0))
        rises *= (turn := aim.share * self.first_turn)
        drops *= turn
        return (aim.product + rises) / self.below, (aim.product - drops) / self.above

    def changes(self, turn: Floats, aims: tuple[Floats | float, ...]) -> tuple[Floats, Floats]:
        """Those of rise and drop, if `above` grows by `turn`."""
        rises, drops = self.rise * (turn / self.below - 1), self.drop * (-turn / self.above - 1)
        return rises + aims[0], drops + aims[1]

    def misses(self, aim: _Aim | None) -> Floats:
        """How far each residual is from its aim."""
        if aim is None:
            return self.rise - self.drop
        rise_aim, drop_aim = self.aims(aim)
        return self.rise - self.drop - rise_aim + drop_aim

    def pulls(self, tau: float, misses: Floats, curvatures: Floats) -> Floats:
        return self.weights * (curvatures * misses + (tau - self.below))

    def take_step(self, tau: float, step: Floats, aim: _Aim | None) -> None:
        """Find the `turn` that goes with a step of the shared columns."""
        curvatures, misses = self.curvatures(), self.misses(aim)
        pulls, bends = self.pulls(tau, misses, curvatures), curvatures * self.weights
        self.turn = curvatures * (misses - self.piece.moves(step, pulls, bends))


class _Path:
    """A shard's part of the central path. Only six numbers are kept for each row."""

    def __init__(
        self, residuals: Residuals, tau: float, usual: float, limit: float, blur: float
    ) -> None:
        self._residuals, self._panel, self._tau = residuals, residuals.panel, tau
        self._usual, self._limit, self._crossed, self._drift = usual, limit, Largest(0), 0.0
        self._aim: _Aim | None = None  # the corrector's, once it is known
        self._pieces = {
            piece: _Rows(piece, residuals.weights[piece.rows], own.clip(-limit, limit), blur)
            for piece, own in self._panel.split(residuals.values)
        }

    def system(self) -> tuple[Gram, Floats, float]:
        """The least squares problem of the predictor, and the rows' distance without outliers."""
        sums, distances = np.zeros(self._panel.layout.size), []

        def bends(piece: Piece) -> Floats:
            rows = self._pieces[piece]
            found = (curvatures := rows.curvatures()) * rows.weights
            misses = rows.misses(None)
            piece.add_pulls(sums, rows.pulls(self._tau, misses, curvatures), found)
            distances.append(rows.weights @ np.abs(misses).clip(max=self._usual))
            return found

        return self._panel.gram(bends), sums, float(np.sum(distances))

    def predict(self, step: Floats) -> None:
        for rows in self._pieces.values():
            rows.take_step(self._tau, step, None)
            rows.first_turn = rows.turn

    def prediction(self) -> tuple[_Reach, Floats]:
        """Its reach; and the corrector's sums, without an aim and for a unit of each part."""
        sums = np.zeros((3, self._panel.layout.size))
        for piece, rows in self._pieces.items():
            bends = (curvatures := rows.curvatures()) * rows.weights
            piece.add_pulls(sums[0], rows.pulls(self._tau, rows.misses(None), curvatures), bends)
            piece.add_pulls(sums[1], bends * (1 / rows.above - 1 / rows.below), bends)
            rise_aim, drop_aim = rows.aims(_Aim(0, 1))
            piece.add_pulls(sums[2], bends * (drop_aim - rise_aim), bends)
        return self.reach(), sums

    def correct(self, step: Floats, aim: _Aim) -> None:
        self._aim = aim
        for rows in self._pieces.values():
            rows.take_step(self._tau, step, aim)

    def reach(self) -> _Reach:
        fastest, dual_fastest, gaps = 0.0, 0.0, np.zeros(4)
        for rows in self._pieces.values():
            turn, weights = rows.turn, rows.weights
            rises, drops = rows.changes(turn, rows.aims(self._aim))
            fastest = max(fastest, -(rises / rows.rise).min(), -(drops / rows.drop).min())
            dual_fastest = max(dual_fastest, -(turn / rows.above).min(), (turn / rows.below).max())
            below, above, turn = weights * rows.below, weights * rows.above, weights * turn
            gaps += (
                rows.rise @ below + rows.drop @ above,
                rises @ below + drops @ above,
                turn @ (rows.drop - rows.rise),
                turn @ (drops - rises),
            )
        return Largest(fastest), Largest(dual_fastest), gaps

    def advance(self, length: float, dual_length: float) -> None:
        for rows in self._pieces.values():
            rises, drops = rows.changes(rows.turn, rows.aims(self._aim))
            rows.rise += length * rises
            rows.drop += length * drops
            rows.above += dual_length * rows.turn
            rows.below -= dual_length * rows.turn
            rows.turn = rows.first_turn = np.zeros(0)
        self._aim = None

    def end(self, shift: Floats) -> None:
        """Move the fit's residuals by the shared columns' `shift`, and by what the levels add."""
        for piece, own in self._panel.split(self._residuals.values):
            rows, limit = self._pieces.pop(piece), self._limit
            after, drawn_in = rows.rise - rows.drop, own.clip(-limit, limit)
            has_crossed = (own != drawn_in) & (after * np.sign(own) < 1e-6 * limit)
            self._crossed += np.abs(own).max(where=has_crossed, initial=0)
            shared = piece.shared_part(shift)
            drift = piece.centred(after - drawn_in + shared, rows.weights)
            unavoidable = _ROUNDING * (np.abs(shared) + np.abs(drawn_in))
            self._drift += float(rows.weights @ (np.abs(drift) - unavoidable))
            own += after - drawn_in - drift

    def outcome(self) -> tuple[Largest, float, float, Probe]:
        """The largest far residual that crossed, the loss to rounding, the distance, a probe."""
        distance = _distance(self._residuals, self._usual)[1]
        return self._crossed, self._drift, distance, self._residuals.probe()


# From residuals: the slope of each, its curvature, and its slope for each unit of the residual.
Terms = Callable[[Floats], tuple[Floats, Floats, Floats]]


def fit_smooth(fit: PanelFit, terms: Terms, tolerance: float) -> Steps[None]:
    """Reweighting never climbs, so it is mixed into Newton's method as far as steps overshoot."""
    caution, fit.converged = 0.1, False
    with fit.residuals.derived(_Descent, terms) as rows:
        for _ in range(3 * _MOST_STEPS):
            rows.change(_Descent.weigh, caution)
            gram, pulls, probe = yield from rows.total(_Descent.system)
            usual, largest = Sizes.of(probe)
            if usual <= fit.rounding and largest <= 100 * fit.rounding:
                return fit.end_as_perfect()
            rows.change(_Descent.aim, step := fit.columns.solver(gram)(pulls))
            size, descent, at_end = yield from rows.total(_Descent.slopes, usual)
            length = 1.0
            while length > 1e-12 and not at_end >= -0.5 * descent:
                length /= 2
                at_end = yield from rows.total(_Descent.slope_at, length)
            rows.change(_Descent.advance, length)
            fit.coef = fit.coef + length * step
            caution = max(caution / 4, 1e-6) if length == 1 else min(16 * caution, 1)
            if not descent > size * (1e-4 * tolerance + (fit.rounding / usual) ** 2):
                fit.converged = bool(np.isfinite(descent))
                break
    fit.sizes = Sizes.of((yield from fit.residuals.total(Residuals.probe)))
    return None


class _Descent:
    """A shard's part of Newton's method."""

    def __init__(self, residuals: Residuals, terms: Terms) -> None:
        self._residuals, self._panel, self._terms = residuals, residuals.panel, terms
        self._bends, self._pulls, self._moves = np.zeros((3, len(residuals.values)))

    def weigh(self, caution: float) -> None:
        for piece, own in self._panel.split(self._residuals.values):
            slopes, curvatures, secants = self._terms(own)
            curvatures += caution * np.maximum(secants - curvatures, 0) + 1e-300
            weights = self._residuals.weights[piece.rows]
            self._bends[piece.rows], self._pulls[piece.rows] = (
                weights * curvatures,
                weights * slopes,
            )

    def system(self) -> tuple[Gram, Floats, Probe]:
        sums = np.zeros(self._panel.layout.size)
        for piece, pulls in self._panel.split(self._pulls):
            piece.add_pulls(sums, pulls, self._bends[piece.rows])
        gram = self._panel.gram(lambda piece: self._bends[piece.rows])
        return gram, sums, self._residuals.probe()

    def aim(self, step: Floats) -> None:
        for piece, pulls in self._panel.split(self._pulls):
            self._moves[piece.rows] = piece.moves(step, pulls, self._bends[piece.rows])

    def slopes(self, usual: float) -> tuple[float, float, float]:
        """The cost's size without its outliers, and how fast it falls at each end of the step."""
        parts = self._panel.split(self._residuals.values)
        size = sum(self._pulls[piece.rows] @ own.clip(-usual, usual) for piece, own in parts)
        return size, float(self._pulls @ self._moves), self.slope_at(1.0)

    def slope_at(self, length: float) -> float:
        values, weights = self._residuals.values, self._residuals.weights
        ends = [
            self._terms(values[piece.rows] - length * moves)[0] @ (weights[piece.rows] * moves)
            for piece, moves in self._panel.split(self._moves)
        ]
        return float(np.sum(ends))

    def advance(self, length: float) -> None:
        self._residuals.values -= length * self._moves
