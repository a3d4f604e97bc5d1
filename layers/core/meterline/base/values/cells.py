"""What a cell's text stands for, and how to write text so that it stands for itself. Pure.

A leading apostrophe marks text, as in a spreadsheet. It is added, and taken off, only where the rest
would otherwise be read as something else: a formula, a number, a missing value.
"""

from decimal import Decimal

from meterline.base.errors import Refused
from meterline.base.values import exact_json
from meterline.base.values.amounts import NUMBER_LIKE, amount_in, is_blank_amount, with_minus
from meterline.base.values.fields import Scalar, scalar_or_array
from meterline.base.values.numbers import plain

MISSING = frozenset({"", "null", "\\n"})
MISSING_NUMBER = frozenset({"n/a", "na", "#n/a", "nan", "none", "nil", "-", "\N{EN DASH}", "\N{EM DASH}"})
"""Only among numbers: elsewhere NA may be North America."""

BOOLEANS = {"true": True, "false": False}

_FORMULA_STARTS = tuple("=+-@\t\r\n\uff1d\uff0b\uff0d\uff20")


def array_in(text: str) -> Scalar | list[Scalar]:
    """The flat JSON array that the text spells, or None."""
    if not (text.startswith("[") and text.endswith("]")):
        return None
    try:
        return scalar_or_array(exact_json.loads(text))
    except (ValueError, RecursionError, Refused):
        return None


def identifier_needs_mark(text: str) -> bool:
    """This rule cannot change: an id that lost or kept its apostrophe would be another event's."""
    text = text.lstrip("'")
    return (
        text != text.strip()
        or text.startswith(_FORMULA_STARTS)
        or any(text.lower() in words for words in (MISSING, MISSING_NUMBER, BOOLEANS))
        or bool(NUMBER_LIKE.fullmatch(with_minus(text)))
        or array_in(text) is not None
    )


def needs_mark(text: str) -> bool:
    text = text.lstrip("'")
    return identifier_needs_mark(text) or amount_in(text) is not None or is_blank_amount(text)


def cell_for(value: object) -> str:
    """Never a formula in a spreadsheet, and read back by the import as the same value."""
    if isinstance(value, str):
        return f"'{value}" if needs_mark(value) else value
    if isinstance(value, Decimal):
        return plain(value)
    return "" if value is None else exact_json.dumps(value)
