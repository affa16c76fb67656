"""Files that `follow` has written keep their positions, and a Delta table's goes on."""

import shutil
from pathlib import Path

import pytest

import streamsketch as ss

GOLDEN = Path(__file__).parents[1] / "golden" / "offsets" / "followed"


@pytest.mark.parametrize(
    ("name", "source", "offsets"),
    [
        ("postgres", "postgresql:///postgres", ["public.t"]),
        ("kafka", "kafka://127.0.0.1", ["t[0]", "t[1]", "t[2]", "t[3]"]),
        ("delta", "t", ["delta"]),
    ],
)
def test_each_opens_with_its_source(cli, name, source, offsets):
    shutil.copy(GOLDEN / f"{name}.sketch", "s")
    facts = cli("info s --json").json
    assert facts["follows"].startswith(source) and sorted(facts["offsets"]) == offsets
    assert facts["rows"] == 2 and facts["saved"].endswith("+00:00")


def test_a_delta_table_is_followed_further():
    deltalake = pytest.importorskip("deltalake")
    shutil.copytree(GOLDEN / "table", "t")
    shutil.copy(GOLDEN / "delta.sketch", "s")
    deltalake.DeltaTable("t").delete("id = 1")
    assert ss.follow("s", "t", once=True).sample()["id"].to_pylist() == [2]
