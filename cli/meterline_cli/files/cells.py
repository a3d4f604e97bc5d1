"""What a cell's text stands for, and how to write text so that it stands for itself. Pure.

A leading apostrophe marks text, as in a spreadsheet. It is added, and taken off, only where the rest
would otherwise be read as something else: a formula, a number, a missing value.
"""

import re
from decimal import Decimal

from meterline.errors import Refused
from meterline.values import exact_json
from meterline.values.fields import Scalar, scalar_or_array
from meterline.values.numbers import plain

MISSING = frozenset({"", "null", "\\n"})
MISSING_NUMBER = frozenset({"n/a", "na", "#n/a", "nan", "none", "nil", "-", "\N{EN DASH}", "\N{EM DASH}"})
"""Only among numbers: elsewhere NA may be North America."""

BOOLEANS = {"true": True, "false": False}
NUMBER_LIKE = re.compile(
    r"[-+\N{MINUS SIGN}]?[.,]?[0-9][0-9.,'\N{RIGHT SINGLE QUOTATION MARK} \xa0\u202f]*(?:[eE][-+]?[0-9]+)?"
)

_FORMULA_STARTS = tuple("=+-@\t\r\n\uff1d\uff0b\uff0d\uff20")


def with_minus(text: str) -> str:
    """Accountants write -5 as (5) or 5-."""
    bare = text[1:-1] if text.startswith("(") and text.endswith(")") else text.removesuffix("-")
    return f"-{bare}" if bare != text and NUMBER_LIKE.fullmatch(bare) and bare[0].isdigit() else text


def array_in(text: str) -> Scalar | list[Scalar]:
    """The flat JSON array that the text spells, or None."""
    if not (text.startswith("[") and text.endswith("]")):
        return None
    try:
        return scalar_or_array(exact_json.loads(text))
    except (ValueError, RecursionError, Refused):
        return None


def _needs_mark(text: str) -> bool:
    text = text.lstrip("'")
    return (
        text != text.strip()
        or text.startswith(_FORMULA_STARTS)
        or any(text.lower() in words for words in (MISSING, MISSING_NUMBER, BOOLEANS))
        or bool(NUMBER_LIKE.fullmatch(with_minus(text)))
        or array_in(text) is not None
    )


def unescaped(cell: str) -> str | None:
    """The text of a cell that is marked as text, or None if it is not."""
    return cell[1:] if cell.startswith("'") and _needs_mark(cell) else None


def cell_for(value: object) -> str:
    """Never a formula in a spreadsheet, and read back by the import as the same value."""
    if isinstance(value, str):
        return f"'{value}" if _needs_mark(value) else value
    if isinstance(value, Decimal):
        return plain(value)
    return "" if value is None else exact_json.dumps(value)
