"""R's quantreg as a peer, where it is installed (on Debian, as ``r-cran-quantreg``)."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from streamsketch.kernels.types import Floats

# It reads a CSR matrix and a target, and writes the coefficients and then the CPU seconds.
_SCRIPT = """
suppressMessages(library(quantreg))
args <- commandArgs(TRUE)
sizes <- as.integer(args[2:4])
input <- file(args[1], "rb")
ra <- readBin(input, "double", sizes[3])
y <- readBin(input, "double", sizes[1])
ja <- readBin(input, "integer", sizes[3])
ia <- readBin(input, "integer", sizes[1] + 1)
close(input)
X <- new("matrix.csr", ra = ra, ja = ja, ia = ia, dimension = sizes[1:2])
room <- list(tmpmax = 100 * sizes[2] + 1e5, nnzlmax = sizes[2]^2, nsubmax = sizes[2]^2)
taken <- system.time(fit <- rq.fit.sfn(X, y, as.numeric(args[5]), control = room))
writeBin(c(as.vector(fit$coefficients), taken[[1]] + taken[[2]]), args[1])
"""
# It reads a table by columns, and writes each group's L1 cost and then the least seconds of a loop.
_GROUPS_SCRIPT = """
suppressMessages(library(quantreg))
args <- commandArgs(TRUE)
sizes <- as.integer(args[2:5])
table <- matrix(readBin(args[1], "double", sizes[1] * sizes[2]), sizes[1])
X <- cbind(1, table[, -sizes[2]])
y <- table[, sizes[2]]
group <- (seq_along(y) - 1L) %/% sizes[3]
loop <- function() lapply(split(seq_along(y), group), function(k) rq.fit.br(X[k, ], y[k]))
taken <- min(replicate(sizes[4], system.time(loop())[[3]]))
writeBin(unname(c(sapply(loop(), function(fit) sum(abs(fit$residuals))), taken)), args[1])
"""


@functools.cache
def is_installed() -> bool:
    """Whether ``Rscript`` can load quantreg."""
    command = ["Rscript", "-e", "library(quantreg)"]
    return bool(shutil.which("Rscript")) and not (
        subprocess.run(command, capture_output=True).returncode
    )


def sfn(design: Any, target: Floats, tau: float) -> tuple[Floats, float]:
    """The coefficients of ``rq.fit.sfn`` for a CSR design, and the CPU seconds of that call."""
    numbers = [np.asarray(each, float) for each in (design.data, target)]
    places = [(each + 1).astype(np.int32) for each in (design.indices, design.indptr)]
    return _run(_SCRIPT, [*numbers, *places], *design.shape, design.nnz, tau)


def br_by_group(table: Floats, size: int, repeats: int) -> tuple[Floats, float]:
    """The cost of ``rq.fit.br`` on each run of `size` rows, and the seconds of the whole loop."""
    return _run(_GROUPS_SCRIPT, [table.T], *table.shape, size, repeats)


def _run(text: str, arrays: list[Any], *arguments: Any) -> tuple[Floats, float]:
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "problem"), Path(folder, "peer.R")
        script.write_text(text)
        path.write_bytes(b"".join(each.tobytes() for each in arrays))
        command = ["Rscript", script, path, *map(str, arguments)]
        subprocess.run(command, check=True, capture_output=True)
        found = np.fromfile(path)
    return found[:-1], float(found[-1])
