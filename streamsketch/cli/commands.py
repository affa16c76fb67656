"""The commands and their options. Nothing heavy is imported here, so that ``--help`` is instant."""

import argparse
from typing import Any, NoReturn

from streamsketch import __version__
from streamsketch.cli import values
from streamsketch.cli.conditions import condition
from streamsketch.loss_names import loss_help
from streamsketch.terminal import printable

_FILES = (
    "CSV, TSV, Parquet or JSON Lines, compressed or not, or a folder of them; - is standard input"
)
_NAMES: dict[str, Any] = {"type": values.names, "action": "extend", "metavar": "A,B"}
_AS_IN_BUILD = "as in build; one pass then goes into a linear sketch"
STREAMS = "debezium", "wal2json", "delta", "diff"
_EXAMPLES = {
    "demo": ["demo"],
    "fit": [
        "fit sales.csv --target price --features area,city",
        "fit 2024/*.csv.gz --target delay --quantile 0.1,0.5,0.9 --plot delay.png",
        "fit daily.csv --target sales --numeric day --exclude order --baselines city=Oslo",
        "fit homes.csv --formula 'log(price) ~ bs(area, df=4) + city' --lasso 2",
        "fit panel.csv --target wage --cluster firm --weights w --weight-type sampling",
        "fit big.parquet --target y --loss huber --exact --json > fit.json",
    ],
    "build": [
        "build jan.csv -o jan.sketch --features area,city --target price --memory 64MB",
        "build events/ -o users.sketch --update-fields user,metric,amount --exact-rows 100000",
        "build feb.csv -o feb.sketch --like jan.sketch",
        "build orders.csv -o orders.sketch --id order --keep-rows 250000 --jobs 8",
        "build a.csv -o a.sketch --id order --keep-rows 250000 --focus --target y --quantile 0.9",
    ],
    "update": [
        "update sales.sketch --insert new.csv --delete returned.csv",
        "update orders.sketch --updates corrections.csv",
        "update orders.sketch --insert today.csv --drop 'day < 2026-01-01'",
        "update orders.sketch --changes debezium.jsonl --table orders",
    ],
    "follow": [
        "follow rides.sketch postgresql://host/shop --table rides",
        "follow users.sketch kafka://broker:9092/events --update-fields user,metric,amount",
        "follow rides.sketch path/to/a/delta/table --id id --once",
    ],
    "merge": ["merge jan.sketch feb.sketch mar.sketch -o spring.sketch"],
    "subtract": ["subtract spring.sketch jan.sketch -o recent.sketch"],
    "solve": [
        "solve sales.sketch --target price --features area,city --quantile 0.9",
        "solve orders.sketch --target price --features area --where 'area > 50' --by city",
    ],
    "info": ["info sales.sketch"],
    "predict": ["predict fit.json new.csv --id order > predictions.csv"],
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}\nSee '{self.prog} --help'.\n")


class _Step(argparse.Action):
    """Extends its list, and notes in `steps` the order of all such options."""

    def __call__(self, parser: Any, args: Any, given: Any, flag: Any = None) -> None:
        setattr(args, self.dest, [*getattr(args, self.dest), *given])
        args.steps = [*args.steps, (self.dest, given)]


def make_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "allow_abbrev": False,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = _Parser(
        prog="streamsketch",
        description="Robust regression on tables that are too large for memory, or keep changing.",
        epilog=_examples(["demo", _EXAMPLES["fit"][0], "fit --help"]),
        **style,
    )
    parser.add_argument("--version", action="version", version=f"streamsketch {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, home: str, purpose: str, usage: str, more: str = "") -> Any:
        sub = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            usage=f"%(prog)s {usage} [options]".replace("  ", " "),
            epilog=f"{more}\n\n{_examples(_EXAMPLES[name])}".strip(),
            **style,
        )
        sub.set_defaults(home=home, parser=sub)
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    sub = command("demo", "demo", "see it work, on a made-up stream with outliers", "")
    sub.add_argument("--seed", type=values.whole(0, 2**64 - 1), default=0, help="another stream")

    sub = command("fit", "fits", "fit a regression to files", "FILE... --target COL", loss_help())
    sub.add_argument("files", nargs="+", metavar="FILE", help=_FILES)
    group = _model(sub, "the column to predict", "all other numeric columns", required=True)
    group.add_argument("--exact", action="store_true", help="find the optimum, in a few passes")
    group.add_argument("--id", metavar="COL", help="the rows' keys, which are no feature")
    _weights(group)
    _settings(sub, "250,000 rows", is_stored=False)
    _workers(sub).add_argument(
        "--threads", type=values.whole(1, 256), metavar="N", help="for --exact (default: the cores)"
    )
    _reading(sub)

    sub = command("build", "sketches", "summarise files in a sketch", "FILE... -o SKETCH")
    sub.add_argument("files", nargs="+", metavar="FILE", help=_FILES)
    _output(sub)
    _description(sub, "the files are events, and these are their columns for")
    _workers(sub).add_argument(
        "--checkpoint-every",
        type=values.seconds,
        default=30.0,
        metavar="SECONDS",
        help="how often to save progress, from which the same command resumes (default: 30)",
    )
    _reading(sub)

    sub = command("update", "sketches", "change a sketch, wholly or not at all", "SKETCH")
    sub.add_argument("sketch", metavar="SKETCH", help="the sketch to change")
    for flag, meaning in {
        "--insert": "rows to add; with --keep-rows, each replaces the one with its id",
        "--delete": "rows to take back, as they now stand; with --keep-rows, ids are enough",
        "--updates": "a log of changes to cells, with the columns row,column,delta",
    }.items():
        sub.add_argument(flag, nargs="+", action=_Step, default=[], metavar="FILE", help=meaning)
    meaning = "with --keep-rows, remove the rows that meet a condition"
    sub.add_argument(
        "--drop", type=condition, action=_Step, default=[], metavar="CONDITION", help=meaning
    )
    sub.set_defaults(steps=[])
    _update_fields(sub, "the columns of --updates for")
    meaning = "first give up the focus, so that ids are enough to delete and --drop works"
    sub.add_argument("--unfocus", action="store_true", help=meaning)
    sub.add_argument("--id", metavar="COL", help="the rows' keys (default: as in build)")
    _weights(sub)
    _force(sub)
    add = sub.add_argument_group("change streams").add_argument
    meaning = "Debezium, wal2json, a Delta feed or signed counts; a pipe is followed until it ends"
    add("--changes", nargs="+", action="extend", metavar="FILE", help=meaning)
    add("--table", metavar="NAME", help="the one to follow, if the stream has several")
    add("--restart", action="store_true", help="accept a new log whose positions are lower")
    meaning = "how often to save, at the end of a transaction (default: 3)"
    add("--save-every", type=values.seconds, default=3.0, metavar="SECONDS", help=meaning)
    _workers(sub)
    _reading(sub, STREAMS)

    purpose = "keep a sketch current with Postgres, Kafka or Delta"
    more = "A new file is a RowSketch on the primary key, or with --memory a linear sketch."
    sub = command("follow", "follow", purpose, "SKETCH SOURCE", more)
    add = sub.add_argument
    add("sketch", metavar="SKETCH", help="the sketch, which is made if there is none")
    meaning = "postgresql://HOST/DATABASE, kafka://HOST:PORT/TOPIC, or a Delta table"
    add("source", metavar="SOURCE", help=meaning)
    add("--table", metavar="NAME", help="the one to follow, if the source has several")
    add("--format", metavar="NAME", help="of a topic: debezium, updates or rows")
    add("--once", action="store_true", help="catch up, and then end")
    meaning = "how often to save (default: 3)"
    add("--save-every", type=values.seconds, default=3.0, metavar="SECONDS", help=meaning)
    meaning = "a setting of the client, as for TLS or SASL, or a file of such lines"
    add("--config", action="append", default=[], metavar="NAME=VALUE", help=meaning)
    add("--skip-bad", action="store_true", help="count bad messages and go on")
    add("--restart", action="store_true", help="accept a new log in a topic, as after a failover")
    add("--stop", action="store_true", help="drop the slot and the publication in Postgres")
    _description(sub, "the fields of a topic's updates for")

    sub = command("merge", "sketches", "add sketches up", "SKETCH... -o SKETCH")
    sub.add_argument("sketches", nargs="+", metavar="SKETCH", help="sketches of the parts")
    _output(sub)

    sub = command("subtract", "sketches", "take one sketch's data out of another", "A B -o SKETCH")
    sub.add_argument("whole", metavar="A", help="the sketch of the whole")
    sub.add_argument("part", metavar="B", help="the sketch of the part to take out")
    _output(sub)
    _force(sub)

    sub = command("solve", "solve", "fit a regression to a sketch", "SKETCH", loss_help())
    sub.add_argument("sketch", metavar="SKETCH", help="a file from build, merge or subtract")
    target = "the column to predict (default: the focus's, or else the last)"
    _model(sub, target, "all other columns", required=False).add_argument(
        "--no-strict",
        dest="strict",
        action="store_false",
        help="leave out rows that were deleted but never inserted",
    )

    add = sub.add_argument_group(
        "best with a sketch built with --keep-rows or --exact-rows"
    ).add_argument
    meaning = "fit only the rows that meet it"
    add("--where", type=condition, action="append", metavar="CONDITION", help=meaning)
    add("--by", help="a fit for each value of these columns", **_NAMES)
    _kinds(add)

    sub = command("info", "facts", "describe a sketch", "SKETCH")
    sub.add_argument("sketch", metavar="SKETCH", help="a file from build, merge or subtract")

    sub = command("predict", "predict", "apply a fit to a table, and print CSV", "FIT FILE...")
    sub.add_argument("fit", metavar="FIT", help="what fit --json or solve --json printed")
    sub.add_argument("files", nargs="+", metavar="FILE", help=_FILES)
    sub.add_argument("--id", metavar="COL", help="a column of keys to print beside the predictions")
    meaning = "give a level of an absorbed column that was not fitted the median effect"
    sub.add_argument("--unseen", choices=("typical",), help=meaning)
    meaning = "for a tukey fit of rows with the target, also print how much each counts"
    sub.add_argument("--robustness-weights", action="store_true", help=meaning)
    sub.add_argument("--formula", help="the fit's own, which is never run from its file")
    _reading(sub)
    return parser


def _examples(lines: list[str]) -> str:
    return "\n".join(["examples:", *(f"  streamsketch {line}" for line in lines)])


def _description(sub: Any, events: str) -> None:
    """The options that say what sketch to make."""
    group = sub.add_argument_group("columns")
    group.add_argument("--features", help="the columns to keep (default: all numeric)", **_NAMES)
    group.add_argument("--exclude", help="columns to leave out", **_NAMES)
    group.add_argument("--target", metavar="COL", help="a column to keep last, as solve's default")
    group.add_argument("--id", metavar="COL", help="the rows' keys, so that cells can be corrected")
    _weights(group)
    group.add_argument("--like", metavar="SKETCH", help="copy its columns and settings, to merge")
    _update_fields(group, events)
    group = _settings(sub, "1.6 MB a column", is_stored=True)
    group.add_argument(
        "--exact-rows",
        type=lambda text: text if text == "auto" else values.whole(0, 2**28)(text),
        metavar="N",
        help="hold up to N rows exactly, and then a sample; auto fills --memory (recommended)",
    )
    group.add_argument(
        "--keep-rows",
        type=values.whole(1, 2**28),
        metavar="N",
        help="keep whole rows with all their columns: every one up to N, and then a sample",
    )
    group = sub.add_argument_group("focus, with --keep-rows")
    meaning = "first fit the rows, and keep that l1 or quantile fit exact as rows change"
    group.add_argument("--focus", action="store_const", const=True, help=meaning)
    _losses(group.add_argument, "l1, or quantile:TAU")


def _output(parser: Any) -> None:
    parser.add_argument(
        "-o", "--output", required=True, type=values.output, metavar="SKETCH", help="where to save"
    )


def _update_fields(parser: Any, lead: str) -> None:
    meaning = f"{lead} the row, the column and the amount"
    parser.add_argument("--update-fields", type=values.names, metavar="I,J,DELTA", help=meaning)


def _force(parser: Any) -> None:
    meaning = "store a change even if it leaves the sketch unsolvable"
    parser.add_argument("--force", action="store_true", help=meaning)


def _weights(group: Any) -> None:
    group.add_argument("--weights", metavar="COL", help="a row of weight k counts as k rows")


def _model(parser: Any, target: str, features: str, required: bool) -> Any:
    group = parser.add_argument_group("model")
    add = group.add_argument
    either = group.add_mutually_exclusive_group(required=required).add_argument
    either("--target", metavar="COL", help=target)
    meaning = "in place of --target and --features, as in 'log(y) ~ bs(x, df=4) + city'; it is code"
    either("--formula", help=meaning)
    add("--features", help=f"text columns become indicators (default: {features})", **_NAMES)
    add("--exclude", help="columns that are no features", **_NAMES)
    _losses(add, "one of those below")
    penalty = group.add_mutually_exclusive_group().add_argument
    strength: dict[str, Any] = {"type": values.strength, "metavar": "A"}
    penalty("--lasso", help="add A times the sum of |coef| to an l1 or quantile loss", **strength)
    penalty("--ridge", help="add A times the sum of coef^2 to a smooth loss", **strength)
    add("--cluster", metavar="COL", help="errors that allow for dependence within its values")
    meaning = "columns whose levels each get an effect, which is saved but not shown"
    add("--absorb", help=meaning, **_NAMES)
    add("--errors", choices=("sandwich", "bootstrap"), help="how to find them (default: sandwich)")
    add(
        "--draws", type=values.whole(10, 10**6), metavar="N", help="of the bootstrap (default: 200)"
    )
    add("--plot", type=values.picture, metavar="OUT.png", help="draw coefficients and residuals")
    return group


def _losses(add: Any, choices: str) -> None:
    """The options of a model other than its columns, which `build` takes for a focus."""
    meaning = "the levels that get no coefficient (default: each column's first)"
    add("--baselines", help=meaning, **_NAMES | {"metavar": "COL=LEVEL,..."})
    add("--loss", action="append", default=[], help=f"{choices}; repeat for several fits")
    add(
        "--quantile",
        type=values.quantiles,
        action="extend",
        default=[],
        metavar="Q",
        help="fit a quantile, such as 0.9, or several, such as 0.1,0.5,0.9",
    )
    add("--no-intercept", dest="intercept", action="store_false", help="fit no constant term")
    add(
        "--weight-type",
        choices=("frequency", "sampling"),
        help="whether a weight is a number of rows (the default), or only a row's importance",
    )


def _settings(parser: Any, usual_memory: str, is_stored: bool) -> Any:
    group = parser.add_argument_group("sketch")
    add = group.add_argument
    add(
        "--memory",
        type=values.size,
        metavar="SIZE",
        help=f"such as 64MB; more is more accurate (default: {usual_memory})",
    )
    add("--seed", type=values.whole(0, 2**64 - 1), metavar="N", help="of the hashing (default: 0)")
    add(
        "--resolution",
        type=values.number(1e-100, 1e100, "a step from 1e-100 to 1e100, such as 0.01"),
        metavar="STEP",
        help="values are rounded to its multiples (default: 2^-56, for values up to 1e21)"
        if is_stored
        else _AS_IN_BUILD,
    )
    add(
        "--expected-rows",
        type=values.whole(1, 2**52),
        metavar="N",
        help="tune the sketch for about this many rows" if is_stored else _AS_IN_BUILD,
    )
    return group


def _workers(parser: Any) -> Any:
    group = parser.add_argument_group("long jobs")
    add = group.add_mutually_exclusive_group().add_argument
    add("-j", "--jobs", type=values.whole(1, 4096), default=1, metavar="N", help="use N processes")
    add("--scheduler", metavar="ADDRESS", help="use a Dask cluster whose workers see the files")
    return group


def _kinds(add: Any) -> None:
    add("--categorical", help="columns of numbers that stand for categories", **_NAMES)
    add("--numeric", help="columns to read as numbers; dates become days", **_NAMES)


def _reading(parser: Any, streams: tuple[str, ...] = ()) -> None:
    add = parser.add_argument_group("input, where a file leaves doubt").add_argument
    _kinds(add)
    add("--dropna", action="store_true", help="skip rows with a missing value, as is the default")
    add("--trim", action="store_true", help="trim text in Parquet, and take NA there as missing")
    add("--missing", action="append", metavar="WORD", help="another spelling of a missing value")
    add("--format", choices=("csv", "tsv", "jsonl", "parquet", *streams), help="the kind of file")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--delimiter", metavar="MARK", help="between fields, such as ';' or tab")
    add(
        "--quoting",
        choices=("double", "backslash", "none"),
        help="how quoted values escape a quotation mark, or none if values are never quoted",
    )
    add("--decimal", metavar="MARK", help="the decimal mark: '.' or ','")
    add("--thousands", metavar="MARK", help="the mark between groups of digits")
    add("--date-order", choices=("dmy", "mdy"), help="of the day and the month in 3/4/2025")
    add("--header-line", type=values.whole(0, 10**6), metavar="N", help="0 if there is no header")
