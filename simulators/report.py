"""What the studies share: their flags, timing, and the tables and plots that the docs show."""

import argparse
import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"
# What is measured, its peer, and the seconds per item of each.
Result = tuple[str, str, float, float]


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the flags that every study takes."""
    flags = argparse.ArgumentParser(description=description, allow_abbrev=False)
    mode = flags.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    mode.add_argument("--write", action="store_true", help="put the results into docs/")
    return flags


def show(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Print a Markdown table that the docs only sum up, and return it."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    return table


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table. Under ``--write``, also replace the block of that name in docs/."""
    table = show(name, header, rows)
    if "--write" not in sys.argv:
        return
    block = re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- /table -->)", re.DOTALL)
    for page in DOCS.rglob("*.md"):
        text, found = block.subn(lambda m: f"{m[1]}{table}\n{m[2]}", page.read_text("utf-8"))
        if found:
            page.write_text(text, "utf-8")
            return
    raise LookupError(f"no page of docs/ has a table named {name!r}")


def publish_plot(name: str, figure: Any) -> None:
    """Under ``--write``, save a matplotlib figure as docs/images/NAME.png."""
    if "--write" in sys.argv:
        (DOCS / "images").mkdir(exist_ok=True)
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=110, bbox_inches="tight")


def best_seconds(*runs: Callable[[], Any], repeats: int = 3) -> list[float]:
    """The least time of each run. They take turns, so that a slow spell hits them all alike."""
    best = [float("inf")] * len(runs)
    for _ in range(repeats):
        for k, run in enumerate(runs):
            start = time.perf_counter()
            run()
            best[k] = min(best[k], time.perf_counter() - start)
    return best


def race(
    items: int, ours: dict[str, Callable[[], Any]], peer: str, run: Callable[[], Any]
) -> list[Result]:
    *seconds, theirs = best_seconds(*ours.values(), run, repeats=5)
    return [(name, peer, s / items, theirs / items) for name, s in zip(ours, seconds, strict=True)]
