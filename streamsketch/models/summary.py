"""A fit's table, as text and as HTML."""

import html
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.pickles import Record, Recorded
from streamsketch.terminal import printable

Row = Sequence[str]


class Summary(Recorded, str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    html: str

    @classmethod
    def of(cls, title: str, facts: Row, table: Sequence[Row], notes: Row) -> Self:
        summary = cls(_text(title, facts, table, notes))
        summary.html = _html(title, facts, table, notes)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html

    def _record(self) -> Record:
        return {"html": self.html}

    def _take_record(self, record: Record) -> None:
        self.html = record["html"]

    def _take_old_state(self, state: Any) -> None:
        self.html = state["_html"]


def coefficient_table(
    names: Row, coef: Any, stderr: Any | None, sketch_error: Any | None, degrees: int | None = None
) -> list[list[str]]:
    """A header and a line per coefficient. Errors that are None get no columns."""
    columns = {"": list(names), "coef": [_number(value, 6) for value in coef]}
    if stderr is not None:
        margins, scores = critical_value(0.05, degrees) * stderr, ratios(coef, stderr)
        letter = "z" if degrees is None else "t"
        columns["std err"] = [_number(error, 3) for error in stderr]
        columns[letter] = [_number(z, 4) for z in scores]
        columns[f"P>|{letter}|"] = [_number(p, 3, "f") for p in p_values(scores, degrees)]
        columns["[0.025"] = [_number(value, 5) for value in coef - margins]
        columns["0.975]"] = [_number(value, 5) for value in coef + margins]
    if sketch_error is not None:
        columns["sketch err"] = [_number(error, 3) for error in sketch_error]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def critical_value(alpha: float, degrees: int | None = None) -> float:
    """The size that Student's t, or for None a normal variate, exceeds with chance `alpha`."""
    if degrees is None:
        return -NormalDist().inv_cdf(alpha / 2)
    from scipy.special import stdtrit

    return -float(stdtrit(degrees, alpha / 2))


def ratios(coef: Floats, stderr: Floats) -> Floats:
    """Coefficients in units of their errors, or NaN where an error is 0."""
    return coef / np.where(stderr > 0, stderr, np.nan)


def p_values(scores: Floats, degrees: int | None) -> Floats:
    """The inverse of `critical_value`, for the size of each score."""
    if degrees is None:
        return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in scores])
    from scipy.special import stdtr

    return 2 * stdtr(degrees, -np.abs(scores))


def _number(value: float, digits: int, style: str = "g") -> str:
    return "-" if math.isnan(value) else f"{value + 0.0:.{digits}{style}}"


def _text(title: str, facts: Row, table: Sequence[Row], notes: Row) -> str:
    table = [[printable(cell) for cell in row] for row in table]
    first, *rest = (max(map(len, column)) for column in zip(*table, strict=True))
    header, *body = (
        "  ".join([name.ljust(first), *map(str.rjust, cells, rest)]) for name, *cells in table
    )
    width = max(map(len, [header, title, *facts]))
    lines = [title, "=" * width, *facts, "=" * width, header, "-" * width, *body, "=" * width]
    return "\n".join(map(printable, [*lines, *notes]))


def _html(title: str, facts: Row, table: Sequence[Row], notes: Row) -> str:
    def escape(text: str) -> str:
        return html.escape(printable(text))

    def cells(tag: str, row: Row) -> str:
        return "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)

    body = "".join(f"<tr>{cells('th', row[:1])}{cells('td', row[1:])}</tr>" for row in table[1:])
    return (
        f"<div><p><b>{escape(title)}</b><br>{'<br>'.join(map(escape, facts))}</p>"
        f"<table><thead><tr>{cells('th', table[0])}</tr></thead><tbody>{body}</tbody></table>"
        f"{cells('p', notes)}</div>"
    )
