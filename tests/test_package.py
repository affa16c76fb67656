import subprocess
import sys

import streamsketch as ss


def modules_after(code):
    script = f"import sys, streamsketch as ss; {code}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_importing_the_package_imports_nothing_heavy():
    assert not modules_after("pass") & {"numpy", "numba", "pyarrow", "scipy"}


def test_the_engine_needs_no_extra():
    loaded = modules_after("s = ss.RegressionSketch(2); s.insert([[1, 2], [2, 5]]); s.solve()")
    assert not loaded & {"dask", "matplotlib", "pandas", "pyarrow", "sklearn"}


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(ss, name).__doc__ for name in ss.__all__)
