"""The fits of a model with absorbed columns, from its rows in panels, wherever those lie."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.schema import Schema
from streamsketch.kernels.types import Floats
from streamsketch.models import absorbed_rows as rows
from streamsketch.models.chance import stream
from streamsketch.models.design import Design
from streamsketch.models.effects import Effects
from streamsketch.models.estimate import Estimate, Rereading
from streamsketch.models.fit import Fit, make_fits
from streamsketch.models.gathering import Census, rows_of
from streamsketch.models.inference.bootstrap import Draws
from streamsketch.models.inference.clusters import ClusterSums
from streamsketch.models.inference.goodness import share_removed
from streamsketch.models.losses.loss import Loss
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution, minimize
from streamsketch.models.solvers.panel import Layout, Panel, SharedColumns
from streamsketch.models.solvers.panel_fits import (
    PanelFit,
    Residuals,
    Sizes,
    first_fit,
    fit_quantile,
    fit_smooth,
)
from streamsketch.models.solvers.scale import weighted_quantile
from streamsketch.models.solvers.shards import Each, Here, Shards, Steps, together
from streamsketch.models.spec import ModelSpec

SAMPLE_ROWS = 300_000  # from which a sandwich's density is taken, and a threshold
_EXACT, _ROUGH = 1e-10, 1e-4  # duality gaps, as shares of the cost: for a fit, and for a draw
_ON_THE_FIT = 1e-7  # of the usual residual, within which the interior point stands for a vertex
_REDUNDANT = 1e-19  # the share of a feature's squares that rounding may leave of it
_SAMPLED_BITS = 9  # of a threshold, as many as a sample can tell
_SAMPLE = 51  # the stream of random numbers


def held_fits(
    spec: ModelSpec,
    design: Design,
    schema: Schema,
    census: Census,
    blocks: list[Block],
    seed: int,
    chances: Floats | None = None,
    **known: Any,
) -> list[Fit]:
    """`chances` are the rows', if they are a sample. `known` are fields of an `Estimate`."""
    layout, held = census.layout(design), rows_of(blocks, design, schema, census.keys)
    with np.errstate(all="ignore"):
        if chances is not None:
            held.weights, held.chances = held.weights / chances, chances
        shards = Here(Panel(layout, held))
    del held
    problem = Problem(spec, design, census, layout, shards, seed, chances is not None)
    return problem.fits(**known)


class Problem:
    """A model whose rows are in shards, each of which has a `Panel`.

    Args:
        is_sample: whether the rows are a sample, whose weights make up for their chances.
        at_once: how many losses or draws share their passes.
    """

    def __init__(
        self,
        spec: ModelSpec,
        design: Design,
        census: Census,
        layout: Layout,
        shards: Shards,
        seed: int,
        is_sample: bool = False,
        at_once: int = 1,
    ) -> None:
        self._spec, self._design, self._census, self._layout = spec, design, census, layout
        self._seed, self._is_sample, self._panels = seed, is_sample, Each[Panel](shards)
        self._shards, self._together = shards, partial(together, shards, at_once=at_once)
        share = 1 if is_sample else min(SAMPLE_ROWS / census.count, 1)
        self._drawn = rows.Drawn(stream(seed, _SAMPLE), share)
        ((heaviest, gram),) = self._together([self._panels.total(rows.survey)])
        with np.errstate(all="ignore"):
            self._columns = SharedColumns(layout, gram)
        self._unit = 2.0 ** np.frexp(heaviest)[1]
        self._panels.change(rows.rescale, self._unit)  # so that no square overflows
        (self._lost,) = self._together([self._lost_features()])
        self._fitted: list[tuple[PanelFit, rows.Within]] = []

    def fits(self, passes: int = 1, **known: Any) -> list[Fit]:
        """`passes` have brought the rows into the shards. `known` are fields of an `Estimate`."""
        found = list(self._together(map(self._estimate, self._spec.losses)))
        found = [replace(each, passes=passes + self._shards.passes, **known) for each in found]
        rereading = Rereading(
            self._add_rows, self._is_sample, self._redraws, self._seed, lambda: self._shards.passes
        )
        return make_fits(self._spec, found, rereading)

    def _lost_features(self) -> Steps[tuple[int, ...]]:
        """Those that their Gram matrix cannot tell from other columns, although the rows can."""
        if not len(dropped := np.flatnonzero(~self._columns.has_features)):
            return ()
        gram, sizes = yield from self._panels.total(Panel.gram)
        solve, places = self._columns.solver((gram, sizes)), self._layout.levels + dropped
        combinations = np.array([solve(gram[j]) for j in places])
        combinations[range(len(places)), places] = -1
        left = yield from self._panels.total(rows.squares, combinations)
        return tuple(dropped[left > _REDUNDANT * sizes[places]].tolist())

    def _estimate(self, loss: Loss) -> Steps[Estimate]:
        fit = yield from first_fit(self._panels, self._columns)
        if loss.smooth and loss.growth < 2:
            yield from fit_quantile(fit, 0.5, _EXACT if loss.needs_scale else _ROUGH)
        if loss.needs_scale:
            loss = yield from self._resolved(loss, fit)
        yield from _solve(fit, loss, _EXACT)
        effects, cost = (yield from self._effects(fit)), (yield from self._cost(fit, loss))
        if loss.quantile:
            fit.residuals.change(Residuals.snap, _ON_THE_FIT * fit.sizes.usual)
            fit.sizes = Sizes.of((yield from fit.residuals.total(Residuals.probe)))
        within = yield from self._within(fit, loss)
        self._fitted.append((fit, within))
        some = yield from self._some_rows(fit, within)
        sample = self._sample(some)
        constant = minimize(loss, np.ones((len(sample.target), 1)), some["target"], sample.weights)
        redundant = np.flatnonzero(~within.are_kept).tolist()
        weight, count = yield from self._panels.total(rows.totals)
        return Estimate(
            replace(self._design, effects=effects),
            Solution(within.slopes, loss, cost, fit.converged, tuple(redundant)),
            sample,
            exact=not self._is_sample,
            weight=float(weight * self._unit),
            count=count,
            lost=self._lost,
            pseudo_r2=share_removed(loss, cost, (yield from self._cost(fit, loss, *constant.coef))),
        )

    def _resolved(self, loss: Loss, median: PanelFit) -> Steps[Loss]:
        some = yield from self._some_rows(median)
        residuals = some["residual"]
        residuals[np.abs(residuals) < _ON_THE_FIT * median.sizes.usual] = 0
        if self._drawn.share < 1:
            # Where several fits are best, a residual's last digits depend on the order of sums.
            fractions, powers = np.frexp(residuals)
            residuals = np.ldexp(np.round(fractions * 2**_SAMPLED_BITS), powers - _SAMPLED_BITS)
        return loss.resolved(residuals, some["weight"])

    def _cost(self, fit: PanelFit, loss: Loss, constant: float | None = None) -> Steps[float]:
        found = yield from fit.residuals.total(rows.cost, loss, constant)
        return float(found.value * self._unit ** (1 / loss.power))

    def _effects(self, fit: PanelFit) -> Steps[dict[str, Effects]]:
        """The largest category has the constant, so that the others' typical effect is 0."""
        layout, found = self._layout, {}
        parts, others = yield from fit.residuals.total(rows.effects, fit.coef, fit.sizes.usual or 1)
        own, weights = np.empty((2, layout.counts[layout.largest]))
        for codes, *values in parts:
            own[codes], weights[codes] = values
        for k, span in layout.spans.items():
            typical = weighted_quantile(fit.coef[span], others[span], 0.5)
            found[k], own = (fit.coef[span] - typical, 0.0), own + typical
        found[layout.largest] = own, float(weighted_quantile(own, weights, 0.5))
        labels = enumerate(self._census.labels.items())
        return {name: Effects(each.names.tolist(), *found[k]) for k, (name, each) in labels}

    def _within(self, fit: PanelFit, loss: Loss) -> Steps[rows.Within]:
        bends, columns = rows.Bends(loss, fit.sizes.usual or 1.0), self._columns
        fits = columns.fits_of_features((yield from fit.residuals.total(rows.gram, bends)))
        return rows.Within(bends, fits, columns.has_features, fit.coef[self._layout.levels :])

    def _some_rows(self, fit: PanelFit, within: rows.Within | None = None) -> Steps[dict[str, Any]]:
        """The columns of `rows.sample`, in the order of the source."""
        parts = yield from fit.residuals.total(rows.sample, self._drawn, within)
        order = np.argsort(np.concatenate([part.pop("position") for part in parts]))
        return {
            name: np.concatenate([part.pop(name) for part in parts])[order] for name in [*parts[0]]
        }

    def _sample(self, some: dict[str, Any]) -> Sample:
        layout, share = self._layout, self._drawn.share
        levels = layout.counts[layout.largest] + int((self._columns.kept < layout.levels).sum())
        return Sample(
            np.ascontiguousarray(some["features"]),
            some["rest"],
            some["weight"] * (self._unit / share),
            some.get("chance") if share == 1 else np.full(len(some["rest"]), share),
            absorbed=levels * share,
        )

    def _fit_under(self, loss: Loss) -> tuple[PanelFit, rows.Within]:
        return next((fit, within) for fit, within in self._fitted if within.bends.loss == loss)

    def _add_rows(self, sums: list[ClusterSums]) -> list[ClusterSums]:
        def filled(empty: ClusterSums) -> Steps[ClusterSums]:
            fit, within = self._fit_under(empty.score.loss)
            return fit.residuals.total(rows.cluster_sums, within, self._unit, empty)

        return list(self._together(map(filled, sums)))

    def _redraws(self, estimates: Sequence[Estimate], _: Any) -> Draws:
        losses = [each.solution.loss for each in estimates]
        draws = (self._redrawn(loss, k) for k in range(self._spec.draws) for loss in losses)
        return zip(*[self._together(draws)] * len(losses), strict=True)

    def _redrawn(self, loss: Loss, draw: int) -> Steps[Floats]:
        fit, settings = self._fit_under(loss)[0], (self._unit, self._spec.are_copies, self._seed)
        with fit.residuals.derived(rows.redrawn, *settings, draw) as residuals:
            fit = replace(fit, residuals=residuals)
            yield from _solve(fit, loss, _ROUGH)
        return fit.coef[self._layout.levels :]


def _solve(fit: PanelFit, loss: Loss, tolerance: float) -> Steps[None]:
    if loss.quantile:
        return fit_quantile(fit, loss.quantile, tolerance)
    return fit_smooth(fit, partial(rows.terms, loss, fit.sizes.usual or 1.0), tolerance)
