"""The sketch that holds a table's own rows: all of them, or a sample by priority."""
