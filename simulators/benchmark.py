"""Run the product beside its peers, and with --write put the tables and plots into docs/."""

import subprocess
import sys

from simulators import report

SPEED = ["engine_speed", "event_speed", "rows_speed", "changes_speed", "solvers", "embedding_speed"]
SPEED += ["exact_speed", "everyday_speed", "cli_speed", "first_run", "scaling"]
ACCURACY = ["sizing", "window"]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=SPEED + ACCURACY, default=SPEED + ACCURACY)
    flags = parser.parse_args()
    passed = [f"--{name}" for name in ("quick", "write") if getattr(flags, name)]
    for study in flags.only:  # a process each, so that none inherits another's memory or threads
        subprocess.run([sys.executable, "-m", f"simulators.{study}", *passed], check=True)


if __name__ == "__main__":
    main()
