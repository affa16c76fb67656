"""The large l1 regression of Clarkson et al. (2013), Section 6: Table 1, and the run at full size.

Each row measures one of 15 coefficients, and each coefficient has half the rows of the one before.
Errors are Laplace, and one measurement in a thousand is replaced by 1,000 times its error.
"""

import resource
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from scipy import sparse

import streamsketch as ss
from simulators.report import parser, publish, show
from streamsketch.data.choosing import Request
from streamsketch.data.opening import open_source
from streamsketch.kernels.types import Floats
from streamsketch.models.spec import ModelSpec
from streamsketch.multipass.passes import Passes
from streamsketch.multipass.pilot import surveyed
from streamsketch.multipass.quantiles import Budget, QuantileSearch
from streamsketch.multipass.sampling import SampleSearch
from streamsketch.sampling.batch import Batch
from streamsketch.sampling.sweeps import Sweeps

GROUPS = 15
CYCLE = 2**GROUPS - 1  # rows, of which the last group has one
FULL_CYCLES = 160_000
SAMPLE = 100_000
_MISSED = ".*empty in the sampled rows"  # the lot of the poorer methods
_BLOCK_CYCLES = 2

PUBLISHED = {  # the first and third quartiles of the ℓ1, ℓ2 and ℓ∞ errors
    "CT": (0.008, 0.0115, 0.00895, 0.0146, 0.0113, 0.0211),
    "GT": (0.0126, 0.0168, 0.0152, 0.0232, 0.0184, 0.0366),
    "NOCD": (0.0823, 22.1, 0.126, 70.8, 0.193, 134),
    "UNIF": (0.0572, 0.0951, 0.089, 0.166, 0.129, 0.254),
}
VARIANTS = [
    ("`CauchySketch`", ss.CauchySketch, "CT"),
    ("`GaussianSketch`", ss.GaussianSketch, "GT"),
    ('`"none"`', "none", "NOCD"),
    ('`"uniform"`', "uniform", "UNIF"),
    ('`"lewis"`, the default', "lewis", None),
]


class Measurements:
    """The problem, as a function that generates the same sparse blocks each time it is called."""

    def __init__(self, cycles: int, seed: int = 0) -> None:
        self.seed, self.blocks = seed, cycles // _BLOCK_CYCLES
        self.truth = np.random.default_rng(seed).normal(size=GROUPS)
        # Of the numbers 1 to 2^15 - 1, half are odd, a quarter twice an odd number, and so on.
        numbers = np.tile(np.arange(1, CYCLE + 1), _BLOCK_CYCLES)
        self.groups = np.log2(numbers & -numbers).astype(np.int32)
        self.rows = self.blocks * len(self.groups)

    def responses(self) -> Iterator[Floats]:
        rng = np.random.Generator(np.random.SFC64([self.seed, 1]))
        signal, count = self.truth[self.groups], len(self.groups)
        uniform, responses = np.empty((2, count))  # used again for each block, for speed
        for _ in range(self.blocks):
            rng.random(out=uniform)
            uniform -= 0.5 - 2.0**-54  # never zero
            errors = np.log(np.abs(uniform, out=responses), out=responses)
            errors += np.log(2)
            np.copysign(errors, uniform, out=errors)
            corrupt = rng.choice(count, rng.binomial(count, 0.001), replace=False)
            corrupted = 1000 * errors[corrupt]
            responses += signal
            responses[corrupt] = corrupted
            yield responses

    def __call__(self) -> Iterator[sparse.csr_array]:
        count = len(self.groups)
        indices = np.column_stack([self.groups, np.full(count, GROUPS, np.int32)]).ravel()
        starts = np.arange(0, 2 * count + 1, 2, dtype=np.int32)
        block = sparse.csr_array((np.ones(2 * count), indices, starts), shape=(count, GROUPS + 1))
        for responses in self.responses():
            block.data[1::2] = responses
            yield block

    def labelled(self) -> Iterator[pa.RecordBatch]:
        """The same rows, with the group as one text column in place of its indicators."""
        groups = pa.DictionaryArray.from_arrays(self.groups, [f"{k:02}" for k in range(GROUPS)])
        for responses in self.responses():
            yield pa.record_batch({"group": groups, "response": responses.copy()})

    def optimum(self) -> Floats:
        """Each group's median, found without the library from the responses near the truth."""
        counts = np.bincount(self.groups) * self.blocks
        reach = (8 / np.sqrt(counts) + 0.001)[self.groups]
        low, high = self.truth[self.groups] - reach, self.truth[self.groups] + reach
        below, near, owners = np.zeros(len(low), np.int32), [], []
        for responses in self.responses():
            under = responses < low
            below += under
            inside = np.flatnonzero((responses < high) & ~under)
            near.append(responses[inside])
            owners.append(self.groups[inside])
        values, groups = np.concatenate(near), np.concatenate(owners)
        ranks = counts // 2 - np.bincount(self.groups, below).astype(int)
        assert (ranks > 0).all()
        return np.array(
            [np.sort(values[groups == g])[k - 1 : k + 1].mean() for g, k in enumerate(ranks)]
        )


def relative_errors(coef: Floats, reference: Floats) -> list[float]:
    norm = np.linalg.norm
    return [float(norm(coef - reference, p) / norm(reference, p)) for p in (1, 2, np.inf)]


def sampled(problem: Measurements, conditioner: object, seed: int = 0) -> ss.Fit:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _MISSED)
        return ss.fit(
            problem,
            intercept=False,
            method="sample",
            size=SAMPLE,
            conditioner=conditioner,
            seed=seed,
        )


class Feeder:
    """Feeds a pass to a sketch."""

    def __init__(self, sketch: ss.RegressionSketch) -> None:
        self.sketch = sketch

    def add(self, block: Batch) -> None:
        self.sketch.add_rows(np.arange(block.start, block.start + len(block)), block.values)


def table_one(cycles: int, repeats: int) -> None:
    problem, rows = Measurements(cycles), []
    optimum = problem.optimum()
    for label, conditioner, name in VARIANTS:
        fits = (sampled(problem, conditioner, seed) for seed in range(repeats))
        errors = [relative_errors(fit.coef, optimum) for fit in fits]
        quartiles = np.quantile(errors, [0.25, 0.75], axis=0).T
        rows.append([label, *(f"{error:.3g}" for error in quartiles.flat)])
        if name:
            rows.append([f"published {name}", *PUBLISHED[name]])
    header = [f"{norm} error, {each}" for norm in ("ℓ1", "ℓ2", "ℓ∞") for each in ("Q1", "Q3")]
    show("cauchy-table", ["conditioner", *header], rows)


def large_run(cycles: int) -> None:
    """The steps of `ss.fit`, taken for several methods at once so that they share two passes."""
    problem, loss, rows = Measurements(cycles), ss.L1(), []
    optimum = problem.optimum()

    def report(label: str, passes: object, coef: Floats) -> None:
        errors = (relative_errors(coef, each)[0] for each in (optimum, problem.truth))
        rows.append([label, passes, *(f"{error:.2g}" for error in errors)])
        print(*rows[-1], f"after {time.process_time() / 60:.1f} CPU minutes", sep=" | ", flush=True)

    report(f"the optimum of the {problem.rows:,} rows", "", optimum)
    source = Passes(Request(-1).choose(open_source(problem)), ModelSpec(intercept=False))
    sketch = ss.RegressionSketch(GROUPS + 1, buckets=2**14, expected_rows=problem.rows)
    pilot, _ = surveyed(source, SAMPLE, 0, Feeder(sketch))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _MISSED)
        coef = sketch.solve(intercept=False).coef
    report(f"`RegressionSketch` of {sketch.nbytes / 2**20:.0f} MB", 1, coef)
    label = f'`method="sample", size={SAMPLE:_}'
    start = loss, None, pilot, 0  # with no penalty, and the seed 0
    report(f"{label}, passes=1`", 1, SampleSearch(*start, SAMPLE, 0).solution().coef)
    budget = Budget(cheap=False)
    searches = {f"{label}`": (SampleSearch(*start, SAMPLE, 1), SAMPLE)} | {
        f'`method="exact", size={size:_}, passes=2`': (QuantileSearch(*start, budget), size)
        for size in (SAMPLE, 10 * SAMPLE)
    }
    sampler, *bands = (search.collector(size) for search, size in searches.values())
    sweeps, sample = source.run(Sweeps(bands), sampler)
    collected = [sample, *sweeps.bands]
    for (label, (search, _)), found in zip(searches.items(), collected, strict=True):
        with np.errstate(all="ignore"):
            search.advance(found)
        report(label, source.passes, search.solution().coef)
    publish(
        "cauchy-full",
        ["method", "passes", "ℓ1 error from the optimum", "from the true signal"],
        rows,
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    show(
        "cauchy-cost",
        ["CPU minutes", "peak GB"],
        [[f"{time.process_time() / 60:.0f}", f"{peak:.2f}"]],
    )


def row_sketch_of(blocks: Iterator[object], seed: int = 0) -> ss.RowSketch:
    sketch = ss.RowSketch(seed=seed)
    sketch.insert(blocks)
    return sketch


def row_sketch_table(cycles: int, repeats: int) -> None:
    problem, rows = Measurements(cycles), []
    optimum = problem.optimum()
    for label, blocks in {"a text column": problem.labelled, "15 indicators": problem}.items():
        fits = (row_sketch_of(blocks(), seed).solve(intercept=False) for seed in range(repeats))
        errors = [relative_errors(fit.coef, optimum)[0] for fit in fits]
        rows.append([label, *(f"{e:.2g}" for e in np.quantile(errors, [0.25, 0.5, 0.75, 1]))])
    header = ["the group as", "ℓ1 error: first quartile", "median", "third quartile", "worst"]
    show("cauchy-rows", header, rows)


def row_sketch_large_run(cycles: int) -> None:
    problem, start = Measurements(cycles), time.process_time()
    sketch = row_sketch_of(problem.labelled())
    coef, minutes = sketch.solve(intercept=False).coef, (time.process_time() - start) / 60
    columns = {
        "rows": f"{problem.rows:,}",
        "rows held": f"{sketch.info()['held']:,}",
        "MB": f"{sketch.nbytes / 2**20:.1f}",
        "CPU minutes": f"{minutes:.0f}",
        "ℓ1 error": f"{relative_errors(coef, problem.optimum())[0]:.2g}",
    }
    show("cauchy-rows-full", list(columns), [list(columns.values())])


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument(
        "--full", action="store_true", help="5.24 billion rows; with --quick, 1/500 of them"
    )
    flags.add_argument("--row-sketch", action="store_true", help="one pass of a RowSketch instead")
    options = flags.parse_args()
    if options.full:
        run = row_sketch_large_run if options.row_sketch else large_run
        run(FULL_CYCLES // (500 if options.quick else 1))
    elif options.row_sketch:
        row_sketch_table(*((16, 1) if options.quick else (160, 15)))
    else:
        table_one(*((8, 1) if options.quick else (160, 9)))


if __name__ == "__main__":
    main()
