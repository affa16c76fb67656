"""What `exact_rows` gains over a plain linear sketch, and loses to a hash sample."""

import itertools
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

import streamsketch as ss
from simulators import problems, report
from simulators.drawn import draw
from simulators.problems import Problem
from simulators.unseen import covered, optimum

FIRST_SEED = 500_000  # no seed from here on had a part in developing the method
MEMORY = 20_000_000
_ROUNDING = 1e-9  # an excess below this is none


class Outcome(NamedTuple):
    """The excess costs of a peer and of ours, and whose errors reach the optimum."""

    theirs: float
    ours: float
    covered: list[bool]


def loss_of(problem: Problem) -> Any:
    return ss.L1() if problem.tau == 0.5 else ss.Quantile(problem.tau)


def fed(sketch: Any, table: Any, seed: int) -> Any:
    """As entry updates, which carry no count, or for every third seed as whole rows."""
    ids = np.arange(len(table))
    sketch.add_rows(ids, table) if seed % 3 else sketch.insert(table, ids)
    return sketch


def judged(problem: Problem, peer: Any, sketch: Any) -> Outcome:
    loss = loss_of(problem)
    best, fit = optimum(problem, loss), sketch.solve(loss, intercept=problem.intercept)
    costs = (loss(problem.residuals(each.coef, each.intercept)) for each in (peer, fit))
    theirs, ours = (max(cost / best.cost - 1, _ROUNDING) for cost in costs)
    return Outcome(theirs, ours, covered(problem, fit, best))


def recommended(problem: Problem, memory: int, seed: int) -> Any:
    width = problem.table.shape[1]
    return ss.RegressionSketch.for_memory(width, memory, exact_rows="auto", seed=seed)


def beside_plain(problem: Problem, memory: int, seed: int) -> Outcome:
    plain = ss.RegressionSketch.for_memory(problem.table.shape[1], memory, seed=seed)
    peer = fed(plain, problem.table, seed).solve(loss_of(problem), intercept=problem.intercept)
    return judged(problem, peer, fed(recommended(problem, memory, seed), problem.table, seed))


def beside_sample(problem: Problem, memory: int, seed: int) -> Outcome:
    """The sample spends 8 bytes on each value and on the key, and nothing on an index."""
    table = problem.table
    some = np.random.default_rng(seed).permutation(len(table))[
        : memory // 8 // (table.shape[1] + 1)
    ]
    peer = ss.fit(table[some], loss_of(problem), intercept=problem.intercept)
    return judged(problem, peer, fed(recommended(problem, memory, seed), table, seed))


def after_deletion(problem: Problem, memory: int, seed: int) -> Outcome:
    table, left = problem.table, len(problem.table) // 100
    ours = recommended(problem, memory, seed)
    plain = ss.RegressionSketch(table.shape[1], buckets=ours.buckets, seed=seed)
    ids = np.random.default_rng(seed).permutation(len(table))
    for sketch in plain, ours:
        sketch.add_rows(np.arange(len(table)), table)
        sketch.add_rows(ids[left:], -table[ids[left:]])
    problem = Problem(table[ids[:left]], problem.tau, problem.intercept)
    return judged(problem, plain.solve(loss_of(problem), intercept=problem.intercept), ours)


def benign(rows: int, seed: int) -> Problem:
    return problems.gaussian(rows, seed, features=(3, 9, 15)[seed // 3 % 3])


def drawn(rows: int, seed: int) -> Problem:
    return draw(seed, rows)


PLAIN, SAMPLE, SAME_BUCKETS = "a plain sketch", "a hash sample", "a plain one, same buckets"
# The problems, how many of them in a hundred, the peer, and the comparison.
STUDIES: list[tuple[str, Callable[[int, int], Problem], int, str, Any]] = [
    ("drawn", drawn, 100, PLAIN, beside_plain),
    ("busy users", problems.busy_users, 10, PLAIN, beside_plain),
    ("nearly collinear", problems.collinear, 10, PLAIN, beside_plain),
    ("Gaussian", benign, 18, SAMPLE, beside_sample),
    ("drawn, 99% deleted", drawn, 15, SAME_BUCKETS, after_deletion),
]


def summary(outcomes: Iterable[Outcome]) -> list[str]:
    theirs, ours, hits = zip(*outcomes, strict=True)
    return [
        f"{len(ours)}",
        *(f"{np.median(excess):.4%}" for excess in (theirs, ours)),
        f"{np.median(np.divide(theirs, ours)):.2f}",
        *(f"{max(excess):.3%}" for excess in (theirs, ours)),
        f"{np.mean([*itertools.chain(*hits)]):.1%}",
    ]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--problems", type=int, default=200, help="how many drawn ones")
    flags = parser.parse_args()
    count, shrink = (2, 20) if flags.quick else (flags.problems, 1)
    warnings.simplefilter("ignore", ss.SketchWarning)
    found = []
    for name, make, share, peer, compare in STUDIES:
        outcomes = []
        for seed in range(flags.seed, flags.seed + max(count * share // 100, 1)):
            outcomes.append(compare(make(problems.ROWS // shrink, seed), MEMORY // shrink, seed))
            print(f"{name} {seed}: {outcomes[-1].theirs:.2e} {outcomes[-1].ours:.2e}", flush=True)
        found.append([name, peer, *summary(outcomes)])
    header = ["problems", "peer", "number", "peer's median", "our median", "median gain"]
    report.publish("exact-rows", [*header, "peer's worst", "our worst", "covered"], found)


if __name__ == "__main__":
    main()
