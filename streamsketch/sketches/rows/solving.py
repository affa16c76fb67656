"""Fits to held rows, each of which weighs one over its chance."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamsketch.data.arrays import SKIP_GAPS
from streamsketch.data.block import Block
from streamsketch.data.choosing import Choice, Request, one_hot_groups, term_positions
from streamsketch.data.clusters import cluster_column
from streamsketch.data.names import column_index, column_names, shown
from streamsketch.data.options import ReadOptions
from streamsketch.data.schema import MAX_LEVELS, Schema, Term
from streamsketch.data.tables import Frame
from streamsketch.data.tally import Skipped
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError, warn
from streamsketch.kernels.types import Floats, Ints
from streamsketch.models import Fit, Loss, Sample, Solution
from streamsketch.models.design import Design
from streamsketch.models.estimate import Estimate, Rereading
from streamsketch.models.fit import make_fits
from streamsketch.models.inference.bootstrap import Draws, in_turn
from streamsketch.models.inference.clusters import ClusterSums
from streamsketch.models.solution import minimize_sample, minimize_small
from streamsketch.models.spec import ModelSpec
from streamsketch.sampling.redrawing import redraw_of
from streamsketch.sketches.rows.filters import matching
from streamsketch.sketches.rows.focus.exact_fit import HeldFocus
from streamsketch.sketches.rows.focus.ledger import Ledger
from streamsketch.sketches.rows.groups import Labels, groups_of, parts_of
from streamsketch.sketches.rows.questions import completed
from streamsketch.sketches.rows.settings import Settings
from streamsketch.sketches.rows.store import Store
from streamsketch.sketches.rows.table import RowTable
from streamsketch.sketches.rows.viewing import columns_of, in_order


@dataclass(frozen=True)
class Held:
    """Some of a sketch's rows. They are `complete` if no other row of the table is like them."""

    frame: Frame
    chances: Floats
    complete: bool
    settings: Settings
    types: Mapping[str, str | None]
    ledger: Ledger | None  # of the sketch's focus
    focus: HeldFocus | None  # if its sums are of just the rows that these stand for
    remarks: tuple[str, ...] = ()  # for the summary of a fit
    origin: Schema | None = None  # how a linear sketch read them, as its fits must read new rows

    def take(self, rows: Ints) -> "Held":
        frame = Frame({name: self.frame.cells(name).take(rows) for name in self.frame.columns})
        frame.options, frame.named = self.frame.options, self.frame.named
        return replace(self, frame=frame, chances=self.chances[rows], focus=None)


def held_in(table: RowTable, where: Any = None) -> Held:
    with table.reading() as store:
        if not store.count:
            raise SketchValueError("the sketch is empty: it has no rows to fit")
        table.warn_if_sparse(store.size, store.count)
        return held_by(store, where, table.options)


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
        elif type_ == "number" and _are_whole(store.values[:, store.places[name]]):
            columns[name] = columns[name].cast("int64")  # which names a long code in full
    frame = Frame(columns)
    frame.options, frame.named = options, store.header != column_names(len(columns))
    focus = HeldFocus.of(store) if where is None else None
    about = store.settings, store.types, store.ledger, focus
    return Held(frame, store.chances(rows), store.lanes is None, *about)


def _are_whole(values: Floats) -> bool:
    parts = values[:16], values  # the first few mostly spare looking at all
    return not any(
        ((part != np.floor(part)) | (abs(part) >= 2**53))[part == part].any() for part in parts
    )


def solve(held: Held, spec: ModelSpec) -> Any:
    """What `RowSketch.solve` returns."""
    specs = completed(spec, held.ledger, held.frame.columns, held.types)
    answers = [_answer(held, each) for each in specs]
    groups = [group for group in answers[0] if all(group in each for each in answers)]
    fits = {g: specs[0].as_asked([fit for each in answers for fit in each[g]]) for g in groups}
    return fits[None] if spec.by is None else fits


def _answer(held: Held, spec: ModelSpec) -> dict[Any, list[Fit]]:
    """The fits of each group, or else those of all the rows under the key None."""
    names, cluster = held.frame.columns, None
    if spec.cluster is not None and not (cluster := cluster_column(held.frame, spec.cluster)):
        raise SketchTypeError("cluster must be one of the sketch's columns")
    groups = [names[column_index(names, column)] for column in spec.by or ()]
    request = _requested(held, spec, [*held.settings.ids, *groups, *filter(None, [cluster])])

    def posed(held: Held, by: Sequence[str] = ()) -> Problem:
        copies = None if held.complete else 1 / held.chances
        return Problem(held, *spec.on(held.frame, request, copies=copies), by, cluster)

    return posed(held, groups).fits_by_group(posed) if groups else {None: posed(held).fits()}


def _requested(held: Held, spec: ModelSpec, apart: list[str]) -> Request:
    """What to read. The columns that are set `apart` are no target or features by default."""
    frame, names, weights = held.frame, held.frame.columns, held.settings.weights
    request = replace(spec.request(frame), weights=weights, dropna=False, cluster=None)
    if frame.options.numeric:  # as the files were read, which `categorical` overrules
        levels = [names[column_index(names, column)] for column in spec.categorical]
        numeric = tuple(name for name in frame.options.numeric if name not in levels)
        frame.options = replace(frame.options, numeric=numeric)
    apart = [*apart, *request.headers(frame, "exclude")]
    if spec.features is None:
        apart += [name for name in names if frame.form(name) == "nothing" and name != spec.target]
        return replace(request, exclude=apart)
    others = [name for name in names if name not in (*apart, weights)]
    return replace(request, target=others[-1]) if others and spec.target == -1 else request


class _Posed(NamedTuple):
    design: Design
    sample: Sample
    solutions: list[Solution | None]  # for each loss, if it has been solved


class Problem:
    """The complete rows of a model, read once for all the groups and losses."""

    def __init__(
        self,
        held: Held,
        spec: ModelSpec,
        choice: Choice,
        by: Sequence[str] = (),
        cluster: str | None = None,
    ) -> None:
        self._held, self._spec, count = held, spec, held.frame.count
        scan, self._features, self._target = choice
        scan.gaps = "keep"
        source: Any = scan.source  # the frame, or a formula's columns of it
        block = replace(source.block(scan.schema, 0, count), ids=np.arange(count))
        self._labels = {name: Labels.of(held.frame.cells(name)) for name in by}
        unlabelled = {name: each.codes < 0 for name, each in self._labels.items()}
        self._gaps = block.gaps(scan.schema) | {n: f for n, f in unlabelled.items() if f.any()}
        self._designs: dict[tuple[str, ...], Design] = {}  # by the terms that have rows
        self._clusters = np.empty(0, np.int64) if cluster is None else _codes(held.frame, cluster)
        if cluster is not None and (self._clusters < 0).any():
            self._gaps[cluster] = self._clusters < 0
        if self._gaps and not spec.dropna:
            raise SketchValueError("has missing values", column=min(self._gaps), advice=SKIP_GAPS)
        incomplete = np.any([np.zeros(count, bool), *self._gaps.values()], axis=0)
        self._block = block.take(np.flatnonzero(~incomplete)) if self._gaps else block
        self._incomplete = incomplete
        # Groups may each have few levels, although they have too many together.
        counts = (len(np.unique(each.codes)) for each in self._block.categories.values() if by)
        self._is_shared = spec.transform is None and max(counts, default=0) <= MAX_LEVELS
        scan.grows = self._is_shared or not by
        scan.accept(self._block)
        self._schema, skipped = scan.schema, self._skipped(np.arange(count))
        if not len(self._block):
            raise SketchValueError(f"the sketch has no row to use: {skipped}")
        scan.review()
        is_plain = not (by or cluster or spec.absorb or spec.errors == "bootstrap")
        focus = held.focus if is_plain else None  # whose sums are of all the rows, as they are
        self._focus = focus and focus.on(self._schema, self._features, self._target, spec)
        if counted := self._focus and self._focus.incomplete:
            if not spec.dropna:
                raise SketchValueError("some rows have a missing value", advice=SKIP_GAPS)
            warn(str(Skipped(counted)))
        elif skipped:
            warn(str(skipped) + ("" if held.complete else ", as estimated from the sample"))

    def _skipped(self, rows: Ints) -> Skipped:
        copies = 1 / self._held.chances[rows]
        blame = {name: round(copies[flags[rows]].sum()) for name, flags in self._gaps.items()}
        return Skipped(round(copies[self._incomplete[rows]].sum()), +Counter(blame))

    def fits(self, skipped: int = 0) -> list[Fit]:
        """`skipped` are the rows that were left out before these were chosen."""
        skipped += self._skipped(np.arange(len(self._incomplete))).rows
        return self._fits(self._block, skipped)

    def fits_by_group(self, afresh: Callable[[Held], "Problem"]) -> dict[Any, list[Fit]]:
        """A formula takes its levels and knots from each group's own rows, by fitting `afresh`."""
        places = np.cumsum(~self._incomplete) - 1  # of each complete row in the block
        found = {}
        for some in groups_of([*self._labels.values()]):
            blocks = parts_of(self._block, [places[r[~self._incomplete[r]]] for _, r in some])
            begun = self._begun(blocks) if self._is_shared else [None] * len(blocks)
            for (group, rows), block, posed in zip(some, blocks, begun, strict=True):
                if not len(block) or not (block.weights is None or block.weights.any()):
                    continue
                skipped = self._skipped(rows).rows if self._gaps else 0
                try:
                    if self._is_shared:
                        found[group] = self._fits(block, skipped, posed)
                    else:
                        found[group] = afresh(self._held.take(block.ids)).fits(skipped)
                except SketchError as error:
                    error.prefix(f"in the group {shown(group)}")
                    raise
        return found

    def _begun(self, blocks: list[Block]) -> list[_Posed | None]:
        """Pose the problems of some groups, and solve together those that gain by it."""
        spec, posed = self._spec, dict[int, _Posed]()
        for k, block in enumerate(() if spec.penalty or spec.absorb else blocks):
            if len(block) and (block.weights is None or block.weights.all()):
                with suppress(SketchError):  # it comes up again in its group's turn
                    posed[k] = self._posed(block)
        for place, loss in enumerate(spec.losses):
            solutions = minimize_small([each.sample for each in posed.values()], loss)
            for each, solution in zip(posed.values(), solutions, strict=True):
                each.solutions[place] = solution
        return [*map(posed.get, range(len(blocks)))]

    def _posed(self, block: Block) -> _Posed:
        chances = self._held.chances[block.ids]
        weights = (1 if block.weights is None else block.weights) / chances
        design = self._design(block, weights)
        sample = Sample(
            design.columns(block),
            np.array(block.column(block.names.index(design.target))),
            weights,
            probability=None if self._held.complete else chances,
            constant=np.ones(len(block)) if self._spec.intercept else None,
        )
        return _Posed(design, sample, [None] * len(self._spec.losses))

    def _fits(self, block: Block, skipped: int, posed: _Posed | None = None) -> list[Fit]:
        spec, focus, complete = self._spec, self._focus, self._held.complete
        if block.weights is not None and not block.weights.all():
            block = block.take(np.flatnonzero(block.weights))
        if not len(block):
            raise SketchValueError("every row has a weight of zero")
        keys = (block.ids if spec.cluster is None else self._clusters[block.ids]).view(np.uint64)
        seed = self._held.settings.seed
        if spec.absorb:
            from streamsketch.models.absorbing import held_fits
            from streamsketch.models.gathering import Census, weighed

            census = Census(self._schema.labels)
            rows = census.add(weighed(replace(block, ids=None if spec.cluster is None else keys)))
            design = census.design(spec, self._schema, self._features, self._target or "")
            chances = None if complete else self._held.chances[block.ids]
            return held_fits(
                spec, design, self._schema, census, [rows], seed, chances, skipped=skipped
            )
        design, sample, solved = posed or self._posed(block)

        def estimate(loss: Loss, solution: Solution | None) -> Estimate:
            if focus and (found := focus.estimate(loss, design, sample, block.ids)):
                return found
            solution = solution or minimize_sample(sample, loss, spec.penalty, spec.are_copies)
            return Estimate(
                design, solution, sample, complete, skipped=skipped, remarks=self._held.remarks
            )

        def add_rows(sums: list[ClusterSums]) -> list[ClusterSums]:
            columns = sample.design
            for each in sums:
                each.add(keys, columns, sample.target, sample.weights)
            return sums

        def redraws(estimates: Sequence[Estimate], _: Any) -> Draws:
            return in_turn([redraw_of(spec, each, keys, seed) for each in estimates])

        return make_fits(
            spec, [*map(estimate, spec.losses, solved)], Rereading(add_rows, True, redraws, seed)
        )

    def _design(self, block: Block, weights: Floats) -> Design:
        """It has only the levels that these rows have, and any that a feature names."""
        spec, totals = self._spec, _totals(block, weights)
        if known := self._designs.get(tuple(totals)):
            return known
        terms = self._schema.terms
        terms = tuple(t for t in terms if t.name in totals or t.name in self._features)
        schema = replace(self._schema, terms=terms)
        if (origin := self._held.origin) and spec.transform is None:
            typed = {term: term for term in origin.terms}  # whose levels know their types
            times = {n: kind for n, kind in origin.kinds.items() if kind == "time"}
            kinds = {name: times.get(name, kind) for name, kind in schema.kinds.items()}
            schema = replace(schema, kinds=kinds, terms=tuple(typed.get(t, t) for t in terms))
        sums, one_hot = [totals.get(name, 0.0) for name in schema.names], list(schema.levels)
        if self._focus:  # rows that are not held may show that indicators are no category after all
            spec = replace(spec, baselines=self._focus.baselines(schema, spec.baselines))
        elif len(schema.groups) > len(one_hot):
            examples = block.take(np.arange(min(len(block), 256))).matrix(schema, dense=True)
            one_hot = one_hot_groups(schema, examples, sums, weights.sum())
        chosen = term_positions(schema, self._features)
        design = spec.bound(schema, self._target or "", chosen, sums, one_hot)
        if len(schema.groups) == len(schema.levels):  # or else it rests on the values too
            self._designs[tuple(totals)] = design
        return design


def _totals(block: Block, weights: Floats) -> dict[str, float]:
    """The weighted sum of each column of numbers, and of each level that has rows."""

    def sums(factors: Floats) -> Any:
        numbers = block.numbers
        return (
            [factors @ each for each in numbers] if isinstance(numbers, list) else factors @ numbers
        )

    with np.errstate(invalid="ignore"):
        is_finite = np.isfinite(sums(np.full(len(block), 0.5 / len(block))))
    if not is_finite.all():
        name, advice = block.names[np.argmin(is_finite)], "leave those rows out with {where}"
        raise SketchValueError("has infinite values", column=name, advice=advice)
    totals = dict(zip(block.names, sums(weights), strict=True))
    for column, (levels, codes) in block.categories.items():
        found = np.bincount(codes, weights)
        totals |= {Term(column, levels[k]).name: found[k] for k in np.flatnonzero(found).tolist()}
    return totals


def _codes(frame: Frame, name: str) -> Ints:
    """A number for each distinct value of a column, and -1 for a missing one."""
    found = frame.cells(name).dictionary_encode().indices
    return np.array(found.fill_null(-1), np.int64)
