"""Asking formulaic which columns the terms have, so that their names and contrasts are its own."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamsketch.data.formula.factors import Category, Factor, RawRows, level_key
from streamsketch.data.formula.parsing import is_literal
from streamsketch.data.formula.transform import Coding, Product
from streamsketch.data.limits import check_coefficients
from streamsketch.errors import SketchValueError


class Encoder:
    """It shows formulaic examples of each factor's values, under the factor's own text."""

    def __init__(
        self, factors: Mapping[str, Factor], levels: Mapping[str, Sequence[Any]], row: RawRows
    ) -> None:
        self._factors, self._levels = factors, dict(levels)
        self._values = {text: factor.evaluate(row) for text, factor in factors.items()}

    def encode(self, terms: Sequence[Any]) -> tuple[tuple[Product, ...], tuple[str, ...]]:
        """Return the products and the names of their columns, and fix each factor's `levels`."""
        widths = {text: self._width(text) for text in self._values}
        check_coefficients(sum(math.prod(widths.get(p.expr, 1) for p in t.factors) for t in terms))
        examples = {text: self._example(text, slice(1)) for text in self._values}
        spec = _model_matrix(terms, examples, 1).model_spec
        for text in self._levels:  # C() may have been given levels of its own
            state = spec.encoder_state.get(text, (None, {}))[1]
            self._levels[text] = list(state.get("categories", self._levels[text]))
            self._factors[text].levels = [level_key(level) for level in self._levels[text]]
        products, names = [], []
        for _, scoped_terms, columns in spec.structure:
            own = [self._product(scoped) for scoped in scoped_terms if scoped.factors]
            products += [each for each in own if all(coding.width for coding in each.codings)]
            names += columns[len(scoped_terms) - len(own) :]  # all but the intercept
        return tuple(products), tuple(names)

    def _width(self, text: str) -> int:
        if text in self._levels:
            return len(self._levels[text])
        value = getattr(self._values[text], "__wrapped__", self._values[text])
        return len(value) if isinstance(value, dict) else int(np.size(value))  # it is of one row

    def _product(self, scoped: Any) -> Product:
        codings = tuple(self._coding(each.factor.expr, each.reduced) for each in scoped.factors)
        return Product(codings, float(scoped.scale))

    def _coding(self, text: str, reduced: bool) -> Coding:
        """A factor's columns. They are `reduced` if they must not span the intercept."""
        alone = self._alone(text, reduced)
        width = alone.shape[1] - reduced
        if text not in self._levels:
            names = list(self._alone(text, False).model_spec.column_names)
            used = [names.index(name) for name in alone.model_spec.column_names[reduced:]]
            return Coding(text, width, np.array([used]))
        matrix = np.asarray(alone, float)[:, reduced:]
        longest = np.count_nonzero(matrix, axis=1).max()
        places = np.sort(np.argsort(matrix == 0, axis=1, kind="stable")[:, :longest], axis=1)
        return Coding(text, width, places, np.take_along_axis(matrix, places, axis=1))

    def _alone(self, text: str, intercept: bool) -> Any:
        """The model matrix of one factor. That of a category has a row for each level."""
        from formulaic.parser.types import Factor as Part
        from formulaic.parser.types import Term

        terms = [Term([Part("1", eval_method="literal")])] * intercept + [Term([Part(text)])]
        count = len(self._levels.get(text, [0]))
        return _model_matrix(terms, {text: self._example(text, slice(None))}, count)

    def _example(self, text: str, rows: slice) -> Any:
        import pandas as pd
        from formulaic.materializers.types import FactorValues

        value = self._values[text]
        if text not in self._levels:
            return value
        levels = pd.Index(self._levels[text], dtype=object, tupleize_cols=False)
        column = pd.Series(pd.Categorical.from_codes(np.arange(len(levels))[rows], levels))
        contrasts = None if isinstance(value, Category) else _metadata(value)
        return column if contrasts is None else FactorValues(column, metadata=contrasts)


def _metadata(value: Any) -> Any:
    return getattr(value, "__formulaic_metadata__", None)


def _model_matrix(terms: Sequence[Any], values: Mapping[str, Any], count: int) -> Any:
    import pandas as pd
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor as Part
    from formulaic.parser.types import Term

    looked_up = SimpleFormula(
        [
            Term(p if is_literal(p) else Part(p.expr, eval_method="lookup") for p in term.factors)
            for term in terms
        ]
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # of a level that C() lacks, which a pass will refuse
            spec = ModelSpec(looked_up, na_action="ignore", output="numpy")
            return spec.get_model_matrix(pd.DataFrame(index=range(count)), context=values)
    except Exception as error:
        raise SketchValueError(f"the formula's columns cannot be made: {error}") from error
