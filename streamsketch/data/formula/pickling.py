"""A fixed formula in the pickle of a fit. Unlike a fit file, that holds its code and variables."""

from streamsketch.data.formula.factors import Factor
from streamsketch.data.formula.transform import Coding, Product, Transform
from streamsketch.data.schema import Schema
from streamsketch.data.source import DeclaredLevels
from streamsketch.pickles import Record

_OF_FACTOR = "text", "code", "columns", "states", "levels", "whole"
_OF_TRANSFORM = "text", "features", "intercept", "passes"


def pickled(transform: Transform) -> Record:
    return {name: getattr(transform, name) for name in _OF_TRANSFORM} | {
        "schema": transform.schema.to_record(in_full=True),
        "terms": transform.schema.names,
        "target": _pickled_factor(transform.target),
        "factors": {text: _pickled_factor(each) for text, each in transform.factors.items()},
        "products": [([*map(tuple, codings)], scale) for codings, scale in transform.products],
    }


def unpickled(record: Record) -> Transform:
    return Transform(
        **{name: record[name] for name in _OF_TRANSFORM},
        schema=Schema.from_record(record["schema"], record["terms"]),
        target=_unpickled_factor(record["target"]),
        factors={text: _unpickled_factor(each) for text, each in record["factors"].items()},
        products=tuple(
            Product(tuple(Coding(*coding) for coding in codings), scale)
            for codings, scale in record["products"]
        ),
    )


def _pickled_factor(factor: Factor) -> Record:
    return {name: getattr(factor, name) for name in _OF_FACTOR} | {
        "scope": factor.__getstate__()["scope"],
        "declared": {column: tuple(levels) for column, levels in factor.declared.items()},
    }


def _unpickled_factor(record: Record) -> Factor:
    declared = {column: DeclaredLevels(*levels) for column, levels in record["declared"].items()}
    factor = Factor.__new__(Factor)
    factor.__setstate__(record | {"declared": declared})
    return factor
