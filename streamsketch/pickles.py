"""How every public object pickles: by one function, a name, and a record that has a version.

A record holds plain data, arrays and other public objects, and no inner class. So a pickle names
nothing of this package but `blank`, which must never move. docs/formats/pickles.md has the rules.
"""

import dataclasses
import pickle
from functools import cached_property
from typing import Any

from streamsketch import moved

VERSION = 1
_VERSION_KEY = "streamsketch_record"

Record = dict[str, Any]


def blank(kind: str | type, *arguments: Any) -> Any:
    """Return an object that has no state yet, of a public class's name or of a user's subclass."""
    if isinstance(kind, str) and kind not in moved.HOMES:
        raise pickle.UnpicklingError(f"this release of streamsketch has no {kind}; a newer one may")
    cls: Any = moved.find(kind) if isinstance(kind, str) else kind
    return cls.__new__(cls, *arguments)


class Recorded:
    """A class that pickles as a record. By default that is its attributes, as suits a dataclass."""

    def _record(self) -> Record:
        kind = type(self)
        caches = {n for n in vars(self) if isinstance(getattr(kind, n, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in caches}

    def _take_record(self, record: Record) -> None:
        """Become the object that gave `record`. A field that it lacks has its default."""
        fields = getattr(self, "__dataclass_fields__", {}).values()
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        vars(self).update(defaults | record)

    def _take_old_state(self, state: Any) -> None:
        """Become the object whose state a release up to 0.2.0 has pickled."""
        self._take_record(state)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        kind = type(self)
        is_ours = kind.__name__ in moved.HOMES and moved.find(kind.__name__) is kind
        arguments = self.__getnewargs__() if hasattr(self, "__getnewargs__") else ()
        return blank, (kind.__name__ if is_ours else kind, *arguments), self.__getstate__()

    def __getstate__(self) -> Record:
        return {_VERSION_KEY: VERSION} | self._record()

    def __setstate__(self, state: Any) -> None:
        if not (isinstance(state, dict) and _VERSION_KEY in state):
            self._take_old_state(state)
            return
        record = dict(state)
        if (version := record.pop(_VERSION_KEY)) > VERSION:
            raise pickle.UnpicklingError(
                f"this {type(self).__name__} was pickled in version {version} of its record, "
                f"newer than the version {VERSION} that this release reads; upgrade streamsketch"
            )
        self._take_record(record)
