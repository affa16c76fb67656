"""Reading the JSON that the command prints, and that `Fit.save` writes."""

import json
import os
from dataclasses import replace
from typing import Any

from streamsketch.data.atomic import checked_path
from streamsketch.errors import Place, SketchError, SketchValueError, warn
from streamsketch.models.findings import Findings
from streamsketch.models.fit import Fit
from streamsketch.models.fit_record import LARGEST_BYTES, MALFORMED, check_size, checksum, restored


def load_fit(path: str | os.PathLike[str], formula: str | None = None) -> Fit | Any:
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
        fits = [*map(restored, records)]
        altered = any("checksum" in r and r["checksum"] != checksum(r) for r in records)
    except MALFORMED as error:
        cause = "it is not text in UTF-8 or UTF-16" if isinstance(error, UnicodeError) else error
        if data.startswith(b"\x89SKETCH"):
            cause, advice = "it is a sketch", "solve it first, and keep the fit by {save}"
        raise SketchValueError(f"is not a fit: {cause}", place=place, advice=advice) from None
    if formula is not None:
        fits = [_with_formula(fit, formula, place) for fit in fits]
    if altered:  # no error, since people do edit these files
        cause = "has been edited or damaged since it was saved, so it may be another fit"
        warn(cause, place=place, advice='if the change is yours, delete its "checksum"')
    return [*map(Fit, fits)] if several else Fit(fits[0])


def _decoded(data: bytes) -> Any:
    """Read JSON in whichever Unicode encoding a shell or an editor saved it."""
    text = data.decode(json.detect_encoding(data))
    check_size(data)
    return json.loads(text.strip("\ufeff\0\x1a \t\r\n"))


def _with_formula(fit: Findings, formula: str, place: Place) -> Findings:
    from streamsketch.data.formula import from_record

    if fit.design.saved_formula is None:
        raise SketchValueError("has a fit that was made without a formula", place=place)
    try:
        transform = from_record(fit.design.saved_formula, formula)
    except SketchError as error:
        error.prefix(str(place))
        raise
    if {*map(str, transform.features)} != {*fit.design.features}:
        raise SketchValueError("is not a fit: its formula has other features", place=place)
    return replace(fit, design=replace(fit.design, transform=transform))
