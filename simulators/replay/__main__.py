"""Replay seeded workloads under faults, and judge every query by an exact model."""

import sys
import traceback
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from simulators.accuracy import spread
from simulators.replay.cluster import FALLING_CUT, Cluster
from simulators.replay.model import Verdict
from simulators.replay.row_cluster import RowCluster
from simulators.replay.run import Result, command, run
from simulators.replay.workloads import ROW_WORKLOADS, SIZE, WORKLOADS
from simulators.report import parser, show

WITHIN = 1.03
SHARE = 0.99


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--runs", type=int, help="how many seeds to run (default: 1,000)")
    flags.add_argument("--seed", type=int, help="the first seed; without --runs, the only one")
    sketch = flags.add_mutually_exclusive_group()
    sketch.add_argument("--buckets", type=int, help="smaller or larger sketches, and data to match")
    sketch.add_argument(
        "--row-sketch",
        type=int,
        nargs="?",
        const=SIZE,
        dest="size",
        help=f"a RowSketch of this size (default: {SIZE:,}), and data to match",
    )
    flags.add_argument("--exact-rows", action="store_true", help="a linear sketch that has some")
    args = flags.parse_args()
    first = args.seed or 0
    runs = args.runs or (1 if args.seed is not None else 6 if args.quick else 1000)
    results, failures = [], 0
    for seed in range(first, first + runs):
        try:
            result = run(seed, args.buckets, args.size, args.exact_rows)
        except KeyboardInterrupt:
            print(f"stopped before seed {seed}")
            break
        except Exception:
            failures += 1
            traceback.print_exc()
            continue
        results.append(result)
        if (worst := _ratios([result]).max(initial=1)) > WITHIN:
            repeat = command(seed, args.buckets, args.size, args.exact_rows)
            print(f"cost ratio {worst:.3f} on {result.scenario}: {repeat}", flush=True)
    if args.size:
        _report("replay-rows", results, ROW_WORKLOADS, RowCluster.FAULTS)
        _report_warned(results)
    elif args.exact_rows:
        _report("replay-exact", results, WORKLOADS, (*Cluster.FAULTS, FALLING_CUT))
    else:
        _report("replay", results, WORKLOADS, Cluster.FAULTS)
    if failures:
        sys.exit(f"{failures} of {failures + len(results)} runs failed")
    ratios = _ratios(results)
    if np.count_nonzero(ratios > WITHIN) > np.ceil((1 - SHARE) * len(ratios)):
        sys.exit(f"fewer than {SHARE:.0%} of the fits are within {WITHIN} of the optimum")


def _verdicts(results: list[Result], warned: bool = False) -> list[Verdict]:
    return [each for result in results for each in result.verdicts if each.warned == warned]


def _ratios(results: list[Result], warned: bool = False) -> Any:
    return np.array([verdict.ratio for verdict in _verdicts(results, warned)])


def _report_warned(results: list[Result]) -> None:
    if len(ratios := _ratios(results, warned=True)):
        row = [len(ratios), f"{np.mean(ratios <= WITHIN):.0%}", *spread(ratios)]
        show("replay-rows-warned", ["fits", "within 3%", "median ratio", "worst"], [row])


def _report(
    table: str, results: list[Result], workloads: Iterable[str], faults: Iterable[str]
) -> None:
    groups = {name: [each for each in results if each.workload == name] for name in workloads}
    header = ["workload", "runs", "fits", "not exact", "within 3%"]
    header += ["not exact: within 3%", "median ratio", "99th percentile", "worst"]
    rows = [_row(name, group) for name, group in (groups | {"all": results}).items() if group]
    show(table, header, rows)
    times = sum((result.faults for result in results), Counter[str]())
    struck = [
        [name, f"{times[name]:,}", f"{sum(result.faults[name] > 0 for result in results):,}"]
        for name in faults
    ]
    show(f"{table}-faults", ["fault", "times", "runs"], struck)


def _row(name: str, results: list[Result]) -> list[Any]:
    verdicts, ratios = _verdicts(results), _ratios(results)
    sampled = ratios[[not verdict.exact for verdict in verdicts]]
    row = [name, f"{len(results):,}", f"{len(ratios):,}", f"{len(sampled) / len(ratios):.0%}"]
    row.append(f"{np.mean(ratios <= WITHIN):.2%}")
    if not len(sampled):
        return row + ["-"] * 4
    points = np.quantile(sampled, [0.5, 0.99, 1])
    return [*row, f"{np.mean(sampled <= WITHIN):.2%}", *(f"{ratio:.4f}" for ratio in points)]


if __name__ == "__main__":
    main()
