"""The errors and warnings that the library raises."""

import os
import sys
import warnings


class SketchError(Exception):
    """The base of every error that streamsketch raises."""


class SketchValueError(SketchError, ValueError):
    """An argument, or some data, has a value that cannot be used."""


class SketchTypeError(SketchError, TypeError):
    """An argument, or some data, is of a type that cannot be used."""


class SketchWarning(UserWarning):
    """The base of every warning that streamsketch gives."""


def warn(message: str) -> None:
    """Give a `SketchWarning` that points at the caller's own code."""
    package = os.path.dirname(__file__) + os.sep
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, SketchWarning, stacklevel=depth)
