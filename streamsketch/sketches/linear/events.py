"""Tables of updates, such as a log in files, into a linear sketch."""

from typing import Any

import numpy as np

from streamsketch.errors import SketchValueError
from streamsketch.sketches.linear.filling import AnyTable, with_widening


def table_of_log(like: AnyTable, log: Any) -> AnyTable:
    """The updates of a log alone, in a table that is to be merged into `like`."""
    from streamsketch.data.files.updates import read_updates

    advice = "delete the old rows and insert the new"
    if like.keyed_by() == "content":
        cause = "a log finds rows by their ids, but the sketch has none"
        raise SketchValueError(cause, advice=f"build it with {{ids}}, or {advice}")
    if like.schema.weights:
        cause = "a log cannot correct rows whose values are stored times their weights"
        raise SketchValueError(cause, advice=advice)
    table = like.empty()
    for block, _ in with_widening(table, read_updates(log, like.schema)):
        names, codes = block.categories["column"]
        columns = np.array([table.schema.positions[name] for name in names])
        with block.located():
            table.update_many(block.ids, columns[codes], block.column(0))
    return table
