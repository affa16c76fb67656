import subprocess
import sys
from pathlib import Path

import pytest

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


def test_a_type_checker_sees_the_public_names_and_no_others(tmp_path):
    pytest.importorskip("mypy")
    results = {
        'ss.load("a")': "RegressionSketch",
        'ss.from_bytes(b"")': "RowSketch",
        'ss.load_fit("a")': "Fit",
        'ss.sketch("a")': "RegressionSketch",
        'ss.sketch("a", like=ss.RowSketch())': "RowSketch",
        'ss.sketch("a").solve()': "Fit",
        'ss.fit("a", [ss.L1(), ss.Huber()])': "list[",
        'ss.readers.Table("a")': "Table",
    }
    wrong = ["ss.RegresionSketch", "ss.fit_sample", 'ss.load("a").sovle()']
    right = [f"ss.{name}" for name in ss.__all__] + ['ss.load("a").solve().coef']
    lines = [*wrong, *(f"reveal_type({call})" for call in results), *right]
    (tmp_path / "user.py").write_text("\n".join(["import streamsketch as ss", *lines]))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "user.py"]
    said = subprocess.run(command, cwd=Path(ss.__file__).parents[1], capture_output=True, text=True)
    found = [line.split("user.py:")[1] for line in said.stdout.splitlines() if "user.py:" in line]
    assert {line.partition(":")[0] for line in found if ": error" in line} == {"2", "3", "4"}, found
    revealed = [line for line in found if "Revealed type" in line]
    assert all(kind in line for kind, line in zip(results.values(), revealed, strict=True)), found
