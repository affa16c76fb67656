"""Tables and update logs in files, as blocks of numbers. `Table` is the way in.

>>> table = Table(["a.csv.gz", "b.parquet"], ReadOptions(decimal=","))  # doctest: +SKIP
>>> for block in table.blocks(["carrier", "delay"], id="flight"):  # doctest: +SKIP
...     print(block.names, block.values.shape, block.locate(0))
"""

from streamsketch.data.files.blocks import Block, Skipped
from streamsketch.data.files.options import ReadOptions
from streamsketch.data.files.table import Table, table_columns
from streamsketch.data.files.updates import Updates

__all__ = ["Block", "ReadOptions", "Skipped", "Table", "Updates", "table_columns"]
