"""Fixing a formula's knots, centres and levels, once for all the rows of a source."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.choosing import _PANDAS_INDEX, Choice, Request, _named
from streamsketch.data.clusters import cluster_column
from streamsketch.data.formula.categories import beyond_text
from streamsketch.data.formula.encoding import Encoder
from streamsketch.data.formula.factors import Category, Factor, RawRows, level_key
from streamsketch.data.formula.habits import warn_of_habits
from streamsketch.data.formula.parsing import Parsed, callers_scope, is_literal, parse
from streamsketch.data.formula.source import ModelRows, model_schema
from streamsketch.data.formula.survey import LEARNED_ROWS, FormulaSurvey
from streamsketch.data.formula.transform import Transform
from streamsketch.data.formula.trials import check_by_row, check_comparisons, check_target
from streamsketch.data.names import listed, shown
from streamsketch.data.scan import OverPieces, Scan, in_one_piece
from streamsketch.data.source import Source
from streamsketch.data.streams import AGAIN
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.values import cells
from streamsketch.values.levels import meant

# Numbers are floats to an expression, which cannot overflow, unless it shows how they are spelled.
_MAKES_TEXT = re.compile(r"""\b(str|string|repr|format)\b|\bf["']|["']\s*%""")
_HELD_ROWS = 20_000  # of a source that can be read only once; as many as a fit holds of one


def choose_formula(
    formula: str,
    request: Request,
    source: Source,
    *,
    intercept: bool = True,
    baselines: Mapping[str, Any] | None = None,
    copies: Floats | None = None,
    scope: Mapping[str, Any] | None = None,
    over_pieces: OverPieces = in_one_piece,
) -> tuple[Choice, Transform]:
    """Fix a formula on a source. It takes the place of ``request.choose(source)``.

    That takes one pass, and one more for each further transform such as ``bs`` or ``center`` in
    one expression. Levels and the bounds of splines come from all the rows. So do knots and
    centres up to 250,000 rows, and beyond that from a sample that depends only on the rows'
    numbers. Rows with a missing value do not count, and neither do weights.

    Args:
        formula: in formulaic's syntax.
        request: how to read the raw columns, and which ids and weights come along. It must name
            no target or features. Its `exclude` leaves columns out of a dot.
        source: the raw rows.
        intercept: False is like ``- 1`` in the formula.
        baselines: for a category, the level that has no coefficient; by default the first.
        copies: if the source is a sample in memory, how many rows each of its own stands for.
        scope: the variables that the formula may use; by default those of the package's caller.
        over_pieces: how to make a pass over a source that lies on other machines.

    Returns:
        The reading of the model's columns, and the fixed formula, which says whether there is an
        intercept.

    Raises:
        SketchError: if the formula cannot be read or evaluated, a row's value depends on other
            rows, or the source is large and can be read only once.

    >>> from streamsketch.data.tables import Frame
    >>> frame = Frame({"x": [1, 2, 4], "city": ["Oslo", "Rome", "Oslo"], "y": [3, 1, 2]})
    >>> choice, _ = choose_formula("y ~ np.log2(x) + city", Request(), frame)
    >>> choice.features, next(iter(choice.scan)).numbers.tolist()
    (['np.log2(x)', 'city[T.Rome]'], [[0.0, 0.0, 3.0], [1.0, 1.0, 1.0], [2.0, 0.0, 2.0]])
    """
    scope = callers_scope() if scope is None else scope
    parsed = parse(formula, source, _others(request, source), scope)
    warn_of_habits(formula, source)
    scan = _raw_scan(parsed, request, source)
    for factor, column in _categories_in_expressions(parsed, scan):
        if declared := beyond_text(scan.source.declared_levels(column), str(factor.code)):
            factor.declared[column] = declared
    for factor in parsed.target, *parsed.factors.values():
        if _MAKES_TEXT.search(factor.code or ""):
            numbers = (c for c in factor.columns.values() if scan.schema.kinds[c] == "number")
            types = {column: scan.source.number_type(column) for column in numbers}
            factor.whole = {column: each for column, each in types.items() if each != "float"}
    gaps, scan.gaps = scan.gaps, "keep"  # the fit's own passes skip or refuse incomplete rows
    if not (scan.rereadable or scan.look_ahead(_HELD_ROWS)):
        raise SketchTypeError(
            f"{source} can be read only once, and has over {_HELD_ROWS:,} rows, but a formula "
            f"reads it again; {'save the pipe to a file first' if source.in_files else AGAIN}"
        )
    passes = _Passes(scan, over_pieces, copies)
    levels, probe = passes.fix([parsed.target, *parsed.factors.values()])
    for factor, column in _categories_in_expressions(parsed, scan):
        if column not in factor.declared:
            is_categorical = scan.source.form(column) == "categories"
            check_comparisons(factor, probe, column, scan.schema.levels[column], is_categorical)
    check_target(parsed.target, probe)
    terms = [term for term in parsed.terms if intercept or not _is_intercept(term)]
    levels = _with_baselines(levels, parsed.factors, baselines)
    encoder = Encoder(parsed.factors, levels, probe.take(np.arange(1)))
    products, features = encoder.encode(terms)
    fixed = parsed.target, parsed.factors, products, features, any(map(_is_intercept, terms))
    transform = Transform(formula, scan.schema, *fixed, passes.count)
    held = None if source.rereadable else list(scan)
    rows = ModelRows(transform, scan.source, held)
    model = Scan(rows, model_schema(transform), gaps=gaps)
    return Choice(model, list(features), parsed.target.text), transform


def _others(request: Request, source: Source) -> list[str]:
    """The columns that a dot stands for, which are the default features of a fit."""
    ids = request.ids if isinstance(request.ids, tuple) else [request.ids]
    keys = [request.weights, cluster_column(source, request.cluster), *ids]
    apart = {source.resolve(_named(source, key)) for key in keys if np.isscalar(key)}
    apart |= request.headers(source, "exclude")
    return [name for name in source.columns if not (name in apart or _PANDAS_INDEX.fullmatch(name))]


def _is_intercept(term: Any) -> bool:
    return all(map(is_literal, term.factors))


def _raw_scan(parsed: Parsed, request: Request, source: Source) -> Scan:
    factors = parsed.target, *parsed.factors.values()
    names = sorted({name for each in factors for name in each.columns.values()})
    names.sort(key=source.position)
    scan = replace(request, target=None, features=names, exclude=()).choose(source).scan
    if absent := [name for name in names if name not in scan.schema.kinds]:
        raise SketchValueError("is in the formula, but is excluded", column=absent[0])
    return scan


def _categories_in_expressions(parsed: Parsed, scan: Scan) -> list[tuple[Factor, str]]:
    factors = (each for each in (parsed.target, *parsed.factors.values()) if each.code)
    used = ((factor, column) for factor in factors for column in factor.columns.values())
    return [(factor, column) for factor, column in used if scan.schema.kinds[column] == "category"]


class _Passes:
    """The passes that fix some factors."""

    def __init__(self, scan: Scan, over_pieces: OverPieces, copies: Floats | None) -> None:
        self._scan, self._over_pieces, self._copies, self.count = scan, over_pieces, copies, 0

    def fix(self, factors: list[Factor]) -> tuple[dict[str, list[Any]], RawRows]:
        """Give the factors their states. Return the categories' levels, and a few of the rows."""
        if self._scan.needs_counting and any(factor.learns for factor in factors):
            self._survey([])  # what is learned from a sample must not depend on the pieces
        levels, waiting = {}, factors
        while waiting:
            survey = self._survey(waiting)
            probe, ready = survey.probe, []
            for factor in waiting:
                if factor.text in survey.lessons:
                    if self._teach(factor, survey, probe):
                        ready.append(factor)
                    continue
                ready.append(factor)
                if factor.text in survey.levels:
                    levels[factor.text] = self._in_order(factor, survey)
            for factor in ready:
                check_by_row(factor, probe)
            waiting = [factor for factor in waiting if factor not in ready]
        return levels, probe

    def _teach(self, factor: Factor, survey: FormulaSurvey, probe: RawRows) -> bool:
        """Give a factor one more state, and say whether it then needs no further pass."""
        known, lesson = len(factor.states), survey.lessons[factor.text]

        def learner(transform: Callable[..., Any], data: Any) -> dict[Any, Any]:
            if len(factor.states) == known:
                return lesson.state(transform, self._copies)
            state: dict[Any, Any] = {}  # a stand-in, until the next pass
            transform(data, state)
            return state

        found = factor.values(probe, learner)
        is_last = len(factor.states) == known + 1
        del factor.states[known + 1 :]
        return is_last and not isinstance(found, Category)

    def _survey(self, factors: list[Factor]) -> FormulaSurvey:
        scan = self._scan
        blank = FormulaSurvey(factors, LEARNED_ROWS if self._copies is None else len(self._copies))
        survey = self._over_pieces(scan, blank.read, FormulaSurvey.merge)
        if not survey.rows:
            raise scan.no_rows()
        scan.review()
        scan.guessed = {}  # their warnings are given once
        self.count += 1
        return survey

    def _in_order(self, factor: Factor, survey: FormulaSurvey) -> list[Any]:
        """A category's levels: in the order that it or its column declares, or else sorted."""
        levels, scan = survey.levels[factor.text], self._scan
        names = factor.columns.values()
        declared = [each.levels for each in map(scan.source.declared_levels, names) if each]
        for order in survey.orders.get(factor.text, ()), *declared:
            places = {level_key(level): k for k, level in enumerate(order)}
            if levels and places.keys() >= set(map(level_key, levels)):
                return sorted(levels, key=lambda level: places[level_key(level)])
        if not levels:
            raise SketchValueError(f"{factor} gives NaN in every row")
        texts = [level for level in levels if isinstance(level, str)]
        were_numbers = not set(scan.schema.options.categorical).isdisjoint(names)
        if were_numbers and len(texts) == len(levels) and all(map(cells.is_number, texts)):
            return sorted(texts, key=lambda text: (cells.reading(text, ".") or 0.0, text))
        try:
            return sorted(levels)
        except TypeError:  # they are of several types
            return sorted(levels, key=level_key)


def _with_baselines(
    levels: dict[str, list[Any]], factors: Mapping[str, Factor], baselines: Any
) -> dict[str, list[Any]]:
    """The levels, with each baseline first. A column's baseline also holds for ``C(column)``."""
    levels = dict(levels)
    for column, baseline in (baselines or {}).items():
        texts = [text for text in levels if column in (text, _plain_column(factors[text]))]
        if not texts:
            cause = f"{shown(column)} can have no baseline: it is no category of the formula"
            raise SketchValueError(cause)
        for text in texts:
            keys = [level_key(level) for level in levels[text]]
            key = level_key(baseline) if level_key(baseline) in keys else meant(baseline, keys)
            if key is None:
                cause = f"has no rows of the level {shown(baseline)}; its levels are {listed(keys)}"
                raise SketchValueError(cause, column=column)
            first = keys.index(key)
            levels[text] = [levels[text][first], *levels[text][:first], *levels[text][first + 1 :]]
    return levels


def _plain_column(factor: Factor) -> str | None:
    """The column that a factor is, or is ``C()`` of, however its name is quoted."""
    own = (column for name, column in factor.columns.items() if factor.code in (name, f"C({name})"))
    return next(own, None)
