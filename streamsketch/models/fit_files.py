"""A fit as JSON: what the command prints, and what `Fit.save` and `load_fit` write and read."""

import json
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from xxhash import xxh3_64_hexdigest

from streamsketch.data.atomic import checked_path
from streamsketch.data.options import ReadOptions
from streamsketch.data.schema import Schema
from streamsketch.errors import Place, SketchError, SketchValueError, in_words, warn
from streamsketch.kernels.types import Floats
from streamsketch.loss_names import loss_text, parse_loss
from streamsketch.models.fit import Fit
from streamsketch.models.inference.uncertainty import Uncertainty
from streamsketch.models.losses.loss import Loss
from streamsketch.models.losses.penalties import Lasso, Penalty, Ridge
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution
from streamsketch.models.solvers.design_matrix import DesignMatrix

LARGEST_BYTES = 1 << 27
# The root of a covariance takes 15 bytes for each of its entries, which must leave a file readable.
_WIDEST_ROOT = 2000
_ERRORS = (
    *("stderr", "intercept_stderr", "sketch_error", "intercept_sketch_error"),
    *("conf_int", "pvalues", "cov_root"),
)
_MALFORMED = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError


def as_record(fit: Fit) -> dict[str, Any]:
    """Strict JSON data: a number that is unknown or infinite is null."""

    def by_name(values: Iterable[float]) -> dict[str, float | None]:
        return dict(zip(fit.features, map(_finite, values), strict=True))

    has_intercept, vector = fit._sample.constant is not None, fit._null_vector
    record = {
        "target": fit.target,
        "formula": _formula_record(fit),
        "loss": loss_text(fit.loss),
        "quantile": getattr(fit.loss, "tau", None),
        "penalty": fit.penalty and {type(fit.penalty).__name__.lower(): fit.penalty.a},
        "features": list(fit.features),
        "coef": by_name(fit.coef),
        "intercept": _finite(fit.intercept),
        "has_intercept": has_intercept,
        "cost": _finite(fit.cost),
        "exact": fit.exact,
        "converged": fit.converged,
        "rows": _finite(float(f"{fit.rows:.12g}")),
        "skipped": fit.skipped,
        "passes": fit.passes,
        "baselines": fit.baselines,
        "absent": fit._absent,
        "null_vector": None if vector is None else list(map(_finite, vector[fit._order])),
        "flagged": fit.flagged,
        "intercept_flagged": bool(has_intercept and fit._uncertainty.flagged[fit._order[0]]),
        "pseudo_r2": None if isinstance(fit._pseudo_r2, str) else _finite(fit._pseudo_r2),
        "weight_type": fit.weight_type,
        "mean_weight": _finite(float(f"{fit._mean_weight:.12g}")),
        "clusters": fit.clusters,
    }
    try:
        intervals = [[_finite(end) for end in ends] for ends in fit.conf_int()]
        errors: list[Any] = [by_name(fit.stderr), _finite(fit.intercept_stderr)]
        errors += [by_name(fit.sketch_error), _finite(fit.intercept_sketch_error)]
        errors.append(dict(zip(fit.features, intervals, strict=True)))
        errors += [by_name(fit.pvalues), _root_record(fit)]
        record |= zip(_ERRORS, errors, strict=True)
    except SketchError:  # this loss has no error bars
        record |= dict.fromkeys(_ERRORS) | {"why_no_errors": fit._why_no_errors}
    record["schema"] = fit._schema.with_names([*fit.features, *fit.baselines]).to_record()
    return record | {"checksum": _checksum(record)}


def _checksum(record: dict[str, Any]) -> str:
    """Of the data, and not of its spacing, its order of keys, or its spelling of numbers."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [item + 0.0 if type(item) is float else plain(item) for item in value]
        return value + 0.0 if isinstance(value, int | float) and type(value) is not bool else value

    data = plain({key: value for key, value in record.items() if key != "checksum"})
    return xxh3_64_hexdigest(json.dumps(data, sort_keys=True, separators=(",", ":")).encode())


def _formula_record(fit: Fit) -> dict[str, Any] | None:
    if fit._formula_record or not fit._transform:
        return fit._formula_record
    from streamsketch.data.formula import to_record

    return to_record(fit._transform)


def _root_record(fit: Fit) -> list[list[float | None]] | None:
    """A root of `cov`, each row without the zeros that it ends in."""
    if fit._errors().root is None or len(fit._terms) > _WIDEST_ROOT:
        return None
    return [[*map(_finite, np.trim_zeros(row, "b"))] for row in fit._root()]


def to_json(fit: Fit) -> bytes:
    """The bytes of a file, which are known to load."""
    try:
        record = as_record(fit)
        data = f"{json.dumps(record, indent=2, allow_nan=False)}\n".encode()
        _check_size(data)
        _fit(record)
    except _MALFORMED as error:
        cause = f"nothing is saved, since the fit would not load: {in_words(error)}"
        raise SketchValueError(cause) from None
    return data


def _check_size(data: bytes) -> None:
    if len(data) >= LARGEST_BYTES:
        raise ValueError(f"a fit file must have under {LARGEST_BYTES:,} bytes")


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def load_fit(path: str | os.PathLike[str], formula: str | None = None) -> Any:
    """Return the `Fit` that `Fit.save` wrote or ``--json`` printed, or a list if it has several.

    The fit predicts, and has its summary and error bars. Nothing in the file is run as code, so a
    loss that was made from a function comes back only as its name. A file that has been edited
    or damaged since it was written draws a warning.

    Args:
        path: the file.
        formula: the formula that the fit was made with. Without it such a fit cannot predict,
            since a formula is code: only this copy is run, with the knots and levels in the file.

    Raises:
        SketchError: if the file is not such a fit, or `formula` is not the fit's own.
    """
    path = checked_path(path)
    with open(path, "rb") as file:
        return from_json(file.read(LARGEST_BYTES), path, formula)


def from_json(data: bytes, name: str, formula: str | None = None) -> Any:
    """The fit or the fits in the bytes of a file, as `load_fit` returns them."""
    place, advice = Place.in_file(name), ""
    try:
        saved = _decoded(data)
        several = isinstance(saved, list) and bool(saved)
        records = saved if several else [saved]
        fits = [*map(_fit, records)]
        altered = any("checksum" in r and r["checksum"] != _checksum(r) for r in records)
    except _MALFORMED as error:
        cause = "it is not text in UTF-8 or UTF-16" if isinstance(error, UnicodeError) else error
        if data.startswith(b"\x89SKETCH"):
            cause, advice = "it is a sketch", "solve it first, and keep the fit by {save}"
        raise SketchValueError(f"is not a fit: {cause}", place=place, advice=advice) from None
    if formula is not None:
        for fit in fits:
            _give_formula(fit, formula, place)
    if altered:  # no error, since people do edit these files
        cause = "has been edited or damaged since it was saved, so it may be another fit"
        warn(cause, place=place, advice='if the change is yours, delete its "checksum"')
    return fits if several else fits[0]


def _decoded(data: bytes) -> Any:
    """Read JSON in whichever Unicode encoding a shell or an editor saved it."""
    text = data.decode(json.detect_encoding(data))
    _check_size(data)
    return json.loads(text.strip("\ufeff\0\x1a \t\r\n"))


def _give_formula(fit: Fit, formula: str, place: Place) -> None:
    from streamsketch.data.formula import from_record

    if fit._formula_record is None:
        raise SketchValueError("has a fit that was made without a formula", place=place)
    try:
        fit._transform = from_record(fit._formula_record, formula)
    except SketchError as error:
        error.prefix(str(place))
        raise
    if {*map(str, fit._transform.features)} != {*fit.features}:
        raise SketchValueError("is not a fit: its formula has other features", place=place)


@dataclass(frozen=True, repr=False)
class NamedLoss(Loss):
    """What is left of a loss that no text can rebuild."""

    name: str

    def __repr__(self) -> str:
        return self.name

    def _total(self, residuals: Floats, weights: Floats) -> float:
        raise SketchValueError(f"a saved fit has only the name of its loss, {self.name}")

    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> Any:
        return self._total(target, weights)


def _fit(record: Any) -> Fit:
    if not isinstance(record, dict) or not isinstance(record.get("coef"), dict):
        raise ValueError('it has no "coef" with a number for each name')
    features, order = list(record["coef"]), _names(record, "features")
    if sorted(order) == sorted(features):  # a program that rewrites JSON may reorder its keys
        features = order
    baselines, absent, flagged = (_names(record, k) for k in ("baselines", "absent", "flagged"))
    coef = [_number(name, record["coef"][name]) for name in features]
    intercept = _number("intercept", record.get("intercept"))
    lead = bool(intercept or record.get("has_intercept", record.get("intercept_stderr") != 0))
    try:
        loss = parse_loss(str(record.get("loss", "")))
    except SketchError:
        loss = NamedLoss(str(record.get("loss", "")))
    cost, rows = (_or_nan(record.get(key)) for key in ("cost", "rows"))
    names, none = [*features, *baselines], np.empty(0)
    converged, penalty = record.get("converged", True), _penalty(record.get("penalty"))
    fit = Fit(
        Solution(np.array([intercept] * lead + coef), loss, cost, converged, penalty=penalty),
        Sample(np.empty((0, len(features))), none, none, constant=none if lead else None),
        features=features,
        target=str(record.get("target", "y")),
        exact=record.get("exact", False),
        baselines=baselines,
        absent=absent,
        schema=Schema.from_record(record["schema"], names) if "schema" in record else None,
        passes=int(record.get("passes", 1)),
        rows=rows,
        skipped=int(record.get("skipped", 0)),
    )
    if "schema" not in record:  # 0.1.0 wrote none, and trimmed the text of Parquet
        fit._schema = replace(fit._schema, options=ReadOptions(trim=True))
    stderr, sampling = (
        np.array(
            [_or_nan(record.get(f"intercept_{key}"))] * lead
            + [_or_nan((record.get(key) or {}).get(name)) for name in features]
        )
        for key in ("stderr", "sketch_error")
    )
    flags = [bool(record.get("intercept_flagged"))] * lead + [name in flagged for name in features]
    clusters = None if record.get("clusters") is None else int(record["clusters"])
    root = _root(record.get("cov_root"), len(flags))
    fit._uncertainty = Uncertainty(sampling, stderr, root, np.array(flags, bool), clusters)
    fit._null_vector = _null_vector(record.get("null_vector"), len(flags))
    fit.weight_type = str(record.get("weight_type", "frequency"))
    fit._mean_weight = float(record.get("mean_weight") or 1)
    fit._formula_record = record.get("formula")
    if fit._formula_record is not None and not isinstance(fit._formula_record.get("text"), str):
        raise ValueError('"formula" has no "text"')
    r2 = record.get("pseudo_r2")
    fit._pseudo_r2 = "it was saved without one" if r2 is None else _number("pseudo_r2", r2)
    if record.get("stderr") is None:
        fit._why_no_errors = str(record.get("why_no_errors") or "it was saved without any")
    else:
        fit._why_no_errors = None
    return fit


def _penalty(record: Any) -> Penalty | None:
    if record is None:
        return None
    if list(record) not in (["lasso"], ["ridge"]):
        raise ValueError('"penalty" is neither a lasso nor a ridge')
    return Lasso(record["lasso"]) if "lasso" in record else Ridge(record["ridge"])


def _root(rows: Any, size: int) -> Floats | None:
    if rows is None:
        return None
    if len(rows) != size or any(len(row) > size for row in rows):
        raise ValueError(f'"cov_root" is not a matrix of {size} rows and columns')
    padded = [[*map(_or_nan, row), *[0.0] * (size - len(row))] for row in rows]
    return np.array(padded).reshape(size, size)


def _null_vector(entries: Any, size: int) -> Floats | None:
    if entries is None:
        return None
    if len(entries) != size:
        raise ValueError(f'"null_vector" is not a list of {size} numbers')
    return np.array([*map(_or_nan, entries)])


def _names(record: dict[str, Any], key: str) -> list[str]:
    names = record.get(key, [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f'"{key}" is not a list of names')
    return names


def _number(name: str, value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError(f"{name!r} is {json.dumps(value)[:40]}, not a number")
    return float(value)


def _or_nan(value: Any) -> float:
    return math.nan if value is None else float(value)
