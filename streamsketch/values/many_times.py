"""A column of times as days or seconds, as text, and from days or seconds again."""

import datetime
import functools
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.values import arrow, cells, times
from streamsketch.values.cells import BadCell, Style
from streamsketch.values.types import TIME_TYPES, Type, widened

_MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1}
_SECOND = _MICROSECONDS["s"]
_DAY = 86_400 * _SECOND
_YEAR_1, _YEAR_10000 = -719_162, 2_932_897  # in days
# Arrow cannot spell dates much farther from 1970, and databases write "infinity" as one.
_MOST_DAYS = 11_000_000


def values(column: Any, style: Style) -> tuple[Floats, Type | None]:
    """Return days since 1970 or seconds, the same to the bit from any unit or spelling."""
    if isinstance(column, pa.Array) and (type_ := arrow.type_of(column.type)) in TIME_TYPES:
        found = _of_typed(column)
    else:
        found, type_ = _of_iso(column) or _of_cells(column, style)
    if gaps := [value for value in map(times.value, style.missing) if value is not None]:
        found = np.where(np.isin(found, gaps), np.nan, found)
    return found, type_


def _of_iso(column: Any) -> tuple[Floats, Type] | None:
    """Arrow reads text that is all in ISO's form, if all of it has a zone or none has."""
    if arrow.is_text(column):
        for kind in pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC"):
            with suppress(pa.ArrowInvalid):
                text = column.view(pa.string())
                text.drop_null()[:1].cast(kind)  # Arrow is slow to fail on every cell
                found, type_ = _of_typed(text.cast(kind)), arrow.type_of(kind)
                return None if type_ is None or (found < _YEAR_1).any() else (found, type_)
    return None


def _of_cells(column: Any, style: Style) -> tuple[Floats, Type | None]:
    if not style.date_order:
        orders, _ = arrow.distinct(column, _order_of)
        style = replace(style, date_order=times.only_order(orders))
    pairs, codes = arrow.distinct(column, functools.partial(cells.time, style=style))
    type_ = None
    for k, (_, each) in enumerate(pairs):
        try:
            type_ = widened(type_, each)
        except ValueError:
            raise BadCell("holds both durations and dates").at(np.argmax(codes == k)) from None
    return np.array([value for value, _ in pairs], np.float64)[codes], type_


def _order_of(cell: Any) -> str | None:
    return times.order_of(cells.decode(cell)[0]) if isinstance(cell, str | bytes) else None


def _of_typed(column: Any) -> Floats:
    kind = column.type
    if kind == pa.month_day_nano_interval():
        return _of_cells(_durations(column), cells.TYPED)[0]
    unit = getattr(kind, "unit", "ms")
    ticks = arrow.buffer_of(column, np.int32 if kind.bit_width == 32 else np.int64)
    is_duration = arrow.type_of(kind) == "duration"
    if kind == pa.date32():
        found = ticks.astype(np.float64)
    elif is_duration:
        found = ticks / (1e9 if unit == "ns" else 1e6 / _MICROSECONDS[unit])
    else:  # a float holds today's microseconds exactly, but not its nanoseconds
        found = (ticks // 1000 if unit == "ns" else ticks * float(_MICROSECONDS[unit])) / 86_400e6
    found = np.where(arrow.valid(column), found, np.nan) if column.null_count else found
    if not is_duration and (far := np.abs(found) > _MOST_DAYS).any():
        raise BadCell("the date is out of range").at(far.argmax())
    return found


def _durations(intervals: Any) -> list[datetime.timedelta | None]:
    found = intervals.to_pylist()
    for k, each in enumerate(found):
        if each and each.months:
            raise BadCell("an interval of months has no length in seconds").at(k)
    return [each and datetime.timedelta(each.days, 0, each.nanoseconds // 1000) for each in found]


def as_text(column: Any) -> Any:
    """An Arrow array of times as Arrow spells them."""
    kind = column.type
    if pa.types.is_duration(kind):
        spans, codes = arrow.distinct(column.view(pa.int64()), lambda n: _span(n, kind.unit))
        return [spans[code] for code in codes.tolist()]
    if kind == pa.month_day_nano_interval():
        return [None if span is None else str(span) for span in _durations(column)]
    _of_typed(column)  # which refuses the far years that Arrow would let wrap around
    try:
        text = column.cast(pa.string())
    except pa.ArrowInvalid as error:  # a zone that is not known
        raise BadCell(str(error)[:200]) from None
    if pa.types.is_date(kind):
        return text
    import pyarrow.compute as pc

    # The unit that a time is stored in must not show in its name.
    return pc.replace_substring_regex(text, r"\.0+($|[Z+-])", r"\1")


def _span(ticks: int | None, unit: str) -> str | None:
    """A duration's name. Those in nanoseconds are spelled as pandas spells them."""
    if ticks is None:
        return None
    micro, nano = divmod(ticks, 1000) if unit == "ns" else (ticks * _MICROSECONDS[unit], 0)
    try:
        span = datetime.timedelta(microseconds=micro)
    except OverflowError:
        raise BadCell("the duration is out of range") from None
    if unit != "ns":
        return str(span)
    clock = (datetime.datetime.min + span % datetime.timedelta(days=1)).time()
    text = f"{clock.isoformat('microseconds')}{nano:03}" if nano else clock.isoformat()
    return f"{span.days} days {'+' * (span.days < 0)}{text}"


def typed(values: Floats, missing: Flags, type_: str) -> Any:
    """The inverse of `values`: an Arrow array of days or seconds that have a type."""
    values = np.where(missing, 0, values)
    if type_ == "date" and not (values % 1).any():
        return arrow.as_arrow(values.astype(np.int32), missing).view(pa.date32())
    whole, part = np.divmod(values, 1)  # apart, so that the product keeps the last microsecond

    def in_ticks(unit: int) -> Ints:
        return whole.astype(np.int64) * unit + np.rint(part * unit).astype(np.int64)

    if type_ != "duration":
        ticks = in_ticks(_DAY)
        ticks -= (
            ticks == _YEAR_10000 * _DAY
        )  # `datetime.max` is rounded to this, which Python lacks
        return arrow.as_arrow(ticks, missing).view(
            pa.timestamp("us", "UTC" if type_ == "utc" else None)
        )
    ticks = in_ticks(_SECOND)
    if (ticks / _SECOND != values).any() and np.abs(values).max() < 2**63 / 10**9:
        return arrow.as_arrow(in_ticks(10**9), missing).view(pa.duration("ns"))
    return arrow.as_arrow(ticks, missing).view(pa.duration("us"))
