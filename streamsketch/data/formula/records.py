"""A fixed formula as JSON data, for a fit file.

A formula is code, so the text in a record is only ever shown and compared. To predict from a file,
the caller gives the formula again, and the record supplies the knots, levels and contrasts.
"""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from streamsketch.data.formula.factors import Factor
from streamsketch.data.formula.parsing import callers_scope, parse
from streamsketch.data.formula.transform import Coding, Product, Transform
from streamsketch.data.names import listed
from streamsketch.data.schema import Schema
from streamsketch.data.source import DeclaredLevels
from streamsketch.data.tables import Frame
from streamsketch.errors import SketchValueError, in_words


def to_record(transform: Transform) -> dict[str, Any]:
    """Return JSON data. It has only the text if the formula rests on its caller's own values."""
    factors = transform.factors
    names = (name for each in (transform.target, *factors.values()) for name in _borrowed(each))
    if borrowed := sorted(set(names)):
        return {"text": transform.text, "variables": borrowed}
    return {
        "text": transform.text,
        "schema": transform.schema.to_record(in_full=True),
        "terms": list(transform.schema.names),
        "features": list(transform.features),
        "intercept": transform.intercept,
        "factors": {text: _factor_record(each) for text, each in factors.items()},
        "products": _packed(transform.products),
    }


def _factor_record(factor: Factor) -> dict[str, Any]:
    return {
        "states": _packed(factor.states),
        "levels": factor.levels,
        "declared": {column: list(each) for column, each in factor.declared.items()},
        "modules": _modules(factor),
    } | ({"whole": factor.whole} if factor.whole else {})


def from_record(
    record: Mapping[str, Any], formula: str, scope: Mapping[str, Any] | None = None
) -> Transform:
    """Return the fixed formula of a record, for predictions.

    Args:
        record: what `to_record` gave. None of it is run.
        formula: the caller's own copy of the formula, which is what will be run.
        scope: where the modules that it names are; by default with the package's caller.

    Raises:
        SketchError: if the formula is not that of the record, the record is damaged, or the
            formula used variables or functions of its caller, which a file cannot hold.
    """
    try:
        if formula != record["text"]:
            raise SketchValueError(f"the fit's formula is {record['text']!r}, not {formula!r}")
        if "variables" in record:
            raise SketchValueError(
                f"the formula uses {listed(record['variables'])} from the program that made the "
                "fit, which a fit file cannot hold; pickle such a fit instead"
            )
        return _restored(record, formula, callers_scope() if scope is None else scope)
    except SketchValueError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise SketchValueError(f"the formula's record is malformed: {in_words(error)}") from None


def _restored(record: Mapping[str, Any], formula: str, scope: Mapping[str, Any]) -> Transform:
    schema = Schema.from_record(record["schema"], record["terms"])
    header = Frame({name: [] for name in schema.kinds})
    modules = {name: value for name, value in scope.items() if isinstance(value, ModuleType)}
    try:
        parsed = parse(formula, header, header.columns, modules)
    except SketchValueError:  # up to 0.2.0, `a - b ~ x` was fitted as `a ~ x`
        parsed = parse(formula, header, header.columns, modules, as_typed=True)
    for text, factor in parsed.factors.items():
        saved = record["factors"][text]
        factor.states, factor.levels = _unpacked(saved["states"]), saved["levels"]
        factor.declared = {k: DeclaredLevels(*v) for k, v in saved.get("declared", {}).items()}
        factor.whole = dict(saved.get("whole", {}))
        if {*factor.whole.values()} - {"int", "bool"}:
            raise ValueError("a column has an unknown type")
        if _modules(factor) != saved["modules"]:
            raise SketchValueError(f"{factor} was fitted with the modules {saved['modules']}")
    products = tuple(
        Product(tuple(Coding(*coding) for coding in codings), scale)
        for codings, scale in _unpacked(record["products"])
    )
    _check_products(products, parsed.factors, len(record["features"]))
    layout = products, tuple(record["features"]), record["intercept"]
    return Transform(formula, schema, parsed.target, parsed.factors, *layout)


def _check_products(products: Sequence[Product], factors: Mapping[str, Factor], width: int) -> None:
    """Raise unless the products make `width` columns out of these factors."""
    for codings, scale in products:
        if not codings or not math.isfinite(scale):
            raise ValueError("a term has no factor or no scale")
        for coding in codings:
            if not _is_coding_of(factors[coding.factor].levels, *coding[1:]):
                raise ValueError(f"the columns of {coding.factor!r} do not agree with it")
    if sum(math.prod(coding.width for coding in each.codings) for each in products) != width:
        raise ValueError("its terms do not agree with its features")


def _is_coding_of(levels: Any, width: Any, places: Any, values: Any) -> bool:
    if type(width) is not int or (places.size and (places.dtype.kind != "i" or places.min() < 0)):
        return False
    if levels is None:
        return values is None and places.shape == (1, width)
    return bool(
        len({level for level in levels if type(level) is str}) == len(levels)
        and places.shape == values.shape == (len(levels), places.shape[1])
        and (places < width).all()
        and np.isfinite(values).all()
    )


def _modules(factor: Factor) -> dict[str, str]:
    return {name: v.__name__ for name, v in factor.scope.items() if isinstance(v, ModuleType)}


def _borrowed(factor: Factor) -> list[str]:
    """The names that mean something else, or nothing, outside the program that made the fit."""
    import builtins

    from formulaic.transforms import TRANSFORMS

    usual = vars(builtins) | TRANSFORMS
    return [
        name
        for name, value in factor.scope.items()
        if not (isinstance(value, ModuleType) or (name in usual and usual[name] is value))
    ]


def _packed(value: Any) -> Any:
    """JSON data in which arrays, and dicts whose keys are numbers, keep their types."""
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, dict):
        return {"pairs": [[key, _packed(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_packed(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict):
        if "array" in value:
            return np.array(value["array"])
        return {key: _unpacked(item) for key, item in value["pairs"]}
    return [_unpacked(item) for item in value] if isinstance(value, list) else value
