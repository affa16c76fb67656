"""Studies of `RowSketch`."""
