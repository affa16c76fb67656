"""Building one sketch on many processes or machines."""

from streamsketch.parallel.building import build
from streamsketch.parallel.cluster import from_dask

__all__ = ["build", "from_dask"]
