"""Files with reading options, as a source for `streamsketch.fit`."""

from streamsketch.data.files import ReadOptions, Table

__all__ = ["ReadOptions", "Table"]
