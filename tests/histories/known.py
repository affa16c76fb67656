"""Faults of the library that are yet to be mended. A history that meets one ends there."""

import re

FAULTS = {  # a pattern for the error and the account of its history
    "a formula's only level is taken for a missing one": "(?s)^AssertionError.'NaN.*'formula'",
    "an exact fit from a focus estimates its rows": "(?s)miscounts.*'sampling'.*Focused.solve$",
}


def is_known(error):
    text = "\n".join([repr(error), *error.__notes__])
    return any(re.search(pattern, text) for pattern in FAULTS.values())
