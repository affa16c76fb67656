"""What all histories share: their steps, and how strictly a call to the library is judged."""

import pickle
import re
import sys
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path
from random import Random

import streamsketch as ss


def step(method):
    """Mark a method as one of the things that may happen next."""
    method.is_step = True
    return method


@contextmanager
def only_warnings(*causes):
    """Fail on a warning of the library that matches none of these patterns. False ones are void."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for warning in caught:
        text = str(warning.message)
        if issubclass(warning.category, ss.SketchWarning):
            assert any(re.search(c, text) for c in causes if c), f"a warning without cause: {text}"


@contextmanager
def refusal(cause):
    """Fail unless the library raises an error that matches the pattern."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except ss.SketchError as error:
        assert re.search(cause, str(error)), f"refused, but not for {cause!r}: {error}"
    else:
        raise AssertionError(f"not refused for {cause!r}")


def interrupt(call, stop):
    """Press Ctrl-C as the library's `stop`-th function starts. Return how many have started."""
    started, library = 0, ss.__path__[0]

    def trace(frame, *_):
        nonlocal started
        if frame.f_code.co_filename.startswith(library):
            started += 1
            if started == stop:
                raise KeyboardInterrupt

    tracer, hook = sys.gettrace(), sys.unraisablehook
    sys.unraisablehook = lambda _: None  # Python drops an interrupt that comes in a finaliser
    sys.settrace(trace)
    try:
        with warnings.catch_warnings(action="ignore"):
            call()
    except KeyboardInterrupt:
        if started != stop:
            raise
    finally:
        sys.settrace(tracer)
        sys.unraisablehook = hook
    return started


class History:
    """A sketch, and what it should hold. A subclass has `start`, `check`, `compare` and steps."""

    def __init__(self):
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)
        self.account = []

    @classmethod
    def steps(cls):
        return [name for name in dir(cls) if hasattr(getattr(cls, name), "is_step")]

    def take(self, name, seed):
        """Take a step, all of whose choices follow from the seed, and check the sketch."""
        self.chance = Random(seed)
        self.note(f"{type(self).__name__}.{name}")
        try:
            getattr(self, name)()
            self.check()
        except Exception as error:
            error.add_note("\n".join(self.account))
            error.add_note(f"in {type(self).__name__}.{name}")
            raise

    def close(self):
        self.scratch.cleanup()

    def note(self, *words):
        self.account.append(" ".join(map(str, words)))

    def maybe(self, probability=0.5):
        return self.chance.random() < probability

    def holds(self, rows):
        """Whether the sketch agrees with these rows."""
        try:
            self.compare(rows)
        except AssertionError:
            return False
        return True

    def change(self, call, *causes, resume=None):
        """Make `call(sketch)`, which may warn of `causes`. At times it is first interrupted.

        The sketch must then be as before or after the call. If the call may keep a part of its
        work, `resume(sketch)` checks that part and does the rest.
        """
        if self.maybe(0.2):
            before, after = self.sketch.copy(), self.sketch.copy()
            calls = interrupt(lambda: call(after), stop=None)
            stop = calls - int(calls * self.chance.random() ** 2)  # most often near the commit
            self.note(f"  interrupted at call {stop} of {calls}")
            interrupt(lambda: call(self.sketch), stop)
            saved = ss.from_bytes(self.sketch.to_bytes())
            if _same(saved, after):
                return
            if not _same(saved, before):
                assert resume, "the interrupt left the sketch neither as before nor as after"
                call = resume
        with only_warnings(*causes):
            call(self.sketch)

    def refuse(self, call, cause):
        before = self.sketch.to_bytes()
        with refusal(cause):
            call(self.sketch)
        assert self.sketch.to_bytes() == before, "a call that failed changed the sketch"

    def add(self, other):
        """Merge another sketch in, in any way."""
        unchanged = other.copy()
        way = self.chance.choice(["merge", "merge", "into", "+", "sum"])
        self.note("  by", way)
        with only_warnings():
            if way == "merge":
                self.change(lambda sketch: sketch.merge(other))
            elif way == "into":
                self.sketch = other.copy().merge(self.sketch)
            else:
                self.sketch = self.sketch + other if way == "+" else sum([other, self.sketch])
        assert other == unchanged

    @step
    def travel(self):
        old, path = self.sketch, self.folder / "saved.sketch"
        position = {"offset": self.chance.getrandbits(64)}
        old.save(path, position=position)
        ways = [old.copy, lambda: ss.load(path), lambda: pickle.loads(pickle.dumps(old))]
        self.sketch = self.chance.choice(ways)()
        assert _same(self.sketch, old)
        assert self.sketch.position == position


def _same(one, other):
    return one == other and getattr(one, "offsets", None) == getattr(other, "offsets", None)
