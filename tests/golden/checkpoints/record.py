"""Run this with a release installed, to record the checkpoints of builds that were killed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

FOLDER = Path("/tmp/golden-checkpoints")  # a checkpoint knows its files by their full paths
LINEAR = "build d.csv -o s --features x,g --target y --memory 300kB"
ROWS = "build d.csv -o s --keep-rows 50 --id id"
BUILDS = {
    "linear": LINEAR,
    "keyed": "build d.csv -o s --id id --weights w --missing 96 --seed 3 --memory 100kB",
    "linear-jobs": f"{LINEAR} --jobs 2",
    "rows": ROWS,
    "rows-jobs": f"{ROWS} --jobs 2",
}
# Dies at the first checkpoint of several processes, or at the second of one.
_DYING = """
import os, sys
from streamsketch.cli import main
replace, left = os.replace, [1] * ("--jobs" not in sys.argv)
def replace_and_die(draft, path):
    replace(draft, path)
    if path.endswith(".checkpoint"):
        left.pop() if left else os._exit(9)
os.replace = replace_and_die
main(sys.argv[1:])
"""


def write_table(path):
    """Some megabytes, so that it has several pieces; with gaps, and a level that comes late."""
    lines = (
        f"{i},{i % 89},{'ab'[i % 2] if i < 180_000 else 'c'},{1 + i % 3},{i % 97 or ''}\n"
        for i in range(200_000)
    )
    path.write_bytes(f"id,x,g,w,y\n{''.join(lines)}".encode())
    os.utime(path, (1_700_000_000, 1_700_000_000))


def killed(build, folder):
    command = [sys.executable, "-c", _DYING, *build.split(), "--checkpoint-every", "0"]
    return subprocess.run(command, cwd=folder).returncode == 9


if __name__ == "__main__":
    from streamsketch import __version__

    for name, build in BUILDS.items():
        FOLDER.mkdir()
        write_table(FOLDER / "d.csv")
        if killed(build, FOLDER):
            kept = Path(__file__).with_name(f"{__version__}-{name}.checkpoint")
            shutil.copy(FOLDER / "s.checkpoint", kept)
        shutil.rmtree(FOLDER)
