"""A fit as plain data, which its file and its pickle share. It has the errors, and no rows."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from xxhash import xxh3_64_hexdigest

from streamsketch.data.schema import Schema
from streamsketch.errors import SketchError, SketchValueError, in_words
from streamsketch.kernels.types import Floats
from streamsketch.loss_names import loss_text, parse_loss
from streamsketch.models.design import Design
from streamsketch.models.effects import Effects
from streamsketch.models.findings import Findings
from streamsketch.models.inference.assessment import Assessment
from streamsketch.models.inference.uncertainty import Uncertainty
from streamsketch.models.losses.loss import Loss
from streamsketch.models.losses.penalties import Lasso, Penalty, Ridge
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.summary import critical_value, p_values, ratios

LARGEST_BYTES = 1 << 27
# The root of a covariance takes 15 bytes for each of its entries, which must leave a file readable.
_WIDEST_ROOT = 2000
_ERRORS = (
    *("stderr", "intercept_stderr", "sketch_error", "intercept_sketch_error"),
    *("conf_int", "pvalues", "cov_root"),
)
MALFORMED = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError


def described(fit: Findings, number: Callable[[float], Any] = float) -> dict[str, Any]:
    """What `restored` takes. Each figure goes through `number`."""
    design, assessment, errors = fit.design, fit.assessment, fit.assessment.uncertainty

    def by_name(values: Iterable[float]) -> dict[str, Any]:
        return dict(zip(design.features, map(number, values), strict=True))

    vector, share = assessment.null_vector, assessment.pseudo_r2
    record = {
        "target": design.target,
        "formula": design.saved_formula,
        "loss": loss_text(fit.loss),
        "quantile": getattr(fit.loss, "tau", None),
        "penalty": fit.penalty and {type(fit.penalty).__name__.lower(): fit.penalty.a},
        "features": list(design.features),
        "coef": by_name(fit.coef),
        "intercept": number(fit.intercept),
        "has_intercept": design.intercept,
        "cost": number(fit.cost),
        "exact": fit.exact,
        "converged": fit.converged,
        "rows": number(fit.rows),
        "skipped": fit.skipped,
        "passes": fit.passes,
        "baselines": list(design.baselines),
        "absent": list(design.absent),
        "null_vector": None if vector is None else list(map(number, vector)),
        "flagged": fit.flagged,
        "intercept_flagged": bool(design.intercept and errors.flagged[0]),
        "pseudo_r2": None if isinstance(share, str) else number(share),
        "weight_type": fit.weight_type,
        "mean_weight": number(fit.mean_weight),
        "clusters": fit.clusters,
        **dict.fromkeys(_ERRORS),
    }
    if not assessment.why_no_errors:
        sampling = np.zeros(len(errors.stderr)) if fit.exact else errors.sampling
        for key, values in {"stderr": errors.stderr, "sketch_error": sampling}.items():
            slopes, constant = fit.split(values)
            record |= {key: by_name(slopes), f"intercept_{key}": number(constant)}
        record["cov_root"] = errors.root
    occasional = {
        "why_no_errors": assessment.why_no_errors,
        "pseudo_r2_estimated": assessment.is_r2_estimated,
        "remarks": list(assessment.remarks),
        "embedding_rows": fit.embedding_rows,
        "draws": fit.draws,
        "odd_counts": fit.has_odd_counts,
        "effects": {name: each.to_record() for name, each in design.effects.items()},
    }
    record |= {key: value for key, value in occasional.items() if value}
    record |= {} if fit.loss.convex else {"scale": getattr(fit.loss, "scale", None)}
    return record | {"schema": design.schema.to_record(in_full=True)}


def as_record(fit: Findings) -> dict[str, Any]:
    """Strict JSON data: a number that is unknown or infinite is null."""
    record, names = described(fit, _finite), fit.design.features
    record |= {key: record[key] and float(f"{record[key]:.12g}") for key in ("rows", "mean_weight")}
    if fit.design.transform and not record["formula"]:
        from streamsketch.data.formula import to_record

        record["formula"] = to_record(fit.design.transform)
    if not fit.assessment.why_no_errors:
        errors, root = fit.split(fit.errors().stderr)[0], record["cov_root"]
        margins = critical_value(0.05, fit.degrees) * errors
        ends = zip(map(_finite, fit.coef - margins), map(_finite, fit.coef + margins), strict=True)
        chances = map(_finite, p_values(ratios(fit.coef, errors), fit.degrees))
        record["conf_int"] = dict(zip(names, map(list, ends), strict=True))
        record["pvalues"] = dict(zip(names, chances, strict=True))
        record["cov_root"] = None
        if root is not None and len(root) <= _WIDEST_ROOT:
            record["cov_root"] = [[*map(_finite, np.trim_zeros(row, "b"))] for row in root]
    return record | {"checksum": checksum(record)}


def checksum(record: dict[str, Any]) -> str:
    """Of the data, and not of its spacing, its order of keys, or its spelling of numbers."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [item + 0.0 if type(item) is float else plain(item) for item in value]
        return value + 0.0 if isinstance(value, int | float) and type(value) is not bool else value

    data = plain({key: value for key, value in record.items() if key != "checksum"})
    return xxh3_64_hexdigest(json.dumps(data, sort_keys=True, separators=(",", ":")).encode())


def to_json(fit: Findings) -> bytes:
    """The bytes of a file, which are known to load."""
    try:
        record = as_record(fit)
        data = f"{json.dumps(record, indent=2, allow_nan=False)}\n".encode()
        check_size(data)
        restored(record)
    except MALFORMED as error:
        cause = f"nothing is saved, since the fit would not load: {in_words(error)}"
        raise SketchValueError(cause) from None
    return data


def check_size(data: bytes) -> None:
    if len(data) >= LARGEST_BYTES:
        raise ValueError(f"a fit file must have under {LARGEST_BYTES:,} bytes")


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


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


def restored(record: Any, is_trusted: bool = False) -> Findings:
    """The reverse of `described`. Any fault is `MALFORMED`; if `is_trusted`, infinity is none."""
    if not isinstance(record, dict) or not isinstance(record.get("coef"), dict):
        raise ValueError('it has no "coef" with a number for each name')
    number = (lambda _, value: value) if is_trusted else _number
    features, order = list(record["coef"]), _names(record, "features")
    if sorted(order) == sorted(features):  # a program that rewrites JSON may reorder its keys
        features = order
    coef = np.array([number(name, record["coef"][name]) for name in features], float)
    intercept = number("intercept", record.get("intercept"))
    lead = bool(intercept or record.get("has_intercept", record.get("intercept_stderr") != 0))
    try:
        loss = parse_loss(str(record.get("loss", "")))
    except SketchError:
        loss = NamedLoss(str(record.get("loss", "")))
    converged, share = bool(record.get("converged", True)), record.get("pseudo_r2")
    why = str(record.get("why_no_errors") or "it was saved without any")
    assessment = Assessment(
        why if record.get("stderr") is None else None,
        _uncertainty(record, features, lead),
        "it was saved without one" if share is None else number("pseudo_r2", share),
        bool(record.get("pseudo_r2_estimated")),
        _null_vector(record.get("null_vector"), lead + len(features)),
        tuple(_names(record, "remarks")),
    )
    return Findings(
        _design(record, features, lead),
        coef,
        intercept,
        loss,
        _penalty(record.get("penalty")),
        _or_nan(record.get("cost")),
        converged,
        bool(record.get("exact")) and converged,
        assessment,
        _or_nan(record.get("rows")),
        int(record.get("passes", 1)),
        int(record.get("skipped", 0)),
        str(record.get("weight_type", "frequency")),
        float(record.get("mean_weight") or 1),
        int(record.get("embedding_rows", 0)) or None,
        bool(record.get("odd_counts")),
    )


def _design(record: dict[str, Any], features: list[str], intercept: bool) -> Design:
    baselines, formula = _names(record, "baselines"), record.get("formula")
    if formula is not None and not isinstance(formula.get("text"), str):
        raise ValueError('"formula" has no "text"')
    names, target = [*features, *baselines], str(record.get("target", "y"))
    schema = Schema.from_record(record["schema"], names) if "schema" in record else None
    design = Design.of(schema, features, target, intercept, baselines, _names(record, "absent"))
    effects = {name: Effects.from_record(e) for name, e in record.get("effects", {}).items()}
    design = design if schema else as_first_released(design)
    return replace(design, saved_formula=formula, effects=effects)


def as_first_released(design: Design) -> Design:
    """Release 0.1.0 stored no schema."""
    return replace(design, schema=design.schema.as_in_first_release())


def _uncertainty(record: dict[str, Any], features: list[str], lead: bool) -> Uncertainty:
    stderr, sampling = (
        np.array(
            [_or_nan(record.get(f"intercept_{key}"))] * lead
            + [_or_nan((record.get(key) or {}).get(name)) for name in features]
        )
        for key in ("stderr", "sketch_error")
    )
    flagged = {*_names(record, "flagged")}
    flags = [bool(record.get("intercept_flagged"))] * lead + [name in flagged for name in features]
    clusters = None if record.get("clusters") is None else int(record["clusters"])
    root = _root(record.get("cov_root"), len(flags))
    return Uncertainty(
        sampling, stderr, root, np.array(flags, bool), clusters, int(record.get("draws", 0)) or None
    )


def _penalty(record: Any) -> Penalty | None:
    if record is None:
        return None
    if list(record) not in (["lasso"], ["ridge"]):
        raise ValueError('"penalty" is neither a lasso nor a ridge')
    return Lasso(record["lasso"]) if "lasso" in record else Ridge(record["ridge"])


def _root(rows: Any, size: int) -> Floats | None:
    if rows is None or isinstance(rows, np.ndarray):
        return rows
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
