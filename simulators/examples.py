"""Run the manual's examples, and compare what they print with what the pages show.

A page's `python` blocks are one program, and a `text` block right after one shows what that block
prints. A page's `console` blocks are one shell session, in which the lines below a `$` command
show its output. Three dots stand for any text. `py` and `sh` blocks are not run.

With --write, shown output that is out of date is replaced.
"""

import doctest
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from simulators import problems, report

PAGES = [report.DOCS.parent / "README.md", *sorted(report.DOCS.rglob("*.md"))]
LANGUAGES = ("python", "console")
_FENCED = r"(?:(?!```).*\n)*"
_PYTHON = re.compile(
    rf"^```python\n(?P<code>{_FENCED})```\n(?:\n```text\n(?P<shown>{_FENCED}))?", re.M
)
_CONSOLE = re.compile(r"^\$ (?P<code>(?:.*\\\n)*.*\n)(?P<shown>(?:(?!\$ |```).*\n)+)?", re.M)
_END = "<end of example>"
_COMPILING = re.compile(r"^streamsketch: compiling .*\n", re.M)  # said only by a first run


@dataclass
class Mismatch:
    """Output that a page shows between two offsets of its text, and what was printed instead."""

    span: tuple[int, int]
    shown: str
    printed: str


def examples(page: Path, language: str) -> list[re.Match[str]]:
    """A page's examples, each with its `code` and any output that is `shown`."""
    return list((_PYTHON if language == "python" else _CONSOLE).finditer(page.read_text("utf-8")))


def _printed(codes: list[str], language: str) -> list[str]:
    """What each piece of code prints, errors included, when they run in turn in a new folder."""
    if language == "python":
        command = [sys.executable, "-u", "example"]
        script = "".join(f"{code}print({_END!r})\n" for code in codes)
    else:
        command = ["bash", "-e", "example"]
        script = "".join(f"{code}echo '{_END}'\n" for code in codes)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, problems.flights_path().name).symlink_to(problems.flights_path())
        Path(folder, "example").write_text(script, "utf-8")
        done = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"PATH": path, "PYTHONUTF8": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )
    if done.returncode:
        raise RuntimeError(f"an example failed:\n{done.stdout}")
    output = re.sub(r" +\n", "\n", _COMPILING.sub("", done.stdout))
    return output.split(f"{_END}\n")[:-1]


def mismatches(page: Path, language: str) -> list[Mismatch]:
    """Run a page's examples in one language, and list the shown output that is wrong."""
    found = examples(page, language)
    outputs = _printed([example["code"] for example in found], language) if found else []
    agree = doctest.OutputChecker().check_output
    return [
        Mismatch(example.span("shown"), example["shown"], printed)
        for example, printed in zip(found, outputs, strict=True)
        if example["shown"] is not None and not agree(example["shown"], printed, doctest.ELLIPSIS)
    ]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    flags = parser.parse_args()
    for page in flags.pages:
        for language in LANGUAGES:
            text = page.read_text("utf-8")
            for wrong in reversed(mismatches(page, language)):  # so that earlier offsets hold
                print(f"{page} shows:\n{wrong.shown}but its example prints:\n{wrong.printed}")
                text = text[: wrong.span[0]] + wrong.printed + text[wrong.span[1] :]
                if flags.write:
                    page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
