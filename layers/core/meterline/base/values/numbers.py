"""Exact decimals. Sums never round: accepted numbers span 118 digits and EXACT holds far more."""

import re
from dataclasses import dataclass
from decimal import Context, Decimal, Inexact, InvalidOperation
from fractions import Fraction

from meterline.base.errors import Refused

MAX_DIGITS = 38
SMALLEST = Decimal("1e-40")
LARGEST = Decimal("1e40")
ZERO = Decimal(0)

EXACT = Context(prec=500, traps=[Inexact, InvalidOperation])

_LARGEST_DIVISOR = 10**10
_ROUNDING_ERROR = Fraction(1, 10**30)
"""Of a sum's size. Far more than rounding adds up to, and far less than lies between two such fractions."""

_NUMERIC = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_RANGE = "use zero or a magnitude from 1e-40 to 1e40"


@dataclass(frozen=True)
class Unusable:
    """NaN, Infinity or an exponent past any decimal. Kept so that only its own field is refused."""

    text: str


def checked(value: object) -> Decimal:
    """The JSON number as a decimal, if it is within the limits."""
    if isinstance(value, Unusable):
        raise Refused(f"{value.text[:30]} is not a finite number in range; {_RANGE}")
    if isinstance(value, bool) or not isinstance(value, int | Decimal):
        raise Refused("must be a number")
    number = Decimal(value)
    if not number:
        return ZERO
    if not SMALLEST <= number.copy_abs() <= LARGEST:
        raise Refused(f"the number is out of range; {_RANGE}")
    digits = number.as_tuple().digits
    if len(digits) <= MAX_DIGITS:
        return number
    if any(digits[MAX_DIGITS:]):
        raise Refused(f"the number has more than {MAX_DIGITS} significant digits; round it")
    return number.normalize(EXACT)


def numeric(value: object) -> Decimal | None:
    """The number that a stored value stands for: itself, or the one that its text spells."""
    if isinstance(value, str):
        if not _NUMERIC.fullmatch(text := value.strip()):
            return None
        try:
            return checked(Decimal(text))
        except (Refused, InvalidOperation):
            return None
    if isinstance(value, bool) or not isinstance(value, int | Decimal):
        return None
    return Decimal(value)


def as_decimal(number: Fraction) -> Decimal:
    """Exactly, if its digits end. Otherwise to 38 of them."""
    try:
        return EXACT.divide(number.numerator, number.denominator)
    except Inexact:
        return Context(prec=MAX_DIGITS).divide(number.numerator, number.denominator)


def nearest_fraction(number: Decimal) -> Fraction:
    """What a sum of quotients stands for. Each was rounded to 38 digits, so 40 / 60 three times is not 2."""
    rounded = Fraction(number)
    if rounded.denominator <= _LARGEST_DIVISOR:
        return rounded
    simple = rounded.limit_denominator(_LARGEST_DIVISOR)
    return (
        simple if abs(simple - rounded) <= max(abs(rounded), Fraction(10**6)) * _ROUNDING_ERROR else rounded
    )


def ends(number: Fraction) -> bool:
    """Whether it has a last digit."""
    return pow(10, number.denominator.bit_length(), number.denominator) == 0


def settled(number: Decimal) -> Decimal:
    """A sum of quotients without their rounding, where what it stands for has a last digit."""
    fraction = nearest_fraction(number)
    return as_decimal(fraction) if ends(fraction) else number


def trimmed(number: Decimal) -> Decimal:
    """Without trailing zeros, and never minus zero."""
    return number.normalize(EXACT) if number else ZERO


def plain(number: Decimal) -> str:
    """The shortest spelling without an exponent: equal numbers give equal text."""
    return format(trimmed(number), "f")
