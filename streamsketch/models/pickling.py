"""A `Fit` as the record in its pickle, which has its errors and none of its rows."""

import re
from dataclasses import fields
from typing import Any

import numpy as np

from streamsketch.data.options import ReadOptions
from streamsketch.data.schema import Schema
from streamsketch.models.inference.uncertainty import Uncertainty
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution
from streamsketch.pickles import Record

# The record's name for each private field that is plain data.
_PLAIN = {
    "absent": "_absent",
    "weights_column": "_weights",
    "mean_weight": "_mean_weight",
    "pseudo_r2": "_pseudo_r2",
    "why_no_errors": "_why_no_errors",
    "null_vector": "_null_vector",
    "remarks": "_remarks",
    "saved_formula": "_formula_record",
    "embedding_rows": "_size",
}
_PRIVATE = {*_PLAIN.values(), "_solution", "_sample", "_uncertainty", "_schema", "_inputs"}
_PRIVATE |= {"_transform"}
_OF_ERRORS = "sampling", "stderr", "root", "flagged", "clusters"


def record_of(fit: Any) -> Record:
    """`attributes` are the public ones and any of the user's. Vectors are in the design's order."""
    sample, transform = fit._sample, fit._transform
    place = "last" if sample.constant_last else "first"
    if transform is not None:
        from streamsketch.data.formula.pickling import pickled

        transform = pickled(transform)
    return {name: getattr(fit, field, None) for name, field in _PLAIN.items()} | {
        "attributes": {name: value for name, value in vars(fit).items() if name not in _PRIVATE},
        "solution": fit._solution.coef,
        "redundant": fit._solution.redundant,
        "constant": None if sample.constant is None else place,
        "from_sums": sample.unexplained is not None,
        "errors": {name: getattr(fit._uncertainty, name) for name in _OF_ERRORS},
        "schema": fit._schema.to_record(),
        "terms": fit._schema.names,
        "formula": transform,
    }


def fill(fit: Any, record: Record) -> None:
    vars(fit).update(
        {field: record[name] for name, field in _PLAIN.items()}, **record["attributes"]
    )
    coef, none, constant = record["solution"], np.empty(0), record["constant"]
    fit._solution = Solution(
        coef, fit.loss, fit.cost, fit.converged, record["redundant"], fit.penalty
    )
    fit._sample = Sample(
        np.empty((0, len(coef) - bool(constant))),
        none,
        none,
        constant=none if constant else None,
        constant_last=constant == "last",
        unexplained=none if record["from_sums"] else None,
    )
    fit._uncertainty = Uncertainty(**record["errors"])
    fit._schema, fit._transform = Schema.from_record(record["schema"], record["terms"]), None
    if record["formula"] is not None:
        from streamsketch.data.formula.pickling import unpickled

        fit._transform = unpickled(record["formula"])


def fill_from_old(fit: Any, state: dict[str, Any]) -> None:
    """Take the fields that 0.1.0 or 0.2.0 pickled, whose inner objects may be relics."""
    sample, solution = _rebuilt(Sample, state["_sample"]), _rebuilt(Solution, state["_solution"])
    if "_schema" in state:
        vars(fit).update(state, _sample=sample, _solution=solution)
        fit._uncertainty = _rebuilt(Uncertainty, state["_uncertainty"])
        return
    # 0.1.0 kept the rows, from which the errors are found anew, and trimmed the text of Parquet.
    numbered = all(re.fullmatch(r"x\d+", name) for name in state["features"])
    schema = Schema({}, (), options=ReadOptions(trim=True), positional=numbered)
    about = {name: state[name] for name in ("features", "target", "exact", "baselines")}
    type(fit).__init__(fit, solution, sample, **about, schema=schema)
    vars(fit).update({name: value for name, value in state.items() if name not in _PRIVATE})
    fit._size = len(sample.target)


def _rebuilt(kind: Any, old: Any) -> Any:
    return kind(**{f.name: vars(old)[f.name] for f in fields(kind) if f.name in vars(old)})
