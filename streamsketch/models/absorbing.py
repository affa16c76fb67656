"""The route of a model with absorbed columns: its rows are gathered, and solved as a `Panel`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from streamsketch.data.arrays import bad_value
from streamsketch.data.block import Block
from streamsketch.data.choosing import term_positions
from streamsketch.data.doubts import warn_of_twin_labels
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema, Term
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.design import Design
from streamsketch.models.effects import Effects, Labels
from streamsketch.models.estimate import Estimate, Rereading
from streamsketch.models.fit import Fit, make_fits
from streamsketch.models.inference.bootstrap import Redraw, multipliers, spreads_of
from streamsketch.models.inference.clusters import ClusterSums
from streamsketch.models.inference.goodness import share_removed
from streamsketch.models.losses.loss import Loss
from streamsketch.models.losses.smooth import SmoothLoss
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution, minimize
from streamsketch.models.solvers import panel_fits
from streamsketch.models.solvers.panel import Panel, Piece
from streamsketch.models.solvers.panel_fits import PanelFit, usual_size
from streamsketch.models.solvers.scale import weighted_quantile
from streamsketch.models.spec import ModelSpec
from streamsketch.values.arrow import objects

MOST_OTHER_LEVELS = 10_000  # in all the absorbed columns but the largest; their square is held
_EXACT, _ROUGH = 1e-10, 1e-4  # duality gaps, as shares of the cost: for a fit, and for a draw
_ON_THE_FIT = 1e-7  # of the usual residual, within which the interior point stands for a vertex
_SAMPLE_ROWS = 300_000  # from which a sandwich's density is taken


class Gathering:
    """Complete rows, with only codes for their labels. Those of several pieces merge."""

    def __init__(self, absorbed: Sequence[str], is_clustered: bool) -> None:
        self.labels = [Labels() for _ in range(len(absorbed) + is_clustered)]
        self.absorbed, self.blocks = list(absorbed), list[Block]()
        self.codes: list[list[Any]] = [[] for _ in self.labels]

    def read(self, scan: Scan) -> Self:
        for block in scan:
            self.add(block, block.ids)
        return self

    def add(self, block: Block, clusters: Any) -> None:
        numbers = [np.array(block.column(j)) for j in range(len(block.names))]
        checked = zip((*block.names, "weights"), (*numbers, block.weights), strict=True)
        for name, column in checked:
            if column is not None and not np.isfinite(column).all():
                row = int(np.argmin(np.isfinite(column)))
                raise bad_value(column[row], block.locate(row), name)
        weights = None if block.weights is None else np.array(block.weights)
        own = Block(len(block), block.names, numbers, block.categories, weights=weights)
        rows = slice(None) if weights is None or weights.all() else np.flatnonzero(weights)
        found = [*(block.labels[name] for name in self.absorbed), clusters]
        for labels, codes, each in zip(self.labels, self.codes, found, strict=False):
            codes.append(labels.add(each[rows]))
        own = own if isinstance(rows, slice) else own.take(rows)
        self.blocks.append(replace(own, locate=Block.locate))

    def merge(self, other: "Gathering") -> Self:
        self.blocks += other.blocks
        for k, theirs in enumerate(other.labels):
            if theirs.names:
                recoded = self.labels[k].add(objects(theirs.names))
                self.codes[k] += [recoded[codes] for codes in other.codes[k]]
        return self

    def design(self, spec: ModelSpec, schema: Schema, features: list[str], target: str) -> Design:
        """The effects span a constant, so a category has a baseline although there is none."""
        self.blocks = [
            replace(b, categories={n: c.among(schema.levels[n]) for n, c in b.categories.items()})
            for b in self.blocks
        ]
        present = {
            Term(column, levels[k])
            for block in self.blocks
            for column, (levels, codes) in block.categories.items()
            for k in np.unique(codes).tolist()
        }
        totals = [term.level is None or term in present for term in schema.terms]
        chosen = [j for j in term_positions(schema, features) if totals[j]]
        design = replace(spec, intercept=True).bound(schema, target, chosen, totals, schema.levels)
        return replace(design, intercept=False)

    def columns(self, design: Design) -> tuple[list[Floats], Floats]:
        """The features and then the target, and the weights. Each leaves the gathering."""
        blocks, found = self.blocks, []
        for term in (*design.inputs.terms, Term(design.target)):
            parts = []
            for block in blocks:
                if term.name in block.names:
                    j = block.names.index(term.name)
                    parts.append(block.numbers[j])
                    block.numbers[j] = None
                else:
                    levels, codes = block.categories[term.column]
                    parts.append(
                        codes == (levels.index(term.level) if term.level in levels else -1)
                    )
            found.append(np.concatenate(parts, dtype=float))
        weights = [np.ones(len(b)) if b.weights is None else b.weights for b in blocks]
        self.blocks = []
        return found, np.concatenate(weights)


def absorbed_fits(
    spec: ModelSpec,
    rows: Gathering,
    design: Design,
    seed: int,
    chances: Floats | None = None,
    **known: Any,
) -> list[Fit]:
    """`chances` are the rows', if they are a sample. `known` are fields of an `Estimate`."""
    for name, labels in zip(rows.absorbed, rows.labels, strict=False):
        warn_of_twin_labels(name, labels.names)
    if not rows.labels[0].names:
        raise SketchValueError("every row has a weight of zero")
    counts = sorted(len(labels.names) for labels in rows.labels[: len(rows.absorbed)])
    if sum(counts[:-1]) > MOST_OTHER_LEVELS:
        raise SketchValueError(
            f"the absorbed columns other than the largest have {sum(counts[:-1]):,} levels, but "
            f"may have {MOST_OTHER_LEVELS:,} in all",
            advice="group their levels, or leave one out of {absorb}",
        )
    with np.errstate(all="ignore"):
        problem = _Problem(spec, rows, design, seed, chances)
        estimates = [replace(problem.estimate(loss), **known) for loss in spec.losses]
    return make_fits(
        spec, estimates, Rereading(problem.add_rows, chances is not None, problem.redraws, seed)
    )


class _Problem:
    def __init__(
        self, spec: ModelSpec, rows: Gathering, design: Design, seed: int, chances: Floats | None
    ) -> None:
        self._spec, self._design, self._seed, self._rows = spec, design, seed, rows
        columns, weights = rows.columns(design)
        codes = [np.concatenate(rows.codes.pop(0)) for _ in rows.labels]
        panel = self._panel = Panel(columns, codes[: len(rows.absorbed)])
        self._chances = None if chances is None else chances[panel.order]
        self._weights = (weights if chances is None else weights / chances)[panel.order]
        self._unit = 2.0 ** np.frexp(self._weights.max())[1]
        self._weights /= self._unit  # so that no square overflows
        self._clusters = None if spec.cluster is None else codes[-1][panel.order]
        self._fits: list[tuple[Loss, PanelFit]] = []

    def _solved(self, loss: Loss, weights: Floats, start: PanelFit, tolerance: float) -> PanelFit:
        if loss.quantile:
            return panel_fits.fit_quantile(self._panel, weights, loss.quantile, start, tolerance)
        terms = partial(_terms, loss, usual_size(start.residuals) or 1.0)
        return panel_fits.fit_smooth(self._panel, weights, terms, start, tolerance)

    def estimate(self, loss: Loss) -> Estimate:
        panel, weights = self._panel, self._weights
        start = panel_fits.first_fit(panel)
        if loss.smooth and loss.growth < 2:
            start = panel_fits.fit_quantile(
                panel, weights, 0.5, start, _EXACT if loss.needs_scale else _ROUGH
            )
            loss = loss.resolved(_snapped(start.residuals.copy()), weights)
        fit = self._solved(loss, weights, start, _EXACT)
        del start
        effects, cost = self._effects(fit), self._cost(loss, fit.residuals)
        if loss.quantile:
            _snapped(fit.residuals)
        self._fits.append((loss, fit))
        redundant = np.setdiff1d(range(panel.width), panel.kept - panel.levels)
        solution = Solution(
            fit.coef[panel.levels :], loss, cost, fit.converged, (*redundant.tolist(),)
        )
        sample, some = self._sample(loss, fit)
        constant = minimize(loss, np.ones((len(some), 1)), panel.target[some], sample.weights).coef
        return Estimate(
            replace(self._design, effects=effects),
            solution,
            sample,
            exact=self._chances is None,
            weight=float(weights.sum() * self._unit),
            count=len(weights) if self._chances is None else float((1 / self._chances).sum()),
            pseudo_r2=share_removed(loss, cost, self._cost(loss, panel.target - constant)),
        )

    def _cost(self, loss: Loss, residuals: Floats) -> float:
        parts = [
            loss.evaluate(own, self._weights[p.rows]) for p, own in self._panel.split(residuals)
        ]
        return float(np.linalg.norm(parts, loss.power) * self._unit ** (1 / loss.power))

    def _effects(self, fit: PanelFit) -> dict[str, Effects]:
        """The largest category has the constant, so that the others' typical effect is 0."""
        panel, slopes = self._panel, fit.coef[self._panel.levels :]
        largest, shares, others = [], [], np.zeros(panel.size)
        usual = usual_size(fit.residuals) or 1.0
        for piece, residuals in panel.split(fit.residuals):
            rest = piece.target - residuals - piece.shared_part(fit.coef)
            trust = np.maximum(usual / (usual + np.abs(residuals)), 1e-100) ** 3  # outliers round
            largest.append(piece.by_level(rest * trust) / piece.by_level(trust))
            shares.append(piece.by_level(self._weights[piece.rows]))
            piece.add_sums(others, self._weights[piece.rows])
        found, own = {}, np.concatenate(largest) - slopes @ panel.means
        for k, span in panel.spans.items():
            typical = weighted_quantile(fit.coef[span], others[span], 0.5)
            found[k], own = (fit.coef[span] - typical, 0.0), own + typical
        found[panel.largest] = own, float(weighted_quantile(own, np.concatenate(shares), 0.5))
        names = enumerate(self._rows.absorbed)
        return {name: Effects(self._rows.labels[k].names, *found[k]) for k, name in names}

    def _within(self, loss: Loss, fit: PanelFit) -> Any:
        """What gives a piece's features without the part that the effects take up.

        The slopes have the errors of a model of these alone (Frisch and Waugh, 1933).
        """
        usual = usual_size(fit.residuals) or 1.0

        def bends(piece: Piece) -> Floats:
            if loss.quantile or loss.power != 1:
                return self._weights[piece.rows]
            _, curvatures, secants = _terms(loss, usual, fit.residuals[piece.rows])
            return self._weights[piece.rows] * (curvatures + 1e-6 * secants)

        return self._panel.partialled(bends)

    def _sample(self, loss: Loss, fit: PanelFit) -> tuple[Sample, Any]:
        panel, count, within = self._panel, len(self._weights), self._within(loss, fit)
        share, rng = min(_SAMPLE_ROWS / count, 1), np.random.default_rng(self._seed)
        share = share if self._chances is None else 1
        chosen = [np.flatnonzero(rng.random(len(piece.target)) < share) for piece in panel.pieces]
        pairs = list(zip(panel.pieces, chosen, strict=True))
        features = np.hstack([within(piece)[:, rows] for piece, rows in pairs]).T
        some = np.concatenate([piece.rows.start + rows for piece, rows in pairs])
        levels = panel.means.shape[1] + int((panel.kept < panel.levels).sum())
        sample = Sample(
            np.ascontiguousarray(features),
            fit.residuals[some] + features @ fit.coef[panel.levels :],
            self._weights[some] * (self._unit / share),
            self._chances if share == 1 else np.full(len(some), share),
            absorbed=levels * share,
        )
        return sample, some

    def add_rows(self, sums: list[ClusterSums]) -> list[ClusterSums]:
        assert self._clusters is not None
        panel, keys = self._panel, self._rows.labels[-1].keys
        for each in sums:
            loss, fit = next(pair for pair in self._fits if pair[0] == each.score.loss)
            within = self._within(loss, fit)
            for piece, residuals in panel.split(fit.residuals):
                features, weights = within(piece).T, self._weights[piece.rows] * self._unit
                target = residuals + features @ fit.coef[panel.levels :]
                each.add(keys[self._clusters[piece.rows]], features, target, weights)
        return sums

    def redraws(self, estimates: Sequence[Estimate], _: Any) -> list[Redraw]:
        if self._clusters is None:
            keys, chances = self._panel.order.view(np.uint64), self._chances
            spreads = spreads_of(self._weights * self._unit, chances, self._spec.are_copies)
        else:
            keys, spreads = self._rows.labels[-1].keys[self._clusters], np.ones(1)

        def redraw(loss: Loss, fit: PanelFit, draw: int) -> Floats:
            weights = self._weights * multipliers(keys, spreads, self._seed, draw)
            return self._solved(loss, weights, fit, _ROUGH).coef[self._panel.levels :]

        fits = dict(self._fits)
        return [partial(redraw, e.solution.loss, fits[e.solution.loss]) for e in estimates]


def _terms(loss: Loss, usual: float, residuals: Floats) -> tuple[Floats, Floats, Floats]:
    """The `panel_fits.Terms` of a smooth loss. A power's are taken in the `usual` unit."""
    assert isinstance(loss, SmoothLoss)
    unit = usual if loss.power > 1 else 1.0
    sizes = np.maximum(np.abs(residuals), 1e-7 * usual) / unit
    secants = loss.slope(sizes) / sizes
    return secants * residuals, loss.curvature(sizes), secants


def _snapped(residuals: Floats) -> Floats:
    residuals[np.abs(residuals) < _ON_THE_FIT * usual_size(residuals)] = 0
    return residuals
