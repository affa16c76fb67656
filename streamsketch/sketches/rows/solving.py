"""Fits to held rows, each of which weighs one over its chance."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch.data.arrays import SKIP_GAPS, is_sparse
from streamsketch.data.block import Block
from streamsketch.data.choosing import Choice, Request, design, one_hot_groups, term_positions
from streamsketch.data.clusters import cluster_column
from streamsketch.data.names import as_list, column_index, column_names, shown
from streamsketch.data.options import ReadOptions
from streamsketch.data.schema import Schema
from streamsketch.data.tables import Frame
from streamsketch.data.tally import Skipped
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError, warn
from streamsketch.kernels.types import Floats, Ints
from streamsketch.models import Fit, Sample, fit_sample
from streamsketch.models.inference.clusters import ClusterSums
from streamsketch.models.model import Model
from streamsketch.sketches.rows.filters import matching
from streamsketch.sketches.rows.focus.exact_fit import HeldFocus
from streamsketch.sketches.rows.settings import Settings
from streamsketch.sketches.rows.store import Store
from streamsketch.sketches.rows.viewing import columns_of, in_order


@dataclass(frozen=True)
class Held:
    """Some of a sketch's rows. They are `complete` if no other row of the table is like them."""

    frame: Frame
    chances: Floats
    complete: bool
    focus: HeldFocus | None = None

    def take(self, rows: Ints) -> "Held":
        frame = Frame({name: self.frame.cells(name).take(rows) for name in self.frame.columns})
        frame.options, frame.named = self.frame.options, self.frame.named
        return Held(frame, self.chances[rows], self.complete)


def held_by(store: Store, where: Any, options: ReadOptions) -> Held:
    """The rows of a tidy store that meet a condition, or all of them for None."""
    rows = in_order(store)
    if where is not None:
        rows = rows[matching(store, where)[rows]]
    if not len(rows):
        raise SketchValueError("no row that the sketch holds meets the condition")
    store, rows = store.taken(rows), np.arange(len(rows))  # which are then read along memory
    columns = columns_of(store, store.header, rows)
    for name, type_ in store.types.items():
        if type_ == "categories":
            columns[name] = columns[name].dictionary_encode()
    frame = Frame(columns)
    frame.options, frame.named = options, store.header != column_names(len(columns))
    focus = HeldFocus.of(store) if where is None else None
    return Held(frame, store.chances(rows), store.lanes is None, focus)


def cluster_of(frame: Frame, cluster: Any) -> str | None:
    """The column that a caller's `cluster` means."""
    if cluster is None or (name := cluster_column(frame, cluster)):
        return None if cluster is None else name
    raise SketchTypeError("cluster must be one of the sketch's columns")


def requested(
    frame: Frame, request: Request, by: Any, settings: Settings
) -> tuple[Request, list[str]]:
    """What to read, and the groups' columns. Ids, groups and clusters are no default features."""
    names, target = frame.columns, request.target
    groups = [] if by is None else [names[column_index(names, c)] for c in as_list(by, "by")]
    if by is not None and not groups:
        raise SketchValueError("by must name a column, or be None")
    if frame.options.numeric:  # as the files were read, which `categorical` overrules
        levels = [
            names[column_index(names, c)] for c in _listed(request.categorical, "categorical")
        ]
        numeric = tuple(name for name in frame.options.numeric if name not in levels)
        frame.options = replace(frame.options, numeric=numeric)
        request = replace(request, categorical=levels)
    apart = [*settings.ids, *groups, *filter(None, [request.cluster])]
    if request.features is None:
        apart += [name for name in names if frame.form(name) == "nothing" and name != target]
        request = replace(request, exclude=[*_listed(request.exclude, "exclude"), *apart])
    elif isinstance(target, int) and target == -1:
        others = [name for name in names if name not in (*apart, settings.weights)]
        request = replace(request, target=others[-1] if others else target)
    return replace(request, weights=settings.weights, cluster=None), groups


def _listed(columns: Any, what: str) -> list[Any]:
    if columns is None or isinstance(columns, set | frozenset):
        return [*(columns or ())]
    return as_list(columns, what)


class Problem:
    """The complete rows of a model, read once for all the groups and losses."""

    def __init__(
        self,
        held: Held,
        choice: Choice,
        model: Model,
        by: Sequence[str] = (),
        dropna: bool = True,
        cluster: str | None = None,
    ) -> None:
        self._held, self._model, count = held, model, held.frame.count
        scan, self._features, self._target = choice
        scan.gaps = "keep"
        source: Any = scan.source  # the frame, or a formula's columns of it
        block = replace(source.block(scan.schema, 0, count), ids=np.arange(count))
        self._labels = [held.frame.cells(name).to_pylist() for name in by]
        self._gaps = block.gaps(scan.schema) | {
            name: np.array([label is None for label in labels])
            for name, labels in zip(by, self._labels, strict=True)
            if None in labels
        }
        self._clusters = np.empty(0, np.int64) if cluster is None else _codes(held.frame, cluster)
        if cluster is not None and (self._clusters < 0).any():
            self._gaps[cluster] = self._clusters < 0
        if self._gaps and not dropna:
            raise SketchValueError("has missing values", column=min(self._gaps), advice=SKIP_GAPS)
        incomplete = np.any([np.zeros(count, bool), *self._gaps.values()], axis=0)
        self._block = block.take(np.flatnonzero(~incomplete)) if self._gaps else block
        self._incomplete = incomplete
        scan.accept(self._block)
        self._schema, skipped = scan.schema, self._skipped(np.arange(count))
        if not len(self._block):
            raise SketchValueError(f"the sketch has no row to use: {skipped}")
        scan.review()
        focus = None if by or cluster else held.focus  # whose sums are of all the rows
        self._focus = focus and focus.on(self._schema, self._features, self._target, model)
        if counted := self._focus and self._focus.incomplete:
            if not dropna:
                raise SketchValueError("some rows have a missing value", advice=SKIP_GAPS)
            warn(str(Skipped(counted)))
        elif skipped:
            warn(str(skipped) + ("" if held.complete else ", as estimated from the sample"))

    def _skipped(self, rows: Ints) -> Skipped:
        copies = 1 / self._held.chances[rows]
        blame = {name: round(copies[flags[rows]].sum()) for name, flags in self._gaps.items()}
        return Skipped(round(copies[self._incomplete[rows]].sum()), +Counter(blame))

    def fits(self) -> list[Fit]:
        return self._fits(self._block, np.arange(len(self._incomplete)))

    def fits_by_group(self, afresh: Callable[[Held], list[Fit]]) -> dict[Any, list[Fit]]:
        """A formula takes its levels and knots from each group's own rows, by fitting `afresh`."""
        groups: dict[Any, list[int]] = {}
        for row, labels in enumerate(zip(*self._labels, strict=True)):
            groups.setdefault(labels, []).append(row)
        places = np.cumsum(~self._incomplete) - 1  # of each complete row in the block
        found = {}
        for labels in sorted(labels for labels in groups if None not in labels):
            rows = np.array(groups[labels])
            block = self._block.take(places[rows[~self._incomplete[rows]]])
            if len(block) and (block.weights is None or block.weights.any()):
                key = tuple(map(_plain, labels))
                group = key if len(key) > 1 else key[0]
                try:
                    if self._model.transform is None:
                        found[group] = self._fits(block, rows)
                        continue
                    found[group] = afresh(self._held.take(block.ids))
                    for fit in found[group]:
                        fit.skipped = self._skipped(rows).rows
                except SketchError as error:
                    error.prefix(f"in the group {shown(group)}")
                    raise
        return found

    def _fits(self, block: Block, rows: Ints) -> list[Fit]:
        model, focus = self._model, self._focus
        if block.weights is not None and not block.weights.all():
            block = block.take(np.flatnonzero(block.weights))
        if not len(block):
            raise SketchValueError("every row has a weight of zero")
        schema, chances = self._with_own_levels(block), self._held.chances[block.ids]
        weights = (1 if block.weights is None else block.weights) / chances
        table = block.matrix(schema)
        with np.errstate(invalid="ignore"):
            is_finite = np.isfinite(np.full(len(block), 0.5 / len(block)) @ table)
        if not is_finite.all():
            name = schema.names[np.argmin(is_finite)]
            advice = "leave those rows out with {where}"
            raise SketchValueError("has infinite values", column=name, advice=advice)
        totals = weights @ table
        examples = _dense(table[:256])
        spanning = one_hot_groups(schema, examples, totals, weights.sum()) * model.intercept
        chosen = term_positions(schema, self._features)
        if focus:  # rows that are not held may show that indicators are no category after all
            spanning = [column for column in spanning if column in schema.levels]
        baselines = focus.baselines(schema, model.baselines) if focus else model.baselines
        found = design(schema, chosen, totals, spanning, baselines)
        if not (found.features or model.intercept):
            raise SketchValueError("there is nothing to fit: no features and no intercept")
        sample = Sample(
            table[:, found.features] if is_sparse(table) else table.take(found.features, axis=1),
            _dense(table[:, [schema.names.index(self._target or "")]])[:, 0],
            weights,
            probability=None if self._held.complete else chances,
            constant=np.ones(len(block)) if model.intercept else None,
        )
        del table
        about: dict[str, Any] = {
            "features": [schema.names[j] for j in found.features],
            "target": self._target,
            "exact": self._held.complete,
            "schema": schema,
            "skipped": self._skipped(rows).rows,
        }
        about |= found.levels_left_out(schema)
        fits = [
            (focus and focus.fit(loss, sample, block.ids, about))
            or fit_sample(sample, loss, model.penalty, **about)
            for loss in model.losses
        ]

        def summing(sums: list[ClusterSums]) -> list[ClusterSums]:
            keys = self._clusters[block.ids].view(np.uint64)
            for each in sums:
                each.add(keys, sample.design, sample.target, weights)
            return sums

        model.finish(fits, (1 / chances).sum(), summing, of_sample=True)
        return fits

    def _with_own_levels(self, block: Block) -> Schema:
        """The schema without the levels that these rows lack, unless a feature names one."""
        present = {
            (column, levels[k])
            for column, (levels, codes) in block.categories.items()
            for k in np.flatnonzero(np.bincount(codes)).tolist()
        }
        terms = self._schema.terms
        kept = [t for t in terms if t.level is None or t in present or t.name in self._features]
        return replace(self._schema, terms=tuple(kept))


def _dense(table: Any) -> Floats:
    return table.toarray() if is_sparse(table) else table


def _codes(frame: Frame, name: str) -> Ints:
    """A number for each distinct value of a column, and -1 for a missing one."""
    found = frame.cells(name).dictionary_encode().indices
    return np.array(found.fill_null(-1), np.int64)


def _plain(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label
