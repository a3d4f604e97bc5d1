"""Working out an expression for a record. Exact, but a result whose digits never end keeps 38. Pure.

Decimals are quick, and do for most expressions. One that goes on calculating with a quotient needs fractions.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from decimal import (
    ROUND_CEILING,
    ROUND_FLOOR,
    ROUND_HALF_UP,
    Context,
    Decimal,
    DecimalException,
    DivisionByZero,
    Inexact,
    InvalidOperation,
    Overflow,
    Subnormal,
)
from fractions import Fraction
from functools import lru_cache, partial
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from meterline.base.errors import Refused
from meterline.base.values import instants
from meterline.base.values.fields import utf8
from meterline.base.values.numbers import EXACT, LARGEST, MAX_DIGITS, SMALLEST, ZERO, ends, numeric
from meterline.metering.events import Record
from meterline.metering.meters.expression_syntax import MAX_LENGTH, Call, Node, Property, parse

MAX_STEP_DIGITS = 200
"""Of any step's result, and of its exponent. Sums of such results, and fees on them, still fit EXACT."""

_OUT_OF_RANGE: list[type[DecimalException]] = [Overflow, Subnormal, InvalidOperation, DivisionByZero]
_context = partial(Context, Emin=-MAX_STEP_DIGITS, Emax=MAX_STEP_DIGITS)
_STEP = _context(prec=MAX_STEP_DIGITS, traps=[*_OUT_OF_RANGE, Inexact])
_DIVISION = _context(prec=MAX_DIGITS, traps=_OUT_OF_RANGE)
_ROUNDING = Context(prec=EXACT.prec)

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_LARGEST_TERM = 10 ** (2 * MAX_STEP_DIGITS)

Evaluate = Callable[[Record], Any]
Functions = Mapping[str, Callable[..., Any]]


class _Missing(Exception):
    pass


def _checked(value: object) -> str:
    if not isinstance(value, str):
        raise Refused("must be a string")
    if len(value) > MAX_LENGTH:
        raise Refused(f"is longer than {MAX_LENGTH} characters; shorten it")
    utf8(value)
    parse(value)
    return value


Expression = Annotated[
    str,
    PlainValidator(_checked),
    WithJsonSchema({"type": "string", "maxLength": MAX_LENGTH, "examples": ["ceil(ms / 1000)"]}),
]


@lru_cache(maxsize=1024)
def alternatives(expression: str) -> tuple[str, ...]:
    """The properties, if it does no more than choose among them. Its value need not be a number then."""
    match parse(expression):
        case Call("coalesce", arguments) if all(isinstance(each, Property) for each in arguments):
            return tuple(each.name for each in arguments if isinstance(each, Property))
    return ()


def may_not_end(node: Node) -> bool:
    """Whether its value may have digits without end."""
    if not isinstance(node, Call) or node.function in ("ceil", "floor", "round", "seconds"):
        return False
    divisor = node.arguments[-1] if node.function == "/" else Decimal(1)
    is_harmless = isinstance(divisor, Decimal) and (not divisor or ends(1 / Fraction(divisor)))
    return not is_harmless or any(map(may_not_end, node.arguments))


def needs_fractions(node: Node) -> bool:
    if not isinstance(node, Call):
        return False
    goes_on = node.function in _ARITHMETIC and any(map(may_not_end, node.arguments))
    return goes_on or any(map(needs_fractions, node.arguments))


def value_of(expression: str, record: Record, in_fractions: bool = False) -> Decimal | None:
    """None where a value is missing or no number, at a division by zero, and out of range."""
    try:
        result = _decimal(_compiled(expression, in_fractions)(record))
    except (_Missing, Refused, ArithmeticError):
        return None
    if not result:
        return ZERO
    return result if SMALLEST <= result.copy_abs() <= LARGEST else None


def unreadable(node: Node, record: Record, is_time: bool = False) -> Iterator[str]:
    """The properties that the record has, but not as the number or time that the expression needs."""
    if isinstance(node, Call):
        for each in node.arguments:
            yield from unreadable(each, record, node.function == "seconds")
    elif isinstance(node, Property) and record.get(node.name) is not None:
        try:
            instants.parse(record[node.name]) if is_time else _number(node.name, record)
        except Refused:
            yield node.name


@lru_cache(maxsize=1024)
def _compiled(expression: str, in_fractions: bool) -> Evaluate:
    return _evaluator(parse(expression), _IN_FRACTIONS if in_fractions else _IN_DECIMALS)


def _decimal(number: Decimal | Fraction) -> Decimal:
    if isinstance(number, Decimal):
        return number
    divide = _STEP.divide if ends(number) else _DIVISION.divide
    return divide(number.numerator, number.denominator)


def _evaluator(node: Node, functions: Functions) -> Evaluate:
    match node:
        case Property(name):
            return partial(_number, name)
        case Call("coalesce", arguments):
            return partial(_first_present, [_evaluator(each, functions) for each in arguments])
        case Call("seconds", arguments):
            start, end = (_instant(each, functions) for each in arguments)
            return lambda record: Decimal(end(record) - start(record)).scaleb(-6, _STEP)
        case Call(name, arguments):
            function, steps = functions[name], [_evaluator(each, functions) for each in arguments]
            return lambda record: function(*[each(record) for each in steps])
    return lambda _: node


def _present(name: str, record: Record) -> object:
    if (value := record.get(name)) is None:
        raise _Missing
    return value


def _number(name: str, record: Record) -> Decimal:
    if (number := numeric(_present(name, record))) is None:
        raise Refused("is not a number")
    return number


def _first_present(steps: list[Evaluate], record: Record) -> Any:
    for step in steps[:-1]:
        try:
            return step(record)
        except _Missing:
            continue
    return steps[-1](record)


def _instant(node: Node, functions: Functions) -> Callable[[Record], int]:
    """A property is read as an event's timestamp is. Anything else gives epoch milliseconds."""
    if isinstance(node, Property):
        return lambda record: instants.parse(_present(node.name, record))
    value = _evaluator(node, functions)
    return lambda record: instants.parse(_decimal(value(record)))


def _rounded(rounding: str, number: Decimal, places: Decimal = ZERO) -> Decimal:
    return _STEP.plus(number.quantize(Decimal(1).scaleb(-int(places)), rounding, _ROUNDING))


def _in_fractions(function: Callable[..., Fraction | int], *numbers: Decimal | Fraction) -> Fraction:
    result = Fraction(function(*[Fraction(each) for each in numbers]))
    if max(abs(result.numerator), result.denominator) > _LARGEST_TERM:
        raise OverflowError
    return result


def _half_up(number: Fraction, places: Fraction) -> Fraction:
    unit = Fraction(10) ** -int(places)
    return math.floor(abs(number) / unit + Fraction(1, 2)) * (unit if number > 0 else -unit)


_ON_FRACTIONS: Functions = {
    **_ARITHMETIC,
    "negate": operator.neg,
    "abs": abs,
    "max": max,
    "min": min,
    "ceil": math.ceil,
    "floor": math.floor,
    "round": _half_up,
}
_IN_FRACTIONS: Functions = {name: partial(_in_fractions, each) for name, each in _ON_FRACTIONS.items()}
_IN_DECIMALS: Functions = {
    "+": _STEP.add,
    "-": _STEP.subtract,
    "*": _STEP.multiply,
    "/": _DIVISION.divide,
    "negate": _STEP.minus,
    "abs": _STEP.abs,
    "ceil": partial(_rounded, ROUND_CEILING),
    "floor": partial(_rounded, ROUND_FLOOR),
    "round": partial(_rounded, ROUND_HALF_UP),
    "max": max,
    "min": min,
}
