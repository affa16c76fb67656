"""What to say about a column before it is read, where its cells could mean something else."""

from streamsketch.data.files.file import File
from streamsketch.data.names import listed
from streamsketch.data.schema import Schema
from streamsketch.values import units


def check_numbers(name: str, places: list[tuple[File, int]], aloud: bool) -> None:
    """`places` has the column's position in each file. One warning of a sort does for them all."""
    files = {file.styles[j].unit: file for file, j in reversed(places) if file.styles[j].unit}
    if len(files) > 1:
        (unit, file), (other_unit, other) = list(files.items())[:2]
        cause = f"is in {unit!r}, but in {other_unit!r} in {other.name}"
        raise file.error(cause, "convert them all to one unit", name)
    if aloud:
        for unit, file in files.items():
            file.warn(f"is read as numbers in the unit {unit!r}", column=name)
        _warn_of_usual_mark(name, places)


def warn_of_kind(name: str, places: list[tuple[File, int]], schema: Schema) -> None:
    """Point out text that is read as numbers, and amounts that are read as levels."""
    kind = schema.kinds[name]
    if name in (*schema.options.numeric, *schema.options.categorical):
        return
    for file, j in places:
        found = file.profiles[j]
        if kind == "number" and j in file.texts and found.numbers and not found.unit:
            advice = "name it in {categorical} if these are codes, or in {numeric} to confirm"
            file.warn("is stored as text, but is read as the numbers it spells", advice, name)
            return
        is_new = kind == "category" and not schema.levels[name]
        are_amounts = found.unit or (found.units and all(map(units.is_known, found.units)))
        if is_new and are_amounts and 2 * found.amounts > found.words:
            cause = f"holds amounts of {listed(sorted(found.units), 3)}, but is read as levels"
            advice = "name it in {numeric} to read numbers, or in {categorical} to confirm"
            file.warn(cause, advice, name)
            return


def _warn_of_usual_mark(name: str, places: list[tuple[File, int]]) -> None:
    """Between commas, 1.250 would be a fraction but for the files that came before."""
    for file, j in places:
        found = file.profiles[j]
        is_by_habit = file.usual.decimal == "," == file.styles[j].decimal and not found.mark
        is_custom = getattr(file, "delimiter", ",") == ";" or found.looks_grouped
        if is_by_habit and found.largest_dotted and not is_custom:
            cause = "has points that are taken to group thousands, as in the earlier files"
            file.warn(cause, "say which with {decimal:'.'} or {thousands:'.'}", name)
            return
