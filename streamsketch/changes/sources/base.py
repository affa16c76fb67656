"""What `follow` needs of a source."""

import importlib
import re
import urllib.parse
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from streamsketch.changes.batch import Target
from streamsketch.changes.follower import Follower
from streamsketch.errors import SketchError

FOLLOWED = "follow"  # the key and the format of a source's own record among a sketch's offsets
_SECRET = re.compile(r"pass|secret|token|key|credential|jaas", re.IGNORECASE)


class Unreachable(SketchError):
    """The source may well answer later."""


@dataclass(frozen=True)
class Request:
    """The arguments of `follow` that concern its source."""

    address: str
    format: str | None
    table: str | None
    update_fields: tuple[str, str, str] | None
    config: Mapping[str, Any]
    restart: bool
    skips_bad: bool

    @property
    def name(self) -> str:
        """The address without its user, password and options."""
        scheme, mark, rest = self.address.partition("://")
        rest = re.sub(r"(?<=[?&])(\w+)=[^&]*", lambda m: "" if _SECRET.search(m[1]) else m[0], rest)
        return scheme + mark + rest.rpartition("@")[2].partition("?")[0]

    def hidden(self, text: Any) -> str:
        """A client's words on one line, without any password."""
        secrets = [str(value) for name, value in self.config.items() if _SECRET.search(name)]
        secrets += [v for n, v in re.findall(r"(\w+)=([^&]*)", self.address) if _SECRET.search(n)]
        password = self.address.partition("://")[2].rpartition("@")[0].partition(":")[2]
        # A client takes a password apart at any mark that has not been escaped.
        secrets += [password, *re.split(r"[@/?:#&=,]", password)]
        secrets += [*map(urllib.parse.unquote, secrets)]
        found = " ".join(str(text).split())
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            found = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", "***", found)
        return found


class Source(ABC):
    """One connection. After any error it is closed, and a new one goes on from the saved sketch.

    Attributes:
        facts: its record in the sketch, as plain JSON data. It is empty at the first connection.
        is_midway: whether the sketch has a part of a snapshot, and so must not be saved.
        is_urgent: whether the server waits to hear that its position is saved.
    """

    key = FOLLOWED
    follower: Follower
    is_midway = is_urgent = False

    def __init__(self, request: Request, facts: Mapping[str, Any]) -> None:
        self.request, self.facts = request, dict(facts)

    @abstractmethod
    def connect(self) -> None:
        """Check that the source can be followed, and change nothing there."""

    @abstractmethod
    def primary_key(self) -> tuple[str, ...]:
        """The ids of the default sketch."""

    @abstractmethod
    def preview(self, target: Target, most: int | None) -> None:
        """Put about so many of the present rows into a sketch that will not follow the source."""

    @abstractmethod
    def start(self, target: Target, is_empty: Callable[[], bool], save: Callable[[], None]) -> None:
        """Set `follower`, take any snapshot, and begin to read after the target's position."""

    @abstractmethod
    def poll(self) -> bool:
        """Read for a moment. Return whether all has come that was there at the start."""

    def prepare(self) -> None:  # noqa: B027
        """Check that nothing has been missed, before a save."""

    def acknowledge(self) -> None:  # noqa: B027
        """The sketch has been saved as it stands."""

    @abstractmethod
    def lag(self) -> str:
        """How far the sketch is behind, such as "12 messages"."""

    def release(self) -> str:
        """Drop what the source keeps for this sketch, and say what that was."""
        return "nothing"

    def close(self) -> None:  # noqa: B027
        """It never raises."""

    def note(self, **facts: Any) -> None:
        """Change its record, in one step with the transactions that have ended."""
        self.facts = self.facts | facts
        self.follower.journal.ends.append((self.follower.journal.whole, self, self.facts))

    def record(self, facts: dict[str, Any]) -> dict[str, Any]:
        found = {"format": FOLLOWED, "table": "", "at": [], "source": self.request.name}
        return facts | found


def client(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        cause = f"this source needs {module}: pip install 'streamsketch[{extra}]'"
        raise SketchError(cause) from None
