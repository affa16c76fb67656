"""``update --changes``: following a stream, and saving as it goes."""

import time
from argparse import Namespace

from streamsketch.changes import read_changes
from streamsketch.cli.facts import report
from streamsketch.cli.messages import say
from streamsketch.cli.signals import undisturbed
from streamsketch.cli.sketch_files import Stored, check_writable, locked, read_sketch
from streamsketch.sketches.following import Follower


def follow(args: Namespace) -> None:
    """It holds the lock throughout. On an error or a signal it saves every whole transaction."""
    check_writable(args.sketch)
    with locked(args.sketch):
        sketch = read_sketch(args.sketch)
        follower = Follower(sketch, read_changes(args.changes, args.changes_format, args.table))
        saver = _Saver(sketch, follower, args.sketch)
        is_ended = False
        try:
            for messages in follower:
                with undisturbed():
                    follower.take(messages)
                    if follower.is_whole and time.monotonic() - saver.last >= args.save_every:
                        saver.save()
            is_ended = True
        finally:
            with undisturbed():
                try:
                    follower.close(is_ended)
                finally:
                    saver.save()
                    if not is_ended and follower.applied:
                        say(f"saved {follower.applied:,} changes, up to the last whole transaction")
    if repeats := follower.journal.repeats:
        say(f"left out {repeats:,} change{'s' * (repeats > 1)} that had been applied before")
    report(sketch, args.sketch, args, applied=follower.applied, repeats=repeats)


class _Saver:
    """Saves a sketch if it has changed since the last time."""

    def __init__(self, sketch: Stored, follower: Follower, path: str) -> None:
        self._sketch, self._follower, self._path = sketch, follower, path
        self._saved, self.last = (0, sketch._offsets), time.monotonic()

    def save(self) -> None:
        if (state := (self._follower.applied, self._sketch._offsets)) != self._saved:
            self._sketch.save(self._path)
            self._saved, self.last = state, time.monotonic()
