"""Amounts, which are numbers with a unit, such as ``$5``, ``12%`` and ``3 kg``."""

import re

_CURRENCY = (
    r"[A-Z]{0,2}[$€£¥₹₩₽₺₪฿￥]|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|SEK|NOK|DKK|PLN|BRL"
    r"|Fr\.|Rs\.?|kr\.?|zł|Kč|円|元"
)
_MEASURE = r"[%‰]|°[CF]?|[kmc]?m[²³23]?|[km]?g|lbs?|oz|ft|m?[lL]|ms|min|km/h|mph|k?Wh|kW|[kKMGT]B"
_KNOWN = re.compile(f"{_CURRENCY}|{_MEASURE}")
_SIGNS = set("$€£¥₹%")
_DIGITS = r"[.,]?[0-9](?:[0-9.,'’ \xa0\u202f]*[0-9])?"
_BEFORE = re.compile(
    rf"([-+−(]?)\s*({_CURRENCY}|[A-Z]{{3}}(?=\s)|%)\s*([-+−(]?\s*{_DIGITS}\s*[-)]?|-)"
)
_AFTER = re.compile(rf"([-+−(]?{_DIGITS}\)?|-(?=\s))(\s*)([^\s\d.,()+-][^\s()]{{0,11}})(\)?)")
_LONGEST = 60
_LONGEST_SYMBOL = 4  # "3 mmHg" is an amount, but "3 rooms" may be a level


def split(text: str) -> tuple[str, str, bool] | None:
    """The number in an amount, its unit, and whether it could hardly be the name of a level.

    >>> split("($ 1.50)"), split("12kg"), split("36 months"), split("A4")
    (('(1.50)', '$', True), ('12', 'kg', False), ('36', 'months', False), None)
    """
    if len(text) > _LONGEST:
        return None
    if found := _BEFORE.fullmatch(text):
        sign, unit, digits = found.groups()
        number, is_symbol = sign + re.sub(r"(?<![0-9])\s+|\s+(?![0-9])", "", digits), False
    elif found := _AFTER.fullmatch(text):
        digits, space, unit, bracket = found.groups()
        number = digits + bracket
        is_symbol = bool(space) and len(unit) <= _LONGEST_SYMBOL and not re.search(r"\d", unit)
        if not space and not _KNOWN.fullmatch(unit):
            return None
    else:
        return None
    if number == "-":  # how accountants write an amount of money that is zero
        return ("0", unit, True) if re.fullmatch(_CURRENCY, unit) else None
    return number, unit, is_symbol or unit in _SIGNS


def is_known(unit: str) -> bool:
    """Whether this is a currency or a common measure."""
    return bool(_KNOWN.fullmatch(unit))


def is_unit(text: str) -> bool:
    """Whether `text` is a unit on its own, as in a line of them below a header."""
    return is_known(text) or bool(re.fullmatch(r"\[.+\]|\(.+\)|deg.*|\w+/\w{1,3}", text))
