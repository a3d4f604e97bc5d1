"""Field types and base classes for the models at the edge."""

import json
from collections.abc import Mapping
from decimal import Decimal
from functools import cache
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic.fields import FieldInfo

from meterline.base.errors import Invalid, Problem, Refused
from meterline.base.values import instants, numbers

MAX_IDENTIFIER_BYTES = 256
AFTER_EVERY_IDENTIFIER = "\U0010ffff" * (MAX_IDENTIFIER_BYTES // 4 + 1)
_MAX_FIELDS = 200
"""Far more than any model has."""

Scalar = str | int | Decimal | bool | None


def utf8(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise Refused("holds a lone surrogate (half of a \\u pair); send whole Unicode characters") from None


def _text(value: object, limit: int) -> str:
    if not isinstance(value, str):
        raise Refused("must be a string")
    if len(utf8(value)) > limit:
        raise Refused(f"is longer than {limit} bytes; shorten it")
    return value


def identifier(value: object) -> str:
    if isinstance(value, str) and value.isascii() and 0 < len(value) <= MAX_IDENTIFIER_BYTES:
        return value
    if value == "":
        raise Refused("must not be empty")
    return _text(value, MAX_IDENTIFIER_BYTES)


def _not_null(text: str) -> str:
    if text == "null":
        raise Refused("must be an id")
    return text


def scalar(value: object) -> Scalar:
    if isinstance(value, str):
        utf8(value)
        return value
    if value is None or isinstance(value, bool) or (isinstance(value, int) and abs(value) < 10**38):
        return value
    if isinstance(value, dict | list):
        raise Refused("is nested; use a string, number, boolean, null, or a flat array of those")
    return numbers.checked(value)


def scalar_or_array(value: object) -> Scalar | list[Scalar]:
    return [scalar(each) for each in value] if isinstance(value, list) else scalar(value)


def _number(value: object) -> Decimal:
    spelt = numbers.numeric(value) if isinstance(value, str) else None
    return numbers.checked(value if spelt is None else spelt)


def _not_negative(number: Decimal) -> Decimal:
    if number < 0:
        raise Refused("must not be negative")
    return number


def _positive(number: Decimal) -> Decimal:
    if number <= 0:
        raise Refused("must be above zero")
    return number


Identifier = Annotated[
    str,
    PlainValidator(identifier),
    WithJsonSchema({"type": "string", "minLength": 1, "maxLength": MAX_IDENTIFIER_BYTES}),
]
MadeId = Annotated[Identifier, AfterValidator(_not_null)]
"""In a query, an id that Meterline has made. Unlike a user's name, it is never the word null."""
Label = Annotated[
    str, PlainValidator(lambda value: _text(value, 256)), WithJsonSchema({"type": "string", "maxLength": 256})
]
Paragraph = Annotated[
    str,
    PlainValidator(lambda value: _text(value, 5000)),
    WithJsonSchema({"type": "string", "maxLength": 5000}),
]
Number = Annotated[Decimal, PlainValidator(_number), WithJsonSchema({"type": "number"})]
NotNegative = Annotated[Number, AfterValidator(_not_negative)]
Positive = Annotated[Number, AfterValidator(_positive)]
Instant = Annotated[
    int,
    PlainValidator(instants.parse),
    WithJsonSchema(
        {
            "anyOf": [{"type": "string"}, {"type": "integer"}],
            "description": "ISO 8601 or epoch milliseconds",
            "examples": ["2025-03-04T09:30:00Z"],
        }
    ),
]

# In replies.
Total = Annotated[Decimal, AfterValidator(numbers.trimmed), WithJsonSchema({"type": "number"})]
Timestamp = Annotated[str, WithJsonSchema({"type": "string", "format": "date-time"})]


def is_unset(value: object) -> bool:
    """For fields that are left out rather than null, such as those that the first release cannot read."""
    return value is None or value in ((), {})


class Model(BaseModel):
    """Ignores unknown fields. Validators are built on first use, which keeps cold starts short."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Without the cached properties, which pydantic would carry over to a copy that differs."""
        copy = super().model_copy(update=update, deep=deep)
        for name in copy.__dict__.keys() - type(self).model_fields.keys():
            del copy.__dict__[name]
        return copy


def _max_length(hint: object) -> int | None:
    """That of a field's own array, wherever its annotation states it."""
    if isinstance(hint, FieldInfo):
        parts = (*hint.metadata, hint.annotation)
    else:
        parts = () if get_origin(hint) in (tuple, list, dict) else get_args(hint)
    return next(filter(None, map(_max_length, parts)), getattr(hint, "max_length", None))


@cache
def _max_lengths(model: type[BaseModel]) -> dict[str, int]:
    return {name: most for name, field in model.model_fields.items() if (most := _max_length(field))}


def _check_sizes(model: type[BaseModel], data: Mapping[str, Any]) -> None:
    """Pydantic makes an error for every bad member and unknown field, also far past a tuple's limit."""
    for name, most in _max_lengths(model).items():
        if isinstance(members := data.get(name), list) and len(members) > most:
            raise Refused(f"holds {len(members)} items; send at most {most}", name)
    if len(data) > _MAX_FIELDS:
        unknown = next(name for name in data if name not in model.model_fields)
        raise Refused(_MESSAGES["extra_forbidden"], unknown)


class Strict(Model):
    """Refuses unknown fields, for objects in which a misspelt one would change the bill."""

    model_config = ConfigDict(extra="forbid")

    ignored: ClassVar[frozenset[str]] = frozenset()
    """Read-only fields, and Hyperline's fields that have no bearing on an amount."""
    only: ClassVar[Mapping[str, object]] = {}
    """Hyperline's options, each with the one value that says what Meterline does."""

    @model_validator(mode="before")
    @classmethod
    def _drop_ignored(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for name, value in cls.only.items():
            spelt = json.dumps(value)
            if data.get(name) not in (None, value, spelt):
                raise Refused(f"is supported only as {spelt}; give that, or leave it out", name)
        # Typed clients send null for whatever they leave unset, so null means the default.
        unset = {name for name, field in cls.model_fields.items() if not field.is_required()}
        kept = {
            name: value
            for name, value in data.items()
            if name not in cls.ignored and name not in cls.only and not (value is None and name in unset)
        }
        _check_sizes(cls, kept)
        return kept


_MESSAGES = {
    "missing": "is required",
    "extra_forbidden": "is not a supported field; check its spelling or remove it",
    "model_type": "must be a JSON object",
    "dict_type": "must be a JSON object",
    "tuple_type": "must be an array",
    "list_type": "must be an array",
    "string_unicode": "holds a lone surrogate (half of a \\u pair); send whole Unicode characters",
}


def as_invalid(error: ValidationError, whole: str = "body") -> Invalid:
    """Pydantic's findings in the API's words."""
    problems: list[Problem] = []
    for found in error.errors(include_url=False, include_input=False)[:20]:
        if problems and found["type"] == "too_short":
            continue  # only because its members were refused
        cause = found.get("ctx", {}).get("error")
        location = (*found["loc"], *getattr(cause, "path", ()))
        message = str(cause) if cause else _MESSAGES.get(found["type"], found["msg"])
        if (
            location[-3:-2] == ("prices",)
            and isinstance(location[-2], int)
            and not message.startswith("tier")
        ):
            message = f"in tier {location[-2] + 1}: {message}"
        path = ".".join(str(step)[:80] for step in location)
        problems.append(Problem(path or whole, message.replace("Input should", "must")))
    return Invalid(problems[0].path, problems[0].message, problems[1:])
