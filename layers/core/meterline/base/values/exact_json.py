"""JSON in which no number is ever a float."""

import json
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal, InvalidOperation
from typing import Any

import simplejson
from pydantic import BaseModel

from meterline.base.values.numbers import Unusable

Verbatim = simplejson.RawJSON
"""Text that is JSON already, and is written as it stands."""

_MAX_PLACES = 200
"""Only a number that is refused or ignored is further out. Written in full, `1e999999` is a megabyte."""
_UNROUNDED = Context(prec=MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX)


def _decimal(text: str) -> Decimal | Unusable:
    try:
        return Decimal(text)
    except InvalidOperation:
        return Unusable(text)


def _integer(text: str) -> int | Decimal | Unusable:
    # int() takes quadratic time and refuses very long input; Decimal does neither.
    return int(text) if len(text) < 40 else _decimal(text)


def _as_sent(value: object) -> object:
    if isinstance(value, Decimal):
        # One that is far out is echoed as text, which any client can parse.
        return Verbatim(format(value, "f")) if abs(value.adjusted()) < _MAX_PLACES else str(value)
    if isinstance(value, BaseModel):
        return value.model_dump(by_alias=True)
    if isinstance(value, Unusable):
        return value.text
    raise TypeError(f"{type(value).__name__} has no JSON form")


def _normalised(value: object) -> object:
    if not isinstance(value, Decimal):
        return _as_sent(value)
    number = value.normalize(_UNROUNDED) if value else Decimal(0)
    return Verbatim(format(number, "f" if abs(number.adjusted()) < _MAX_PLACES else "e"))


def _encoder(**options: Any) -> simplejson.JSONEncoder:
    return simplejson.JSONEncoder(separators=(",", ":"), use_decimal=False, ensure_ascii=False, **options)


_DECODER = json.JSONDecoder(parse_float=_decimal, parse_int=_integer, parse_constant=Unusable)
_ENCODER = _encoder(default=_as_sent)
_CANONICAL = _encoder(default=_normalised, sort_keys=True)


def loads(text: str) -> Any:
    return _DECODER.decode(text)


def dumps(value: object) -> str:
    return _ENCODER.encode(value)


def canonical(value: object) -> str:
    """One text for all spellings of a value: keys in order, 1.0 as 1."""
    return _CANONICAL.encode(value)
