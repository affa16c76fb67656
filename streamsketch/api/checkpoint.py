"""The progress of a long job, kept in a file that is not a sketch."""

import contextlib
import json
import logging
import os
import time
from dataclasses import dataclass, field
from typing import Any

from xxhash import xxh3_128_hexdigest

from streamsketch import __version__
from streamsketch.data.atomic import checked_path, starts_with, write_atomically
from streamsketch.data.scan import Scan
from streamsketch.data.tally import Tally
from streamsketch.errors import SketchError, SketchValueError, warn
from streamsketch.sketches.loading import from_bytes

MAGIC = b"streamsketch checkpoint 1\n"
_note = logging.getLogger("streamsketch").info


@dataclass
class Job:
    """A sketch of part of a source, and what is left to read.

    The source is split into `parts`, and `finished` lists the pieces that are in `sketch`. One more
    may be in it up to a block's `resume`: `started`. `tally` is the account of all those rows.
    """

    sketch: Any
    parts: int = 0
    finished: list[int] = field(default_factory=list)
    started: tuple[int, Any] | None = None
    tally: Tally = field(default_factory=Tally)

    def start_of(self, piece: int) -> Any:
        return self.started[1] if self.started and self.started[0] == piece else None

    def finish(self, piece: int, tally: Tally) -> None:
        self.finished.append(piece)
        self.tally += tally
        if self.start_of(piece):
            self.started = None


class Checkpoint:
    """Saves a job `every` so many seconds, and gives it back to the same call on the same files.

    The file is `MAGIC`, a line of JSON that says what is in the sketch, and then the sketch.
    """

    def __init__(self, path: Any, scan: Scan, settings: Any, every: float = 30) -> None:
        self.path, self._every, self._last = checked_path(path), every, time.monotonic()
        files = getattr(scan.source, "fingerprint", None)
        if files is None:
            raise SketchValueError("a checkpoint needs files that can be read again")
        recipe = [__version__, files, scan.schema.to_record(), settings]
        self._digest = xxh3_128_hexdigest(json.dumps(recipe, default=repr).encode())
        self._usable = not os.path.exists(self.path) or starts_with(self.path, MAGIC)
        if not self._usable:
            warn(f"{self.path} is some other file, so no checkpoint is kept")

    def resume(self) -> Job | None:
        if not self._usable or not os.path.exists(self.path):
            return None
        try:
            with open(self.path, "rb") as file:
                file.seek(len(MAGIC))
                digest, parts, finished, started, tally = json.loads(file.readline())
                sketch = from_bytes(file.read())
        except (SketchError, ValueError, TypeError) as error:
            _note(f"starting over, since {self.path} cannot be used: {error}")
            return None
        if digest != self._digest:
            _note(f"starting over, since the files or options have changed since {self.path}")
            return None
        _note(f"resuming from {self.path}")
        return Job(sketch, parts, finished, started, Tally.from_record(tally))

    def save_if_due(self, job: Job) -> None:
        if not self._usable or time.monotonic() - self._last < self._every:
            return
        state = [self._digest, job.parts, job.finished, job.started, job.tally.to_record()]
        try:
            write_atomically(
                self.path, MAGIC + f"{json.dumps(state)}\n".encode() + job.sketch.to_bytes()
            )
        except OSError as error:  # there may be room again by the end
            warn(f"cannot save the checkpoint {self.path}: {error.strerror}")
        self._last = time.monotonic()

    def remove(self) -> None:
        if self._usable:
            with contextlib.suppress(OSError):
                os.unlink(self.path)
