"""The command that fits files, and the flags of a model."""

import importlib.util
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from streamsketch.api.fitting import passes_over
from streamsketch.cli.messages import say
from streamsketch.cli.results import show
from streamsketch.cli.sketch_files import check_writable
from streamsketch.cli.sources import (
    chosen_columns,
    executor,
    id_columns,
    open_files,
    reading,
    settings,
    spelled,
)
from streamsketch.data import cores
from streamsketch.data.choosing import Choice, Request
from streamsketch.data.files import Files
from streamsketch.data.schema import Term
from streamsketch.errors import SketchError, SketchValueError
from streamsketch.models import Fit, Lasso, Loss, Penalty, Ridge, routes
from streamsketch.models.estimate import EXACT_LOSSES
from streamsketch.models.spec import ModelSpec
from streamsketch.multipass.plan import Effort, Plan

# A table within both limits is solved from memory.
SMALL_ROWS = 50_000
_SMALL_BYTES = 1 << 25


def fit(args: Namespace) -> None:
    check_plot(args)
    files = open_files(args.files, args)
    spec, choice = _model_of(files, args)
    if spec.absorb:
        from streamsketch.api.absorbing import absorbed_fits

        with reading(files):
            fits = absorbed_fits(choice, spec, Effort(seed=args.seed or 0))
        show(fits, args, None)
        return
    in_passes = args.exact or args.formula is not None  # which has read the files once already
    with cores.using(args.threads), reading(files, passes=in_passes):
        is_small = choice.scan.look_ahead(SMALL_ROWS, _SMALL_BYTES)
        if is_small or in_passes:
            flag = "--exact" if args.exact else "--formula"
            if not is_small and (args.jobs > 1 or args.scheduler is not None):
                say(f"using one process, since {flag} does not share out its passes")
            if not is_small and args.memory is not None:
                say(f"--memory has no effect, since {flag} makes passes and no sketch")
            whole = Effort(
                SMALL_ROWS, None, args.seed or 0, "lewis"
            )  # a sample that has room for all
            effort = whole if is_small else Effort(seed=args.seed or 0)
            fits = Plan(passes_over(choice, spec, SMALL_ROWS), effort).fits()
        else:
            fits = _from_one_pass(choice, spec, args)
    show(fits, args, _advice(spec.losses, in_passes))


def _model_of(files: Files, args: Namespace) -> tuple[ModelSpec, Choice]:
    """The model that the flags of ``fit``, or of a focus, ask for, and its reading of the files."""
    options = {
        name: getattr(args, name, None) for name in ("formula", "cluster", "absorb", "draws")
    }
    spec = ModelSpec.of(
        routes.PASSES,
        args.losses,
        intercept=args.intercept,
        penalty=penalty_of(args) if "lasso" in args else None,
        weight_type=args.weight_type or "frequency",
        errors=getattr(args, "errors", None) or "sandwich",
        dropna=True,
        baselines=baselines_of(files.columns, args),
        **options,
    )
    absorbed = spec.absorbed_in(files)
    args.exclude = [*(args.exclude or ()), *absorbed] or None
    if spec.formula is None:
        replace(spec, features=args.features, targets=(args.target,)).absorbed_in(files)
        choice = chosen_columns(files, args)
        choice.scan.schema = replace(choice.scan.schema, labels=absorbed)
        spec = spec.named_as(files, choice.scan.schema.kinds)
    else:
        ids = id_columns(files, args)
        request = Request(None, None, ids, args.weights, exclude=args.exclude, cluster=args.cluster)
        spec, choice = spec.on(files, request, scope={})
    if spec.cluster is None:
        # Keyed by their ids, rows that share one would replace each other in a large table only.
        choice.scan.schema = replace(choice.scan.schema, ids=())
    return spec, choice


def _advice(losses: Sequence[Loss], in_passes: bool) -> str | None:
    """What to tell the reader of a fit that is not exact."""
    if not all(loss.has_exact_route for loss in losses):
        return f"Estimated from a sample; {EXACT_LOSSES}."
    advice = "Estimated from a sketch; --exact reads the data again and finds the optimum."
    return None if in_passes else advice


def penalty_of(args: Namespace) -> Penalty | None:
    if args.lasso is not None:
        return Lasso(args.lasso)
    return None if args.ridge is None else Ridge(args.ridge)


def _from_one_pass(choice: Choice, spec: ModelSpec, args: Namespace) -> list[Fit]:
    from streamsketch.api import one_pass

    make = _linear_maker(choice, spec, args)
    with executor(args) as workers:
        if make:
            return one_pass.fits_from_linear_sketch(choice, spec, make, args.memory, workers)
        return one_pass.fits_from_one_pass(choice, spec, args.memory, args.seed or 0, workers)


def _linear_maker(choice: Choice, spec: ModelSpec, args: Namespace) -> Any:
    """What makes a linear sketch, if a setting asks for one, and it can serve."""
    from streamsketch.api.sketching import maker

    if args.resolution is None and args.expected_rows is None:
        return None
    make, why = maker(args.memory, settings(args)), None
    if spec.cluster is not None or not spec.are_copies or spec.errors != "sandwich":
        why = "these errors need whole rows"
    elif args.memory is not None:
        try:
            make(choice.scan.schema)
        except SketchValueError:
            why = "--memory is too small for a linear sketch"
    if why:
        say(f"--resolution and --expected-rows have no effect, since {why}")
    return None if why else make


def fits_to_focus_on(files: Files, args: Namespace) -> Fit | list[Fit]:
    """The exact fits that ``build --focus`` starts with."""
    from streamsketch.sketches.rows.focus.plane import check_loss

    for loss in args.losses:
        check_loss(loss)
    if not files.rereadable:
        raise SketchValueError("--focus reads the data more than once, so save the pipe to a file")
    files = open_files(args.files, args)
    spec, choice = _model_of(files, args)
    with cores.using(None), reading(files, passes=True):
        fits = Plan(passes_over(choice, spec, SMALL_ROWS), Effort(seed=args.seed or 0)).fits()
    return fits if len(fits) > 1 else fits[0]


def baselines_of(names: Sequence[str], args: Namespace) -> dict[str, str]:
    terms = [Term.named(text, names) for text in args.baselines or ()]
    if bare := [term.column for term in terms if term.level is None]:
        args.parser.error(f"--baselines takes COLUMN=LEVEL, not {bare[0]!r}")
    return {spelled(names, column): level or "" for column, level in terms}


def check_plot(args: Namespace) -> None:
    if args.plot:
        if not importlib.util.find_spec("matplotlib"):
            raise SketchError("--plot needs matplotlib: pip install matplotlib")
        check_writable(args.plot)
