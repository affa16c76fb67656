"""Tables and update logs in files, as blocks of numbers. `Table` is the way in.

>>> table = Table(["a.csv.gz", "b.parquet"], ReadOptions(decimal=","))  # doctest: +SKIP
>>> for block in table.blocks(["carrier", "delay"], id="flight"):  # doctest: +SKIP
...     print(block.names, block.values.shape, block.locate(0))
"""

from streamsketch.readers.blocks import Block, Skipped
from streamsketch.readers.options import ReadOptions
from streamsketch.readers.table import Table, table_columns
from streamsketch.readers.updates import Updates

__all__ = ["Block", "ReadOptions", "Skipped", "Table", "Updates", "table_columns"]
