"""Fits as text and as JSON."""

import math
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from streamsketch.cli.losses import loss_text
from streamsketch.cli.messages import print_json
from streamsketch.errors import SketchError
from streamsketch.models import Fit


def show(fits: list[Fit], args: Namespace, advice: str | None, **more: Any) -> None:
    """Print fits, and plot them if asked. `advice` is for the reader of one that is not exact."""
    if args.json:
        records = [as_record(fit) | more for fit in fits]
        print_json(records if len(records) > 1 else records[0])
    else:
        print("\n\n".join(fit.summary() for fit in fits))
        if advice and not all(fit.exact for fit in fits):
            print(advice)
    if args.plot:
        from streamsketch.cli.plots import save_plot

        save_plot(fits, args.plot)


def as_record(fit: Fit) -> dict[str, Any]:
    """Strict JSON data: a number that is unknown or infinite is null."""

    def by_name(values: Iterable[float]) -> dict[str, float | None]:
        return dict(zip(fit.features, map(_finite, values), strict=True))

    record = {
        "target": fit.target,
        "loss": loss_text(fit.loss),
        "quantile": getattr(fit.loss, "tau", None),
        "coef": by_name(fit.coef),
        "intercept": _finite(fit.intercept),
        "cost": _finite(fit.cost),
        "exact": fit.exact,
        "converged": fit.converged,
        "rows": _finite(float(f"{fit.rows:.12g}")),
        "passes": fit.passes,
        "baselines": fit.baselines,
        "flagged": fit.flagged,
    }
    try:
        intervals = [[_finite(end) for end in ends] for ends in fit.conf_int()]
        return record | {
            "stderr": by_name(fit.stderr),
            "intercept_stderr": _finite(fit.intercept_stderr),
            "sketch_error": by_name(fit.sketch_error),
            "conf_int": dict(zip(fit.features, intervals, strict=True)),
        }
    except SketchError:  # this loss has no error bars
        return record | dict.fromkeys(["stderr", "intercept_stderr", "sketch_error", "conf_int"])


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None
