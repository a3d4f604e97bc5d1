"""CloudEvents' binary mode: the attributes are `ce-*` headers, and the body is the data."""

import re
from collections.abc import Mapping
from urllib.parse import unquote

from meterline.base.errors import Invalid

ATTRIBUTES = ("specversion", "id", "source", "type", "subject", "time")

_QUOTED = re.compile(r'"((?:[^"\\]|\\.)*)"')


def is_binary(headers: Mapping[str, str]) -> bool:
    """The content type decides first, as a structured event may repeat its attributes in headers."""
    if headers.get("content-type", "").lower().startswith("application/cloudevents"):
        return False
    return any(f"ce-{name}" in headers for name in ATTRIBUTES)


def structured(headers: Mapping[str, str], body: object) -> dict[str, object]:
    given = (name for name in ATTRIBUTES if f"ce-{name}" in headers)
    return {**{name: _decoded(f"ce-{name}", headers[f"ce-{name}"]) for name in given}, "data": body}


def _decoded(header: str, value: str) -> str:
    # Other bytes have no agreed encoding in a header, and a wrong guess would name another customer.
    if not value.isascii():
        raise Invalid(header, "is not ASCII; percent-encode its UTF-8, or use structured mode")
    if quoted := _QUOTED.fullmatch(value):
        value = re.sub(r"\\(.)", r"\1", quoted[1])
    try:
        return unquote(value, errors="strict")
    except UnicodeDecodeError:
        raise Invalid(header, "is not percent-encoded UTF-8; write a percent sign as %25") from None
