"""Describing a stored sketch."""

import json
import os
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from streamsketch.cli.messages import print_json, size_text
from streamsketch.cli.sketch_files import Stored, read_sketch
from streamsketch.sketches.linear.regression import RegressionSketch
from streamsketch.sketches.offsets import followed
from streamsketch.sketches.saving import table_of
from streamsketch.terminal import printable

if TYPE_CHECKING:
    from streamsketch.sketches.rows.sketch import RowSketch


def info(args: Namespace) -> None:
    sketch = read_sketch(args.sketch)
    facts = _facts(sketch, args.sketch)
    if args.json:
        print_json(facts)
        return
    if isinstance(sketch, RegressionSketch):
        table, settings = _of_linear(sketch, facts)
    else:
        table, settings = _of_rows(sketch, facts)
    offsets = facts["offsets"].items()
    lines = {
        **table,
        "weights": facts["weights"],
        "read with": json.dumps(facts["options"], ensure_ascii=False) if facts["options"] else None,
        "size": f"{size_text(sketch.nbytes)} in memory, {size_text(facts['file_bytes'])} on disk",
        **settings,
        "applied up to": ", ".join(f"{at} in {name}" for name, at in offsets if at) or None,
        "follows": facts.get("follows"),
        "last saved": facts.get("saved"),
        "bad messages": facts.get("bad") or None,
        "position": None if facts["position"] is None else json.dumps(facts["position"]),
    }
    for label, value in lines.items():
        if value is not None:
            print(f"{label:15}{printable(str(value))}")


def _of_linear(sketch: RegressionSketch, facts: dict[str, Any]) -> tuple[Any, Any]:
    rows = "unknown" if facts["rows"] is None else f"{facts['rows']:,.15g}"
    keys = {"id": "ids", "content": "their content", None: "nothing yet"}[facts["keyed_by"]]
    return {
        "columns": _columns(facts["kinds"], table_of(sketch).schema.levels),
        "rows": f"{rows}, all recoverable" if facts["exact"] else rows,
        "keyed by": f"column {facts['id']!r}" if facts["id"] else keys,
    }, {
        "buckets": f"{sketch.buckets:,}",
        "seed": sketch.seed,
        "resolution": ", ".join(f"{step:.3g}" for step in dict.fromkeys(sketch.resolution)),
        "expected rows": sketch.expected_rows and f"{sketch.expected_rows:,}",
    }


def _of_rows(sketch: "RowSketch", facts: dict[str, Any]) -> tuple[Any, Any]:
    sampled = f"about {facts['rows']:,}, of which {facts['held']:,} are held"
    return {
        "columns": _columns(facts["kinds"], table_of(sketch).store.texts),
        "rows": f"{facts['rows']:,}, all held" if facts["exact"] else sampled,
        "keyed by": f"column {facts['id']!r}" if facts["id"] else None,
    }, {
        "keeps": f"up to {sketch.size:,} rows",
        "seed": sketch.seed,
        "focus": facts["focus"] and "; ".join(facts["focus"]),
    }


def _columns(kinds: dict[str, str | None], levels: Any) -> str:
    def remark(name: str) -> str:
        if name in levels:
            return f" ({len(levels[name]):,} level{'s' * (len(levels[name]) != 1)})"
        return {"number": "", "id": "", None: " (empty)"}.get(kinds[name], " (time)")

    return ", ".join(name + remark(name) for name in kinds)


def report(sketch: Stored, path: str, args: Namespace, **more: Any) -> None:
    """What a command that has saved a sketch prints."""
    if args.json:
        print_json(_facts(sketch, path) | more)


def _facts(sketch: Stored, path: str) -> dict[str, Any]:
    found = sketch.info() | {"offsets": sketch.offsets, "file_bytes": os.path.getsize(path)}
    if source := followed(table_of(sketch).offsets):
        found |= {
            "follows": source["source"],
            "saved": source.get("saved"),
            "bad": source.get("bad"),
        }
    return found
