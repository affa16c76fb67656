"""The public functions that take any source: they choose its columns, and where work runs."""
