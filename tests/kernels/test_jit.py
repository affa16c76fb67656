import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streamsketch

KERNEL = """
from streamsketch.kernels.jit import kernel
from streamsketch.helper import helper

@kernel
def answer():
    return helper()
"""
HELPER = """
from streamsketch.kernels.jit import inline

@inline
def helper():
    return {}
"""


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(streamsketch.__file__).parent, tmp_path / "streamsketch", ignore=ignored)
    (tmp_path / "streamsketch/user.py").write_text(KERNEL)
    return tmp_path / "streamsketch"


def answer(package, value, **environment):
    (package / "helper.py").write_text(HELPER.format(value))
    code = "from streamsketch.user import answer; print(answer(), len(answer.stats.cache_hits))"
    inherited = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return subprocess.check_output(
        [sys.executable, "-B", "-c", code],
        cwd=package.parent,
        env=inherited | environment,
        text=True,
    ).split()


def test_the_cache_notices_an_edit_to_a_helper_in_another_file(package):
    assert [answer(package, value) for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_kernels_run_where_no_folder_is_writable(package):
    blocked = package / "__pycache__"  # a file, so that not even root can make folders in it
    blocked.touch()
    assert answer(package, 3, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == ["3", "0"]
