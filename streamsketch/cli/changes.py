"""``update --changes``: following a stream, and saving as it goes."""

import time
from argparse import Namespace

from streamsketch.changes.stream import Progress, read_changes
from streamsketch.cli.facts import report
from streamsketch.cli.messages import say
from streamsketch.cli.signals import undisturbed
from streamsketch.cli.sketch_files import Stored, check_writable, locked, read_sketch


def follow(args: Namespace) -> None:
    """It holds the lock throughout. On an error or a signal it saves every whole transaction."""
    check_writable(args.sketch)
    with locked(args.sketch):
        sketch = read_sketch(args.sketch)
        saver = _Saver(sketch, args.sketch, args.save_every)
        changes = read_changes(args.changes, args.changes_format, args.table, restart=args.restart)
        try:
            sketch.apply(changes.watched(saver.note))
        except BaseException:
            saver.save()
            if applied := saver.progress.applied:
                say(f"saved {applied:,} changes, up to the last whole transaction")
            raise
        saver.save()
    applied, repeats, _ = saver.progress
    if repeats:
        say(f"left out {repeats:,} change{'s' * (repeats > 1)} that had been applied before")
    report(sketch, args.sketch, args, applied=applied, repeats=repeats)


class _Saver:
    """Saves a sketch now and then, if it has changed since the last time."""

    def __init__(self, sketch: Stored, path: str, seconds: float) -> None:
        self._sketch, self._path, self._seconds = sketch, path, seconds
        self.progress = self._saved = Progress()
        self._last = time.monotonic()

    def note(self, progress: Progress) -> None:
        self.progress = progress
        if time.monotonic() - self._last >= self._seconds:
            self.save()

    def save(self) -> None:
        if self.progress.commits != self._saved.commits:
            with undisturbed():
                self._sketch.save(self._path)
                self._saved, self._last = self.progress, time.monotonic()
