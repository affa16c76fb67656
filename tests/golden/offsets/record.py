"""Sketches that stand in the middle of each stream of streams.json, and so within a commit.

`python record.py FOLDER` writes them with whichever release is installed.
"""

import json
import sys
from pathlib import Path

import streamsketch as ss

HERE = Path(__file__).parent
STREAMS = ["postgres", "mysql", "gtids", "sqlserver", "oracle", "snapshot", "wal2json", "diff"]
SKETCHES = {
    "rows": lambda: ss.RowSketch(100, ids="id"),
    "linear": lambda: ss.RegressionSketch(["x", "y"], buckets=64, max_rows=100),
}


def cut_of(stream):
    return len(stream) // 2


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    streams = json.loads((HERE / "streams.json").read_text())
    for name in STREAMS:
        for family, make in SKETCHES.items():
            sketch = make()
            sketch.apply(ss.read_changes(streams[name][: cut_of(streams[name])]))
            sketch.save(folder / f"{name}-{family}.sketch")
