"""Applying fits to the rows of a source."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.choosing import scan_for
from streamsketch.data.names import listed, shown
from streamsketch.data.opening import open_for, open_rows, open_source
from streamsketch.data.schema import Term
from streamsketch.data.source import Source, block_rows
from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.types import Flags, Floats
from streamsketch.models.design import Design
from streamsketch.models.findings import Findings
from streamsketch.models.losses.tukey import Tukey
from streamsketch.models.solvers.span import are_outside
from streamsketch.values.types import Kind

_ON_THE_PLANE = 1e-11  # of the terms of a residual, for a fit whose scale is 0
_LENIENT = "with {strict:False} such rows get NaN"
_TYPICAL = ", or with {unseen:'typical'} the median effect"
_UNDETERMINED = "unlike all the fitted rows, as when no row had that combination of levels"


def rows_for(fits: Sequence[Findings], X: Any, strict: bool, target: bool = False) -> Source:
    """The source of the features, and of the `target`, of fits with one formula or none."""
    first = fits[0]
    if any(fit.design.formula != first.design.formula for fit in fits):
        raise SketchValueError("the fits have different formulas")
    if first.design.formula is None and first.design.effects:
        return _with_labels(first.design, X)
    if first.design.formula is None:
        return _with_target(first.design, X) if target else open_for(first.design.inputs, X, "X")
    if any(fit.design.transform is None for fit in fits):
        raise SketchValueError(
            f"the fit has the formula {first.design.formula!r}, which is code, and so is never run "
            "from a file",
            advice="if you trust it, give it again with {formula:...} where the fit is loaded",
        )
    from streamsketch.data.formula import rows_to_predict

    if not _have_the_same_columns(fits):
        raise SketchValueError(
            "the fits have one formula, but its knots, levels or variables may differ, so each "
            "must read the rows for itself",
            advice="predict from one fit at a time, or from rows that can be read again",
        )
    transform: Any = first.design.transform
    return rows_to_predict(transform, X, strict, target)


def _with_labels(design: Design, X: Any) -> Source:
    """An array is laid out like the one that was fitted."""
    source = open_rows(X, design.schema.options, tuple(design.effects))
    if absent := [name for name in design.effects if not (source.is_void or source.has(name))]:
        raise source.lacks(absent)
    return source


def _with_target(design: Design, X: Any) -> Source:
    schema = design.schema.with_names([*design.features, design.target])
    if schema.positional:  # whose names are the places in the fitted array
        source = open_source(X, schema.options)
        if all(map(source.has, schema.kinds)):
            return source
    return open_for(schema, X, "the source")


def _have_the_same_columns(fits: Sequence[Findings]) -> bool:
    """Whether their formulas were surely fixed alike. A caller's variables cannot be compared."""
    first, *others = {id(fit.design.transform): fit.design.transform for fit in fits}.values()
    if first is None or not others or None in others:
        return True
    from streamsketch.data.formula import to_record

    record = to_record(first)
    return "variables" not in record and all(each and to_record(each) == record for each in others)


def predicted(fits: Sequence[Findings], X: Any, strict: bool, is_typical: bool = False) -> Floats:
    """A row of values for each of some fits that have the same features."""
    if not _have_the_same_columns(fits) and rows_for(fits[:1], X, strict).rereadable:
        return np.vstack([predicted([fit], X, strict, is_typical) for fit in fits])
    with rows_for(fits, X, strict) as source:
        parts = [
            values for _, values in predictions(fits, source, strict=strict, is_typical=is_typical)
        ]
    return np.hstack([np.empty((len(fits), 0)), *parts])


@np.errstate(all="ignore")
def predicted_with_errors(fit: Findings, X: Any, strict: bool) -> Floats:
    """A row of values, and a row of their standard errors."""
    if fit.design.effects:
        raise SketchValueError("absorbed effects have no errors, so a prediction has no interval")
    root, parts = fit.root(), [np.empty((2, 0))]
    constant, root = (root[0], root[1:]) if fit.design.intercept else (0.0, root)
    unknown, root = np.isnan(root).any(axis=1), np.nan_to_num(root)
    with rows_for([fit], X, strict) as source:
        for block, (values,) in predictions([fit], source, strict=strict):
            design, step = block.matrix(fit.design.inputs), block_rows(root.shape[1])
            images = (design[top : top + step] @ root for top in range(0, len(block), step))
            errors = np.concatenate([np.linalg.norm(each + constant, axis=1) for each in images])
            errors[abs(design) @ unknown.astype(float) > 0] = np.nan
            errors[_undetermined(fit, block)] = np.nan
            parts.append(np.array([values, errors]))
    return np.hstack(parts)


def robustness_weights(fit: Findings, X: Any, strict: bool) -> Floats:
    check_robustness(fit)
    with rows_for([fit], X, strict, target=True) as source:
        found = predictions([fit], source, strict=strict, target=True)
        return np.concatenate([[], *(weights_in(block, fit, values) for block, (values,) in found)])


def check_robustness(fit: Findings) -> None:
    if not isinstance(fit.loss, Tukey):
        raise SketchValueError(f"only a Tukey fit has robustness weights, not one of {fit.loss!r}")


@np.errstate(all="ignore")
def weights_in(block: Block, fit: Findings, values: Floats) -> Floats:
    """The robustness weights of a block that has the target, from its predicted `values`."""
    assert isinstance(fit.loss, Tukey)
    target = block.column(block.names.index(fit.design.target))
    residuals = target - values
    if not fit.loss.scale:
        residuals[np.abs(residuals) <= _ON_THE_PLANE * (np.abs(target) + abs(fit.intercept))] = 0
    return np.where(np.isnan(residuals), np.nan, fit.loss.weights(residuals))


def predictions(
    fits: Sequence[Findings],
    source: Source,
    ids: tuple[str, ...] = (),
    strict: bool = True,
    target: bool = False,
    is_typical: bool = False,
) -> Iterator[tuple[Block, Floats]]:
    """Yield each block with a row of values for each fit. NaN stands for no prediction.

    A level that a fit knows nothing of is an error if `strict`, and else draws a warning. The
    blocks have the `target` too, if that is asked for. An absorbed level that was not fitted may be
    taken as one that `is_typical`.
    """
    schema = fits[0].design.inputs
    if ids or len(fits) > 1:
        features = dict.fromkeys(name for fit in fits for name in fit.design.features)
        schema = replace(
            fits[0].design.schema.with_names(list(features)), ids=ids, ids_as_written=True
        )
    if target:
        name = fits[0].design.target
        is_time = name in schema.options.numeric and source.has(name) and source.holds_times(name)
        own: dict[str, Kind] = {name: "time" if is_time else "number"}
        schema = replace(schema, kinds={**schema.kinds, **own}, terms=(*schema.terms, Term(name)))
    if absorbed := {name: None for fit in fits for name in fit.design.effects}:
        schema = replace(schema, labels=tuple(absorbed))
    scan = scan_for(schema, source, gaps="keep", grows=False)
    # A column with only a baseline has no term, but its other levels are unknown all the same.
    others = {
        Term.named(name, fit.design.schema.levels).column
        for fit in fits
        for name in fit.design.baselines
    }
    kinds: dict[str, Kind] = {
        name: "category"
        for name in sorted(others - {*scan.schema.kinds})
        if source.named and source.has(name)
    }
    kinds |= scan.schema.kinds
    if len(fits) == 1 and not (ids or schema.labels) and kinds == fits[0].design.schema.kinds:
        scan.schema = fits[0].design.schema  # which is what the lines below would make again
        return _predictions(fits, scan.blocks(), strict, is_typical)
    known = (term for fit in fits for term in fit.design.schema.terms if term.level is not None)
    levels = [term for term in known if kinds.get(term.column) == "category"]
    terms = tuple(dict.fromkeys([*scan.schema.terms, *levels]))
    scan.schema = replace(scan.schema, kinds=kinds, terms=terms)
    return _predictions(fits, scan.blocks(), strict, is_typical)


def _predictions(
    fits: Sequence[Findings], blocks: Iterator[Block], strict: bool, is_typical: bool
) -> Iterator[tuple[Block, Floats]]:
    unseen: set[str] = set()
    strangers = undetermined = levelless = 0
    for block in blocks:
        values, strange = np.empty((len(fits), len(block))), np.zeros(len(block), bool)
        open_ended = np.zeros(len(block), bool)
        for fit, row in zip(fits, values, strict=True):
            row[:] = _values(fit, block)
            lacking = list(_add_effects(fit, block, row, is_typical))
            for term, rows in (*_unknown_levels(fit, block), *lacking):
                if strict:
                    raise SketchValueError(
                        f"has a level that the fit has no rows of, {shown(term.name)}",
                        place=block.locate(int(rows.argmax())),
                        column=term.column,
                        advice=_LENIENT + _TYPICAL * (term.column in fit.design.effects),
                    )
                row[rows] = np.nan
                strange |= rows
                unseen.update([term.name] if len(unseen) < 1000 else [])
            if fit.design.formula:  # whose levels are plain columns by now
                rows = _undetermined(fit, block)
                if strict and rows.any():
                    place = block.locate(int(rows.argmax()))
                    raise SketchValueError(f"is {_UNDETERMINED}", place=place, advice=_LENIENT)
                row[rows] = np.nan
                open_ended |= rows
        strangers += int(strange.sum())
        undetermined += int(open_ended.sum())
        if strict and fits[0].design.schema.first_release and not block.filler:
            gaps = [column.codes < 0 for column in block.categories.values()]
            levelless += int(np.any(gaps, axis=0).sum())
        yield block, values
    if levelless:  # 0.1.0 refused such rows
        warn(f"no prediction for {_counted(levelless)} with a missing level")
    if strangers:
        levels = listed(sorted(unseen))
        warn(f"no prediction for {_counted(strangers)} with a level that the fit lacks: {levels}")
    if undetermined:
        warn(f"no prediction for {_counted(undetermined)} {_UNDETERMINED}")


def _counted(rows: int) -> str:
    return f"{rows:,} row{'s' * (rows > 1)}"


def _undetermined(fit: Findings, block: Block) -> Flags:
    """Flag the rows for which other fits, just as good, would predict other values."""
    if fit.assessment.null_vector is None or block.filler:
        return np.zeros(len(block), bool)
    return are_outside(block.matrix(fit.design.inputs), *fit.split(fit.assessment.null_vector))


@np.errstate(all="ignore")
def _values(fit: Findings, block: Block) -> Floats:
    coef = dict(zip(fit.design.features, fit.coef, strict=True))
    values = np.full(len(block), np.nan if block.filler else fit.intercept)
    if fit.design.formula and not coef:  # so no column has the NaN of a missing value
        for flags in block.gaps(fit.design.inputs).values():
            values[flags] = np.nan
    if isinstance(block.numbers, list):
        for name, column in zip(block.names, block.numbers, strict=True):
            values += coef[name] * column if name in coef else 0
    else:
        values += block.numbers @ np.array([coef.get(name, 0.0) for name in block.names])
    for column, (levels, codes) in block.categories.items():
        effects = [coef.get(Term(column, level).name, 0.0) for level in levels]
        values += np.array([*effects, np.nan])[codes]
    return values


def _add_effects(
    fit: Findings, block: Block, values: Floats, is_typical: bool
) -> Iterator[tuple[Term, Flags]]:
    """Add them to `values`. Yield one of the levels that a column lacks, with the rows of all."""
    gaps = block.gaps(numbers=False) if fit.design.effects else {}
    for name, effects in () if block.filler else fit.design.effects.items():
        labels, found = block.labels[name], np.full(len(block), np.nan)
        is_given = ~gaps.get(name, np.zeros(len(block), bool))
        found[is_given] = effects.of(labels[is_given])
        is_unseen = is_given & np.isnan(found)
        values += np.where(is_unseen & is_typical, effects.typical, found)
        if is_unseen.any() and not is_typical:
            yield Term(name, str(labels[is_unseen.argmax()])), is_unseen


def _unknown_levels(fit: Findings, block: Block) -> Iterator[tuple[Term, Flags]]:
    """Each level of the block that `fit` cannot predict for, with its rows."""
    named = {*fit.design.features, *fit.design.baselines}
    known = named - set(fit.design.absent)
    for column, (levels, codes) in block.categories.items():
        if any(Term.named(name, [column]).column == column for name in named):
            terms = [Term(column, levels[k]) for k in np.unique(codes[codes >= 0])]
            unknown = [term for term in terms if term.name not in known]
            places = {level: k for k, level in enumerate(levels)}
            yield from ((term, codes == places[term.level or ""]) for term in unknown)
    for name in set(fit.design.absent).intersection(block.names):
        if (rows := np.abs(block.column(block.names.index(name))) > 0).any():
            yield Term.named(name, fit.design.schema.levels), rows
