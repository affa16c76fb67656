"""How long a command takes just after installing, when no kernel is compiled, and later."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from simulators import report
from simulators.cli_speed import COMMAND, fit


def write_csv(path: Path, rows: int) -> Path:
    """One feature and a target."""
    x, noise = np.random.default_rng(0).normal(size=(2, rows))
    np.savetxt(path, np.column_stack([x, 2 * x + noise]), "%.6f", ",", header="x,y", comments="")
    return path


def seconds(words: list[object], cache: Path) -> float:
    start, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    subprocess.run(list(map(str, words)), check=True, capture_output=True, env=environment)
    return time.perf_counter() - start


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    lines = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        commands = {
            f"`fit` of {rows:,} rows": fit(write_csv(folder / f"{rows}.csv", rows))
            for rows in ((3,) if quick else (3, 30, 1000, 1_000_000))
        }
        commands["`demo`"] = [*COMMAND, "demo"]
        # The later runs are those of an installation that has compiled all that these use.
        for words in commands.values():
            seconds(words, folder / "full")
        for what, words in commands.items():
            times = [
                (seconds(words, Path(tempfile.mkdtemp(dir=name))), seconds(words, folder / "full"))
                for _ in range(1 if quick else 3)
            ]
            first, later = np.min(times, axis=0)
            lines.append([what, f"{first:.1f} s", f"{later:.1f} s", f"{first / later:.1f}"])
    report.show("first-run", ["command", "first run", "later run", "ratio"], lines)


if __name__ == "__main__":
    main()
