"""Fits as text and as JSON."""

from argparse import Namespace

from streamsketch.cli.messages import print_json
from streamsketch.models import Fit
from streamsketch.models.records import as_record


def show(fits: list[Fit], args: Namespace, advice: str | None) -> None:
    """Print fits, and plot them if asked. `advice` is for the reader of one that is not exact."""
    if args.json:
        records = [as_record(fit) for fit in fits]
        print_json(records if len(records) > 1 else records[0])
    else:
        print("\n\n".join(fit.summary() for fit in fits))
        if advice and not all(fit.exact for fit in fits):
            print(advice)
    if args.plot:
        from streamsketch.cli.plots import save_plot

        save_plot(fits, args.plot)
