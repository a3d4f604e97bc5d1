"""Codes: the names that users give to things in their catalogue, and may use in place of the ids.

A code becomes an id where a request is checked, so nothing that is stored refers to one.
"""

import re
from collections.abc import Callable
from typing import Annotated

from pydantic import AfterValidator, PlainValidator, ValidationInfo, WithJsonSchema

from meterline.base.errors import Refused

IdOf = Callable[[str, str], str]
"""From the prefix of a kind's ids, and an id or a code, to the id. A request's context for pydantic."""

_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}"
_CODE = re.compile(_PATTERN)
_ID = re.compile(r"[a-z]{3}_[0-9a-f]{23}")


def is_code(text: str) -> bool:
    return bool(_CODE.fullmatch(text)) and not _ID.fullmatch(text) and text != "null"


def _code(value: object) -> str:
    if not (isinstance(value, str) and is_code(value)):
        cause = "must be text of up to 64 letters, digits, _, . and -, begin with a letter or digit"
        raise Refused(f"{cause}, and be neither an id nor the word null")
    return value


Code = Annotated[str, PlainValidator(_code), WithJsonSchema({"type": "string", "pattern": f"^{_PATTERN}$"})]


def or_code(prefix: str) -> AfterValidator:
    """For a field that holds an id. An unknown code stays as it is, and so is not found later."""

    def resolve(text: str, info: ValidationInfo) -> str:
        return str(info.context(prefix, text)) if info.context else text

    return AfterValidator(resolve)
