"""Faults of the library that are yet to be mended. A history that meets one ends there."""

import re

FAULTS = {  # a pattern for the error and the account of its history
    "a level's name depends on the form that it came in": (
        "(floats|codes|booleans|decimals|releases|moments|seconds|times|clocks|durations|dates)"
        " as categorical"
    ),
    "dropna is forgotten after a file": "such rows with dropna",
    "a table of changes loses its types": "of (delta|diff table)",
    "an absent column is copied from one in another case": "'t': .*'T': ",
    "an interrupt leaves a call half done": "interrupted at",
}


def is_known(error):
    text = "\n".join([repr(error), *error.__notes__])
    return any(re.search(pattern, text) for pattern in FAULTS.values())
