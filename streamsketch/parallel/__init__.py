"""Building one sketch on many processes or machines."""

from streamsketch.parallel.building import build

__all__ = ["build"]
