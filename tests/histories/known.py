"""Faults of the library that are yet to be mended. A history that meets one ends there."""

import re

FAULTS = {  # a pattern for the error and the account of its history
    "a change of transport makes a run doubtful": "(?s)debezium, as tuple.*(stream|event|over)$",
}


def is_known(error):
    text = "\n".join([repr(error), *error.__notes__])
    return any(re.search(pattern, text) for pattern in FAULTS.values())
