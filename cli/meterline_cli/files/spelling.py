"""How one cell spells a number, and what it therefore shows about its column's decimal mark. Pure."""

import re
from decimal import Decimal
from typing import Literal

from meterline.base.values.amounts import amount_in, in_ascii_digits
from meterline.base.values.numbers import numeric
from meterline_cli.files.options import DecimalMark

Spelling = Literal["whole", "point", "comma", "1,234", "1.234", "grouped", "padded", "text"]
"""`point` and `comma` can be read with that mark only. `1,234` and `1.234` can be read with either."""

WHOLE = re.compile(r"-?(?:0|[1-9][0-9]{0,37})")

_LEADING_ZERO = re.compile(r"0[0-9]+")
_SPACES = " \xa0\u202f'\N{RIGHT SINGLE QUOTATION MARK}"
_FIGURE = r"[-+\N{EN DASH}]?[0-9][0-9., \xa0\u202f]*"
_WITH_UNIT = re.compile(
    rf"{_FIGURE}(?:%|[^\W\d_]{{1,3}}\.?)|(?:[A-Z]{{3}} |[<>~\N{{EN DASH}}] ?){_FIGURE}",
)
_VERSION = re.compile(r"[0-9]+(?:\.[0-9]+){2,}")


def _form(mark: str, groups: str) -> re.Pattern[str]:
    # A bare exponent, as in 12E45, is more often part of an id, so it needs a fraction or a sign.
    grouped = "|".join(rf"(?:[{each}][0-9]{{3}})+" for each in groups + _SPACES)
    whole = rf"0|[1-9][0-9]*|[1-9][0-9]{{0,2}}(?:{grouped})"
    fractional = rf"(?:{whole})?[{mark}][0-9]+(?:[eE][-+]?[0-9]+)?"
    return re.compile(rf"[-+\N{{MINUS SIGN}}]?(?:{fractional}|(?:{whole})(?:[eE][-+][0-9]+)?)")


_FORMS: dict[DecimalMark, re.Pattern[str]] = {"point": _form(".", ","), "comma": _form(",", ".")}
_TO_PLAIN = {
    "point": str.maketrans("\N{MINUS SIGN}", "-", f",{_SPACES}"),
    "comma": str.maketrans("\N{MINUS SIGN},", "-.", f".{_SPACES}"),
}


def spelling_of(digits: str) -> Spelling:
    point, comma = (form.fullmatch(digits) for form in _FORMS.values())
    if point and comma:
        if "," in digits:
            return "1,234"
        if "." in digits:
            return "1.234"
        return "grouped" if set(digits) & set(_SPACES) else "whole"
    if point:
        return "point"
    if comma:
        # 192.168.100.200 could be a number with grouping points, but is no proof of it.
        return "comma" if "," in digits else "grouped"
    return "padded" if _LEADING_ZERO.fullmatch(digits) else "text"


def number_in(digits: str, mark: DecimalMark) -> Decimal | None:
    return numeric(digits.translate(_TO_PLAIN[mark])) if _FORMS[mark].fullmatch(digits) else None


def is_unsummed_number(text: str) -> bool:
    """Whether a person would take the text for a quantity, though a sum passes over it."""
    if numeric(text) is not None:
        return False
    if _VERSION.fullmatch(text):
        return spelling_of(text) == "grouped"
    return amount_in(text) is not None or bool(_WITH_UNIT.fullmatch(in_ascii_digits(text)))
