"""The picture of one fit or several: coefficients with their intervals, and residuals."""

import io
import math
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from streamsketch.data.atomic import write_atomically
from streamsketch.errors import SketchError, SketchValueError, warn
from streamsketch.kernels.types import Floats, Ints
from streamsketch.loss_names import loss_text
from streamsketch.models.findings import Findings
from streamsketch.models.solvers.scale import weighted_quantile
from streamsketch.models.summary import critical_value
from streamsketch.terminal import printable

_MOST_ROWS, _MOST_PANELS, _MOST_POINTS = 40, 24, 6000
_INK, _ACCENT, _GREY = "#1f5fa8", "#c8501e", "#777777"
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a name with $ in it is no formula
    "text.usetex": False,
    "svg.fonttype": "none",
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
}


class _Picture(Figure):
    """A figure that a notebook shows, although pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        return _rendered(self, "png")


def drawn(fits: list[Findings], path: str | None) -> Figure:
    """The picture, which is also saved if there is a path."""
    with matplotlib.rc_context(_STYLE):
        figure = _draw(fits)
    if path is not None:
        kind = path.rpartition(".")[2].lower()
        if kind not in figure.canvas.get_supported_filetypes():
            raise SketchValueError(f"{path!r} must end in a kind of picture, such as .png or .pdf")
        write_atomically(path, _rendered(figure, kind))
    return figure


def _rendered(figure: Figure, kind: str) -> bytes:
    picture = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(record=True) as complaints:
        figure.savefig(picture, format=kind, dpi=130)
    if any("Glyph" in str(complaint.message) for complaint in complaints):
        warn("the plot's font lacks some letters of the names; an .svg leaves them to the viewer")
    return picture.getvalue()


def _draw(fits: list[Findings]) -> Figure:
    first = fits[0]
    middle = min(fits, key=lambda fit: abs((fit.loss.quantile or 0.5) - 0.5))
    # A saved fit has no rows, and those of an embedding are mixtures.
    names, has_rows = first.design.terms, middle.assessment.sample is not None
    shown = min(len(names), _MOST_PANELS if len(fits) > 1 else _MOST_ROWS)
    height = 1.8 * math.ceil(shown / 4) + 0.5 if len(fits) > 1 else 0.24 * shown + 1.0
    heights = [height, 3.2] if has_rows else [height]
    figure = _Picture(figsize=(10, sum(heights) + 0.4), layout="constrained")
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)
    top, *bottom = np.ravel(parts)
    what = f"{loss_text(first.loss, 4)}, " if len(fits) == 1 else ""
    how = "exact" if all(fit.exact for fit in fits) else "approximate"
    figure.suptitle(f"Regression of {_label(first.design.target)} ({what}{how})", fontsize=13)
    part = f", the first {shown} of {len(names)}" if shown < len(names) else ""
    bars = " with 95% intervals" * any(not fit.assessment.why_no_errors for fit in fits)
    top.suptitle(f"Coefficients{bars}{part}", fontsize=11)
    if len(fits) > 1:
        _across(top, fits, names[:shown])
    else:
        _forest(top.subplots(), first, names[:shown])
    if has_rows:
        _residuals(bottom[0], middle)
    return figure


def _label(name: str) -> str:
    text = printable(name)
    return text if len(text) <= 32 else f"{text[:20]}…{text[-11:]}"


def _estimates(fit: Findings) -> tuple[Floats, Floats]:
    """Coefficients, after any intercept, and their margins: NaN where there are none."""
    values = fit.values
    try:
        margins = critical_value(0.05, fit.degrees) * fit.errors().stderr
    except SketchError:
        margins = np.full(len(values), np.nan)
    return values, np.where(np.isfinite(margins), margins, np.nan)


def _forest(axes: Any, fit: Findings, names: list[str]) -> None:
    values, margins = (array[: len(names)] for array in _estimates(fit))
    places, flagged = np.arange(len(names)), set(fit.flagged)
    for place, name, value, margin in zip(places, names, values, margins, strict=True):
        color = _ACCENT if name in flagged else _INK
        axes.errorbar(value, place, xerr=margin, fmt="o", color=color, markersize=4, capsize=2)
    axes.axvline(0, color=_GREY, linewidth=0.8)
    axes.set_yticks(places, [_label(name) + " *" * (name in flagged) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(axis="y", alpha=0.25)
    if flagged.intersection(names):
        axes.set_xlabel("* rests on few or only noisy rows, or is redundant", color=_ACCENT)
    # Coefficients are in units of their own, so some are too small to read off a shared axis.
    numbers = axes.secondary_yaxis("right")
    spreads = ["" if np.isnan(margin) else f" ± {margin:.2g}" for margin in margins]
    numbers.set_yticks(places, [f"{v:.4g}{s}" for v, s in zip(values, spreads, strict=True)])
    numbers.tick_params(length=0)
    numbers.spines["right"].set_visible(False)


def _across(figure: Any, fits: list[Findings], names: list[str]) -> None:
    taus = [fit.loss.quantile or math.nan for fit in fits]
    quantiles = not np.isnan(taus).any()
    places = np.array(taus) if quantiles else np.arange(len(fits))
    order = np.argsort(places)
    values, margins = np.array([_estimates(fits[k]) for k in order]).transpose(1, 2, 0)
    flagged = {name for fit in fits for name in fit.flagged}
    for j, name in enumerate(names):
        axes = figure.add_subplot(math.ceil(len(names) / 4), min(len(names), 4), j + 1)
        color = _ACCENT if name in flagged else _INK
        axes.set_title(_label(name) + " (few rows)" * (name in flagged))
        axes.yaxis.set_major_locator(MaxNLocator(4))
        if quantiles:
            low, high = values[j] - margins[j], values[j] + margins[j]
            axes.fill_between(places[order], low, high, color=color, alpha=0.2, linewidth=0)
            axes.plot(places[order], values[j], "o-", color=color, markersize=3)
            axes.set_xlim(0, 1)
        else:
            axes.errorbar(places, values[j], margins[j], fmt="o", color=color, capsize=2)
            labels = [loss_text(fit.loss, 4) for fit in fits]
            axes.set_xticks(places, labels, rotation=25, ha="right")
            axes.set_xlim(-0.5, len(fits) - 0.5)
        if axes.get_ylim()[0] < 0 < axes.get_ylim()[1]:
            axes.axhline(0, color=_GREY, linewidth=0.8)
    if quantiles:
        figure.supxlabel("quantile", fontsize=9)


def _in_proportion(weights: Floats, sampled: bool) -> Ints:
    """Rows to draw. A sample favours some rows, so it is thinned to look like the data."""
    order = np.argsort(np.random.default_rng(0).exponential(size=len(weights)) / weights)
    shares = weights / weights.sum()
    return order[: min(math.ceil(1 / (shares @ shares)) if sampled else len(order), _MOST_POINTS)]


def _residuals(figure: Any, fit: Findings) -> None:
    sample = fit.assessment.sample
    assert sample is not None
    # A noisy row's residual is mostly that of the rows that share its cell.
    clean = np.ones(len(sample.target), bool) if sample.noisy is None else ~sample.noisy
    clean = clean if clean.any() else ~clean
    fitted = (sample.features @ fit.coef + fit.intercept)[clean]
    residuals, weights = sample.target[clean] - fitted, sample.weights[clean]
    spread = float(weighted_quantile(np.abs(residuals), weights, 0.9))
    spread = spread or float(np.abs(residuals).max()) or 1.0
    drawn = _in_proportion(weights, sample.probability is not None)
    figure.suptitle(f"Residuals of the sampled rows ({loss_text(fit.loss, 4)})", fontsize=11)
    cloud, bars = figure.subplots(1, 2, width_ratios=[3, 2])

    size, alpha = (14, 0.7) if len(drawn) < 500 else (5, 0.3)
    cloud.scatter(fitted[drawn], residuals[drawn], size, _INK, alpha=alpha, lw=0, rasterized=True)
    cloud.axhline(0, color=_ACCENT, linewidth=1)
    cloud.set(xlabel=f"fitted {_label(fit.design.target)}", ylabel="residual")
    if np.abs(residuals[drawn]).max() > 20 * spread:
        linear = 10.0 ** math.ceil(math.log10(spread))
        cloud.set_yscale("symlog", linthresh=linear)
        cloud.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        cloud.set_ylabel(f"residual (logarithmic beyond ±{linear:g})")

    low, high = (float(weighted_quantile(residuals, weights, q)) for q in (0.005, 0.995))
    typical = float(weighted_quantile(np.abs(residuals), weights, 0.5)) or spread
    low, high = np.clip([low, high], -12 * typical, 12 * typical)
    low, high = min(low, -typical), max(high, typical)
    shares, count = 100 * weights / weights.sum(), int(np.clip(len(weights) ** 0.5, 8, 60))
    bars.hist(residuals, count, range=(low, high), weights=shares, color=_INK)
    bars.axvline(0, color=_ACCENT, linewidth=1)
    outside = shares[(residuals < low) | (residuals > high)].sum()
    beyond = f" ({outside:.2g}% lie further out)" if outside else ""
    bars.set(xlabel=f"residual{beyond}", ylabel="% of rows")
