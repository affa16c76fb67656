"""How large a model or a sketch may be. Each limit is checked before anything is allocated."""

from streamsketch.errors import SketchValueError

MAX_COEFFICIENTS = 2**14  # a fit holds several square matrices of this size, of 2 GB each
MAX_TERMS = 2**12  # of a formula, and columns of one of its splines
MAX_STATE_BYTES = 2**35  # of a linear sketch
MAX_CELLS = 2**32  # that a `RowSketch` holds


def check_coefficients(count: int) -> None:
    if count > MAX_COEFFICIENTS:
        cause = f"a model can have {MAX_COEFFICIENTS:,} coefficients, and this has {count:,}"
        raise SketchValueError(cause, advice="choose fewer {features}")


def check_state(nbytes: int) -> None:
    if nbytes > MAX_STATE_BYTES:
        sizes = f"{MAX_STATE_BYTES / 1e9:.0f} GB, and this one would take {nbytes / 1e9:,.0f} GB"
        advice = "give it fewer columns, or fewer {buckets}"
        raise SketchValueError(f"a linear sketch can take {sizes}", advice=advice)


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        cause = f"a sketch can hold {MAX_CELLS:,} cells, and not {rows:,} rows of {columns:,}"
        raise SketchValueError(cause, advice="lower its {size}, or choose its {columns}")
