"""Replay seeded workloads under faults, and judge every query by an exact model."""

import sys
import traceback
from collections import Counter
from typing import Any

import numpy as np

from simulators.replay.cluster import FAULTS
from simulators.replay.run import Result, command, run
from simulators.replay.workloads import WORKLOADS
from simulators.report import parser, publish

WITHIN = 1.03
SHARE = 0.99


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--runs", type=int, help="how many seeds to run (default: 1,000)")
    flags.add_argument("--seed", type=int, help="the first seed; without --runs, the only one")
    flags.add_argument("--buckets", type=int, help="smaller or larger sketches, and data to match")
    args = flags.parse_args()
    first = args.seed or 0
    runs = args.runs or (1 if args.seed is not None else 6 if args.quick else 1000)
    results, failures = [], 0
    for seed in range(first, first + runs):
        try:
            result = run(seed, args.buckets)
        except KeyboardInterrupt:
            print(f"stopped before seed {seed}")
            break
        except Exception:
            failures += 1
            traceback.print_exc()
            continue
        results.append(result)
        if (worst := max(verdict.ratio for verdict in result.verdicts)) > WITHIN:
            repeat = command(seed, args.buckets)
            print(f"cost ratio {worst:.3f} on {result.scenario}: {repeat}", flush=True)
    _report(results)
    if failures:
        sys.exit(f"{failures} of {failures + len(results)} runs failed")
    ratios = np.array([verdict.ratio for result in results for verdict in result.verdicts])
    if np.count_nonzero(ratios > WITHIN) > np.ceil((1 - SHARE) * len(ratios)):
        sys.exit(f"fewer than {SHARE:.0%} of the fits are within {WITHIN} of the optimum")


def _report(results: list[Result]) -> None:
    groups = {name: [each for each in results if each.workload == name] for name in WORKLOADS}
    header = ["workload", "runs", "fits", "not exact", "within 3%"]
    header += ["not exact: within 3%", "median ratio", "99th percentile", "worst"]
    rows = [_row(name, group) for name, group in (groups | {"all": results}).items() if group]
    publish("replay", header, rows)
    faults = sum((result.faults for result in results), Counter[str]())
    struck = [
        [name, f"{faults[name]:,}", f"{sum(result.faults[name] > 0 for result in results):,}"]
        for name in FAULTS
    ]
    publish("replay-faults", ["fault", "times", "runs"], struck)


def _row(name: str, results: list[Result]) -> list[Any]:
    verdicts = [verdict for result in results for verdict in result.verdicts]
    ratios = np.array([verdict.ratio for verdict in verdicts])
    sampled = ratios[[not verdict.exact for verdict in verdicts]]
    row = [name, f"{len(results):,}", f"{len(ratios):,}", f"{len(sampled) / len(ratios):.0%}"]
    row.append(f"{np.mean(ratios <= WITHIN):.2%}")
    if not len(sampled):
        return row + ["-"] * 4
    spread = np.quantile(sampled, [0.5, 0.99, 1])
    return [*row, f"{np.mean(sampled <= WITHIN):.2%}", *(f"{ratio:.4f}" for ratio in spread)]


if __name__ == "__main__":
    main()
