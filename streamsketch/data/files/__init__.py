"""Tables in files, as a source. `Files` is the way in."""

from streamsketch.data.files.table import Files

__all__ = ["Files"]
