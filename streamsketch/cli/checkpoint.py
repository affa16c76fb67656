"""The progress of a long `build`, kept beside its output in a file that is not a sketch."""

import contextlib
import dataclasses
import json
import os
import time
from collections import Counter
from typing import Any

from xxhash import xxh3_128_hexdigest

from streamsketch import __version__
from streamsketch.cli.jobs import Job
from streamsketch.cli.messages import describe, say
from streamsketch.cli.store import CHECKPOINT_MAGIC, starts_with
from streamsketch.data.files import Skipped, Table
from streamsketch.errors import SketchError, warn
from streamsketch.sketches.atomic import write_atomically
from streamsketch.sketches.loading import from_bytes


class Checkpoint:
    """Saves a job every so many seconds, and gives it back to the same command on the same files.

    The file is `CHECKPOINT_MAGIC` and then a sketch, whose position says what is in it.
    """

    def __init__(self, output: str, table: Table, settings: Any, every: float) -> None:
        self.path, self._every, self._last = f"{output}.checkpoint", every, time.monotonic()
        recipe = [__version__, table.fingerprint, dataclasses.asdict(table.options), settings]
        self._digest = xxh3_128_hexdigest(json.dumps(recipe).encode())
        self._usable = table.rereadable and (os.path.isfile(output) or not os.path.exists(output))
        if os.path.exists(self.path) and not starts_with(self.path, CHECKPOINT_MAGIC):
            warn(f"{self.path} is some other file, so this build keeps no checkpoint")
            self._usable = False

    def resume(self) -> Job | None:
        if not self._usable or not os.path.exists(self.path):
            return None
        try:
            with open(self.path, "rb") as file:
                file.seek(len(CHECKPOINT_MAGIC))
                sketch = from_bytes(file.read())
        except SketchError as error:
            say(f"starting over, since {self.path} cannot be used: {error}")
            return None
        state, sketch.position = sketch.position, None
        if state["digest"] != self._digest:
            say(f"starting over, since the files or options have changed since {self.path}")
            return None
        say(f"resuming from {self.path}")
        skipped = Skipped(state["skipped"], Counter(state["blame"]))
        return Job(sketch, state["parts"], state["finished"], state["started"], skipped)

    def save_if_due(self, job: Job) -> None:
        if not self._usable or time.monotonic() - self._last < self._every:
            return
        job.sketch.position = {
            "digest": self._digest,
            "parts": job.parts,
            "finished": job.finished,
            "started": job.started,
            "skipped": job.skipped.rows,
            "blame": dict(job.skipped.columns),
        }
        try:
            write_atomically(self.path, CHECKPOINT_MAGIC + job.sketch.to_bytes())
        except OSError as error:  # there may be room again by the end
            warn(f"cannot save a checkpoint: {describe(error)}")
        job.sketch.position, self._last = None, time.monotonic()

    def remove(self) -> None:
        if self._usable:
            with contextlib.suppress(OSError):
                os.unlink(self.path)
