import errno
import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numba
import pytest

import streamsketch
from streamsketch.kernels.jit import callback, kernel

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
    code = (
        "from streamsketch.kernels import interpreter; interpreter.STEPS = 0\n"
        "from streamsketch.user import answer; print(answer(), len(answer.stats.cache_hits))"
    )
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


def _add_one(value):
    return value + 1


@pytest.fixture(params=["kernel", "callback"])
def run(request, tmp_path, monkeypatch):
    """Compiles anew as a new process would, checks the result, and counts the cache's hits."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run(value=1):
        function = types.FunctionType(_add_one.__code__, globals())
        if request.param == "kernel":
            compiled = kernel(function)
            assert compiled(value) == value + 1
            return len(compiled.stats.cache_hits)
        compiled = callback(function, numba.typeof(value)(numba.typeof(value)))
        assert compiled.ctypes(value) == value + 1
        return compiled.cache_hits

    return run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_cache_is_healed(run, tmp_path, suffix, kept):
    run()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(path, int(kept * path.stat().st_size))
    assert [run(), run()] == [0, 1]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_flipped_bit_in_the_cache_is_noticed(run, tmp_path, suffix):
    run()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    data = bytearray(path.read_bytes())
    data[data.rindex(b"_add_one")] ^= 1  # within a string, so that it still unpickles
    path.write_bytes(data)
    assert [run(), run()] == [0, 1]


def test_what_a_killed_compilation_has_left_is_cleared(run, tmp_path):
    run()
    (index,) = tmp_path.rglob("*.nbi")
    dead, live = (index.with_suffix(f".nbi.tmp.{k}") for k in range(2))
    dead.touch(), live.touch(), os.utime(dead, (0, 0))
    run(0.5)
    assert (dead.exists(), live.exists()) == (False, True)


def refusing(function, suffix, code):
    def refuse(*paths):
        if str(paths[-1]).endswith(suffix):
            raise OSError(code, os.strerror(code))
        return function(*paths)

    return refuse


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_full_disk_stops_nothing_and_leaves_no_wrong_entry(run, tmp_path, monkeypatch, suffix):
    run(1)
    (index,) = tmp_path.rglob("*.nbi")
    index.unlink()  # so that the next entry is given the file that has the code for integers
    with monkeypatch.context() as disk:
        disk.setattr(os, "replace", refusing(os.replace, suffix, errno.ENOSPC))
        assert run(0.5) == 0
    assert [run(0.5), run(0.5)] == [0, 1]


def test_a_damaged_cache_that_cannot_be_changed_is_passed_over(run, tmp_path, monkeypatch):
    run()
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name), (".nbi", ".nbc"), errno.EROFS))
    assert [run(), run()] == [0, 0]


def test_the_command_and_the_library_share_their_cache():
    def cached_name(listener):
        program = (
            "from streamsketch.cli.messages import say\n"
            "from streamsketch.kernels.notice import announced_by\n"
            f"with announced_by({listener}):\n"
            "    from streamsketch.kernels.simplex import exchange\n"
            "print(exchange.py_func.__qualname__)"
        )
        return subprocess.check_output([sys.executable, "-c", program])

    assert cached_name("say") == cached_name("print")
