"""Working out an expression for a record. Exact, but for a division, which keeps 38 digits. Pure."""

from collections.abc import Callable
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
from functools import lru_cache, partial
from typing import Annotated

from pydantic import PlainValidator, WithJsonSchema

from meterline.base.errors import Refused
from meterline.base.values import instants
from meterline.base.values.fields import utf8
from meterline.base.values.numbers import EXACT, LARGEST, MAX_DIGITS, SMALLEST, ZERO, numeric
from meterline.metering.events import Record
from meterline.metering.meters.expression_syntax import MAX_LENGTH, Call, Node, Property, parse

MAX_STEP_DIGITS = 200
"""Of any step's result, and of its exponent. Sums of such results, and fees on them, still fit EXACT."""

_OUT_OF_RANGE: list[type[DecimalException]] = [Overflow, Subnormal, InvalidOperation, DivisionByZero]
_context = partial(Context, Emin=-MAX_STEP_DIGITS, Emax=MAX_STEP_DIGITS)
_STEP = _context(prec=MAX_STEP_DIGITS, traps=[*_OUT_OF_RANGE, Inexact])
_DIVISION = _context(prec=MAX_DIGITS, traps=_OUT_OF_RANGE)
_ROUNDING = Context(prec=EXACT.prec)

Evaluate = Callable[[Record], Decimal]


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


def value_of(expression: str, record: Record) -> Decimal | None:
    """None where a value is missing or no number, at a division by zero, and out of range."""
    try:
        result = _compiled(expression)(record)
    except (_Missing, Refused, DecimalException):
        return None
    if not result:
        return ZERO
    return result if SMALLEST <= result.copy_abs() <= LARGEST else None


@lru_cache(maxsize=1024)
def _compiled(expression: str) -> Evaluate:
    return _evaluator(parse(expression))


def _evaluator(node: Node) -> Evaluate:
    match node:
        case Property(name):
            return partial(_number, name)
        case Call("coalesce", arguments):
            return partial(_first_present, [_evaluator(each) for each in arguments])
        case Call("seconds", arguments):
            start, end = map(_instant, arguments)
            return lambda record: Decimal(end(record) - start(record)).scaleb(-6, _STEP)
        case Call(name, arguments):
            function, steps = _FUNCTIONS[name], [_evaluator(each) for each in arguments]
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


def _first_present(steps: list[Evaluate], record: Record) -> Decimal:
    for step in steps[:-1]:
        try:
            return step(record)
        except _Missing:
            continue
    return steps[-1](record)


def _instant(node: Node) -> Callable[[Record], int]:
    """A property is read as an event's timestamp is. Anything else gives epoch milliseconds."""
    value = partial(_present, node.name) if isinstance(node, Property) else _evaluator(node)
    return lambda record: instants.parse(value(record))


def _rounded(rounding: str, number: Decimal, places: Decimal = ZERO) -> Decimal:
    return _STEP.plus(number.quantize(Decimal(1).scaleb(-int(places)), rounding, _ROUNDING))


_FUNCTIONS: dict[str, Callable[..., Decimal]] = {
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
