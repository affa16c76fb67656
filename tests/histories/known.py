"""Faults of the library that are yet to be mended. A history that meets one ends there."""

import re

FAULTS = {  # a pattern for the error and the account of its history
    "a file respells the text 1.0": "releases as categorical in",
    "a repeat in another zone or unit is new": "(?s)(zoned|durations).*of (delta|diff table)",
    "a stream cannot begin with a truncation": "is not an event",
    "a repeat by another transport is new": "(?s)debezium, as tuple.*(stream|event)$",
    "a day or a time of day with Z is another level": "(?s)(clocks|dates) as cat.*bare debezium",
    "refine does not read a level by its type": "(?s)beside.*Linear.solve$",
    "a focus holds a category of numbers as text": "(?s)taken for the held.*Focused",
    "a formula's only level is taken for a missing one": "(?s)^AssertionError.'NaN.*'formula'",
    "a fit takes the text 1.0 for the text true": "(?s)not refused for .*level.*releases",
    "an exact fit from a focus estimates its rows": "(?s)miscounts.*'sampling'.*Focused.solve$",
}


def is_known(error):
    text = "\n".join([repr(error), *error.__notes__])
    return any(re.search(pattern, text) for pattern in FAULTS.values())
