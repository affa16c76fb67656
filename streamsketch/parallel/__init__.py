"""Running jobs on many processes or machines.

`runner` maps a job over a source's pieces and merges the results. Its back ends are `on_workers`,
`on_dask` and `on_spark`. `sharing` has the jobs that fill a sketch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["build", "from_dask"]

if TYPE_CHECKING:
    from streamsketch.parallel.building import build
    from streamsketch.parallel.dask_collections import from_dask
else:  # every fit imports the runner, and few need more

    def __getattr__(name: str) -> Any:
        homes = {"build": "building", "from_dask": "dask_collections"}
        if name not in homes:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{homes[name]}"), name)
