"""A follower as a process of its own."""

import contextlib
import subprocess
import sys
import time
from pathlib import Path


@contextlib.contextmanager
def following(*words):
    command = [sys.executable, "-m", "streamsketch", "follow", *words, "--save-every", "0"]
    with open("log", "a") as log, subprocess.Popen(command, stderr=log) as process:
        try:
            yield process
        finally:
            process.kill()


def until(is_so, process):
    for _ in range(2400):
        assert process.poll() is None, Path("log").read_text()
        with contextlib.suppress(OSError, KeyError):
            if is_so():
                return
        time.sleep(0.05)
    raise TimeoutError(Path("log").read_text())
