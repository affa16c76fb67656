"""Change streams: what a database says of each row that comes, changes or goes."""

from streamsketch.changes.stream import Changes, read_changes

__all__ = ["Changes", "read_changes"]
