"""The checkpoints of 0.1.0: a linear sketch whose position says how far its build had come."""

import json
from collections import Counter
from typing import Any

import numpy as np
from xxhash import xxh3_128_hexdigest

from streamsketch.data.atomic import starts_with
from streamsketch.data.scan import Scan
from streamsketch.data.tally import Skipped, Tally
from streamsketch.sketches import fileformat
from streamsketch.sketches.loading import from_bytes

_READING = "format encoding delimiter decimal thousands header_line missing categorical"


def progress_in(data: bytes, scan: Scan, settings: Any) -> tuple[Any, Any, Tally] | None:
    """The sketch, the place to go on from and the tally, or None if they are another call's."""
    contents, source = fileformat.decode(data), scan.source
    description = contents.description
    state, names = description.pop("position"), description["columns"]
    if state["digest"] not in _digests(source, scan, settings):
        return None
    if state["parts"] != 1:
        raise ValueError("0.1.0 shared out the files in other pieces")
    if _has_parquet(source):
        raise ValueError("0.1.0 read the text of Parquet in another way")
    description["schema"] = scan.schema.with_names(names).to_record()
    contents.unpack_into([counters := np.empty(contents.size, np.uint8)])
    piece, place = state["started"]
    rows, blame = place.pop("skipped")
    sketch = from_bytes(fileformat.encode(description, [counters]))
    return sketch, (piece, place), Tally(skipped=Skipped(rows, Counter(blame)))


def _has_parquet(files: Any) -> bool:
    return any(".parquet" in path or starts_with(path, b"PAR1") for path, *_ in files.fingerprint)


def _digests(files: Any, scan: Scan, settings: Any) -> list[str]:
    """What 0.1.0 would have noted of this call, with the last column as its target or with none."""
    schema, given = scan.schema, files.options.to_record()
    if isinstance(settings, list):
        memory, named = settings
        flags = [named.get("seed"), memory, named.get("resolution"), named.get("expected_rows")]
    else:  # those of `--like`
        flags = [schema.names, settings]
    if not {*given} <= {*_READING.split()}:
        return []
    options = {name: getattr(files.options, name) for name in _READING.split()}
    columns, roles = (
        [*schema.kinds],
        {"id": ",".join(schema.ids) or None, "weights": schema.weights},
    )
    choices = ({"columns": columns, "numeric": target} | roles for target in (columns[-1:], []))
    recipes = (["0.1.0", files.fingerprint, options, [choice, flags]] for choice in choices)
    return [xxh3_128_hexdigest(json.dumps(recipe).encode()) for recipe in recipes]
