"""Drawn histories of a table, judged by a dict of rows and by HiGHS (docs/studies/histories.md)."""

import sys
import time
import traceback
from collections import Counter

from simulators.report import parser, publish
from streamsketch.kernels import interpreter
from tests.histories import machine


def show(seed: int) -> None:
    """Print the account of one history, cut down to the steps that make it fail."""
    kind, steps = machine.draw(seed)
    if machine.failure(kind, steps):
        traceback.print_exception(machine.failure(kind, machine.shorten(kind, steps)))
    else:
        print(f"history {seed} is right")


def main() -> int:
    flags = parser(__doc__)
    flags.add_argument("--first", type=int, default=0, help="the first seed")
    flags.add_argument("--count", type=int, default=5000, help="how many histories")
    flags.add_argument("--show", type=int, nargs="+", metavar="SEED", help="explain these")
    arguments = flags.parse_args()
    interpreter.STEPS = 0  # small tables would otherwise never reach the compiled kernels
    if arguments.show:
        for seed in arguments.show:
            show(seed)
        return 0
    drawn: Counter[str] = Counter()
    failed: Counter[str] = Counter()
    count, start = 20 if arguments.quick else arguments.count, time.process_time()
    for seed in range(arguments.first, arguments.first + count):
        kind, steps = machine.draw(seed)
        drawn[kind.__name__] += 1
        if error := machine.failure(kind, steps):
            failed[kind.__name__] += 1
            print(seed, error.__notes__[-1], repr(error)[:200], flush=True)
    rows = [(name, f"{drawn[name]:,}", failed[name]) for name in sorted(drawn)]
    publish("histories", ["kind", "histories", "failed"], rows)
    print(f"\n{(time.process_time() - start) / count * 1000:.0f} ms of CPU for each")
    return int(any(failed.values()))


if __name__ == "__main__":
    sys.exit(main())
