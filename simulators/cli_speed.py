"""The command's speed, memory and start-up time, each as a ratio to a peer in the same run.

Every figure is that of a whole process, the best of several runs that take turns.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from simulators import report
from simulators.problems import gaussian

COMMAND = [sys.executable, "-m", "streamsketch"]
READER = "import sys, pyarrow.csv\nfor batch in pyarrow.csv.open_csv(sys.argv[1]): pass"
IMPORTS = "import numba, pyarrow, scipy.linalg"
# From a small parent, since a child's peak counts what it was forked from.
PEAK = (
    "import resource, subprocess, sys\n"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True)\n"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def write_csv(path: Path, rows: int) -> Path:
    """Ten features and a target, with six decimals."""
    schema = pa.schema(dict.fromkeys([*(f"x{j}" for j in range(10)), "y"], pa.float64()))
    rng, truth = np.random.default_rng(0), gaussian(min(rows, 100_000), features=10).table
    with csv.CSVWriter(path, schema) as writer:
        for start in range(0, rows, len(truth)):
            block = (truth + rng.normal(0, 0.01, truth.shape)).round(6)[: rows - start]
            writer.write_table(pa.table(list(block.T), schema=schema))
    return path


def run(*words: object) -> str:
    return subprocess.run(list(map(str, words)), check=True, capture_output=True, text=True).stdout


def fit(path: Path) -> list[object]:
    return [*COMMAND, "fit", path, "--target", "y", "--json"]


def peak_megabytes(path: Path) -> float:
    return int(run(sys.executable, "-c", PEAK, *fit(path))) / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    rows, repeats = (600_000, 1) if quick else (5_000_000, 3)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sizes = {"small": 1000, "tenth": rows // 10, "large": rows}
        small, tenth, large = (write_csv(folder / f"{k}.csv", n) for k, n in sizes.items())
        run(*fit(small))  # fills numba's cache
        run(*fit(tenth))
        build = [*COMMAND, "build", large, "-o", folder / "large.sketch"]
        commands = {
            "small": fit(small),
            "large": fit(large),
            "reader small": [sys.executable, "-c", READER, small],
            "reader large": [sys.executable, "-c", READER, large],
            "imports": [sys.executable, "-c", IMPORTS],
            "one job": build,
            "two jobs": [*build, "--jobs", 2],
        }
        runs = [lambda words=words: run(*words) for words in commands.values()]
        seconds = dict(zip(commands, report.best_seconds(*runs, repeats=repeats), strict=True))
        megabytes = large.stat().st_size / 1e6
        peaks = peak_megabytes(large), peak_megabytes(tenth)

    def line(what: str, peer: str, ours: float, theirs: float, unit: str = "s") -> list[str]:
        return [what, f"{ours:.3g} {unit}", peer, f"{theirs:.3g} {unit}", f"{ours / theirs:.2f}"]

    ours, theirs = (seconds[f"{who}large"] - seconds[f"{who}small"] for who in ("", "reader "))
    after = f"`fit` of {megabytes:,.0f} MB, after start-up"
    lines = [
        line(after, "pyarrow's streaming reader alone", ours, theirs),
        line("its peak memory", "`fit` of a tenth of the file", *peaks, "MB"),
        line("`fit` of 1,000 rows", f"`{IMPORTS}`", seconds["small"], seconds["imports"]),
        line("`build --jobs 2`", "one process", seconds["two jobs"], seconds["one job"]),
    ]
    report.show("cli-speed", ["run", "takes", "peer", "takes", "ratio"], lines)


if __name__ == "__main__":
    main()
