"""The progress of a long job, kept in a file that is not a sketch."""

import contextlib
import json
import logging
import os
import time
from typing import Any, BinaryIO

from xxhash import xxh3_128_hexdigest

from streamsketch.data.atomic import checked_path, starts_with, write_atomically
from streamsketch.data.drafts import clear_drafts
from streamsketch.data.scan import Scan
from streamsketch.data.tally import Tally
from streamsketch.errors import SketchError, SketchValueError, warn
from streamsketch.parallel.sharing import Job
from streamsketch.sketches import fileformat
from streamsketch.sketches.loading import from_bytes

MAGIC = b"streamsketch checkpoint "
_FIRST_LINE = MAGIC + b"2\n"
_PIECES_OF = "0.3.0"  # how files are cut into pieces; another way needs another format
_note = logging.getLogger("streamsketch").info


class Checkpoint:
    """Saves a job `every` so many seconds, and gives it back to the same call on the same files.

    docs/formats/checkpoints.md lays out the file.
    """

    def __init__(self, path: Any, scan: Scan, settings: Any, every: float = 30) -> None:
        self.path, self._every, self._last = checked_path(path), every, time.monotonic()
        files = getattr(scan.source, "fingerprint", None)
        if files is None:
            raise SketchValueError("a checkpoint needs files that can be read again")
        self._scan, self._settings = scan, settings
        self._recipe = [files, scan.schema.to_record(), settings]
        self._usable = not os.path.exists(self.path) or starts_with(self.path, MAGIC)
        if not self._usable:
            warn(f"{self.path} is some other file, so no checkpoint is kept")

    def resume(self) -> Job | None:
        if not self._usable or not os.path.exists(self.path):
            return None
        with open(self.path, "rb") as file:
            try:
                job, remark = self._read(file)
            except (SketchError, ValueError, TypeError, LookupError, AttributeError) as error:
                _note(f"starting over, since {self.path} cannot be used: {error}")
                return None
        if job is None:
            _note(f"starting over, since the files or options have changed since {self.path}")
        else:
            _note(f"resuming from {self.path}{remark}")
        return job

    def _read(self, file: BinaryIO) -> tuple[Job | None, str]:
        """The job, unless it is another call's, and what to say of it."""
        first_line = file.readline(len(_FIRST_LINE))
        if first_line == _FIRST_LINE:
            checksum, rest = file.readline(), file.read()
            if checksum != _checksum_line(rest):
                raise ValueError("it is damaged")
            return self._job(rest, _PIECES_OF), ""
        if first_line != MAGIC + b"1\n":
            raise ValueError("it is damaged, or from a newer release")
        rest = file.read()
        if not rest.startswith(fileformat.MAGIC):
            return self._job(rest, "0.2.0"), ", whose progress 0.2.0 saved without a checksum"
        from streamsketch.api.first_checkpoints import progress_in

        found = progress_in(rest, self._scan, self._settings)
        return found and Job(found[0], 1, [], *found[1:]), ""

    def _job(self, data: bytes, release: str) -> Job | None:
        line, _, sketch = data.partition(b"\n")
        digest, parts, finished, started, tally = json.loads(line)
        if digest != self._digest(release):
            return None
        place = (
            [started[0], *(started[1][k] for k in ("file", "offset", "rows"))] if started else []
        )
        if not all(type(number) is int and number >= 0 for number in (parts, *finished, *place)):
            raise ValueError("it is damaged")
        return Job(from_bytes(sketch), parts, finished, started, Tally.from_record(tally))

    def _digest(self, release: str) -> str:
        """It names a release, since the pieces that are done mean nothing under another cut."""
        return xxh3_128_hexdigest(json.dumps([release, *self._recipe], default=repr).encode())

    def save_if_due(self, job: Job) -> None:
        if not self._usable or time.monotonic() - self._last < self._every:
            return
        state = [job.parts, job.finished, job.started, job.tally.to_record()]
        rest = f"{json.dumps([self._digest(_PIECES_OF), *state])}\n".encode()
        rest += job.sketch.to_bytes()
        try:
            write_atomically(self.path, _FIRST_LINE + _checksum_line(rest) + rest)
        except OSError as error:  # there may be room again by the end
            warn(f"cannot save the checkpoint {self.path}: {error.strerror}")
        self._last = time.monotonic()

    def remove(self) -> None:
        if self._usable:
            with contextlib.suppress(OSError):
                os.unlink(self.path)
            clear_drafts(os.path.realpath(self.path))


def _checksum_line(data: bytes) -> bytes:
    return f"{xxh3_128_hexdigest(data)}\n".encode()
