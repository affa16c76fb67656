"""Signs that a column is being read as something that it is not."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable

from streamsketch.data.names import folded, listed, shown
from streamsketch.data.source import Source
from streamsketch.errors import Place, SketchError, SketchTypeError, SketchValueError, warn
from streamsketch.values import cells, times
from streamsketch.values.levels import near_twin, near_twins
from streamsketch.values.types import described

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_ROW_NUMBER = re.compile(
    r"(?i:unnamed: ?\d+|index|idx|level_0|s[lr]?[. _]+no\.?|row ?_?(id|n[or]|num(ber)?|names?)?"
    r"|_c0|\.\.\.1|#|(.*[_ .])?id)|.*[a-z]I[Dd]"
)
# Those of Delta and Iceberg, Debezium, Materialize, Snowflake, SQL Server and Hudi.
_CHANGE_MARKS = "_change_type __op __deleted mz_diff metadata$action __$operation _hoodie_operation"
_FEW_ROWS = 3  # up to so many, a level for each row is no sign of a column of names


def check_levels(name: str, counts: Counter[str]) -> None:
    """A stray word makes a whole column of numbers text. Only codes of plain digits are levels."""
    numbers = sum(n for level, n in counts.items() if _NUMBER.fullmatch(level))
    odd = [level for level in counts if not _NUMBER.fullmatch(level)]
    odd = odd or [level for level in counts if not level.isdigit()]
    if odd and 2 * numbers > counts.total():
        raise SketchValueError(
            f"is text but mostly holds numbers; it has {shown(odd[0])}",
            column=name,
            advice="use {numeric} to read it as numbers, or {categorical} if these are levels",
        )


def warn_of_levels(name: str, counts: Counter[str], known: Iterable[str], by_default: bool) -> None:
    """`counts` has the rows of each level in a pass, and `known` all the levels."""
    if not counts:
        return
    each = f"has {len(counts):,} level{'s' * (len(counts) > 1)}"
    keep = ", or in {categorical} to keep the levels"
    if all(map(times.looks_like_time, counts)):
        warn(f"{each}, one for each date or time", column=name, advice=cells.AS_TIMES + keep)
    elif all(level.isdigit() for level in counts):
        advice = "name it in {numeric} to read it as numbers" + keep
        warn(f"is text that spells numbers, and {each}", column=name, advice=advice)
    elif by_default and counts.total() > _FEW_ROWS and 3 * len(counts) > 2 * counts.total():
        advice = "name it in {exclude} if it only names the rows" + keep
        warn(f"{each} in {counts.total():,} rows", column=name, advice=advice)
    alike: dict[str, list[str]] = {}
    for level in known:
        alike.setdefault(folded(unicodedata.normalize("NFKC", level)), []).append(level)
    for levels in alike.values():
        if len(levels) > 1 and any(level in counts for level in levels):
            cause = f"has levels that differ only in case or spaces: {listed(levels, 5)}"
            warn(cause, column=name, advice="unify them, or name it in {categorical} to keep them")
            return


def changed_type(name: str, earlier: str | None, now: str | None, place: Place) -> SketchError:
    cause = f"holds {described(now)}, but it held {described(earlier)} before"
    return SketchTypeError(cause, place=place, column=name)


def warn_of_late_categories(name: str, earlier: str | None) -> None:
    """Had these rows come first, the column would be a category."""
    cause = f"comes as categories, but it held {described(earlier)} before, and is read so"
    warn(cause, column=name, advice="name it in {categorical} or {numeric} of a fit")


def warn_of_near_twins(name: str, new: Iterable[str], known: Collection[str]) -> None:
    for level in new if known else ():
        if twin := near_twin(level, known):
            _warn_of_twins(name, level, twin)
            return


def warn_of_twin_labels(name: str, labels: Collection[object]) -> None:
    """Labels are told apart by their spelling, where a category would go by their value."""
    if str in map(type, labels) and (twins := near_twins(map(str, labels))):
        _warn_of_twins(name, *twins)


def _warn_of_twins(name: str, level: str, twin: str) -> None:
    cause = f"has {shown(level)} beside {shown(twin)}, as another level"
    warn(cause, column=name, advice="if they are one, spell or type them in one way")


def warn_of_default_features(source: Source, names: Iterable[str]) -> None:
    for name in filter(_ROW_NUMBER.fullmatch, names):
        if source.repeats_values(name):  # as the years of a column "yearID" do
            continue
        advice = "leave it out with {exclude}, or choose the columns with {features}"
        warn(
            "is used as a feature, but looks like an id or a row number", column=name, advice=advice
        )


def warn_of_change_feed(source: Source) -> None:
    marks = _CHANGE_MARKS.split()
    for name in [name for name in source.columns if name.lower() in marks][:1]:
        warn(
            f"{source} has a column {name!r}, so it is a change feed and not a table: "
            "deleted rows and the old values of updates count as data",
            advice="follow it with {changes}",
        )
