"""Reading a request body as exact JSON, whatever content type it claims."""

import base64
import json
import zlib
from collections.abc import Mapping
from typing import Any

from meterline.base.errors import Invalid, TooLarge
from meterline.base.values import exact_json

MAX_BODY_BYTES = 4 * 1024 * 1024


def read_json(event: Mapping[str, Any]) -> Any:
    try:
        text = _bytes(event).decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise Invalid("body", f"is not UTF-8 (see byte {error.start}); encode it as UTF-8") from None
    if not text.strip():
        raise Invalid("body", "is empty; send JSON")
    try:
        return exact_json.loads(text)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise Invalid("body", f"is not valid JSON: {error.msg} ({place})") from None


def _bytes(event: Mapping[str, Any]) -> bytes:
    body = event.get("body") or ""
    data = base64.b64decode(body) if event.get("isBase64Encoded") else body.encode(errors="surrogatepass")
    if data.startswith(b"\x1f\x8b"):
        data = _inflated(data)
    if len(data) > MAX_BODY_BYTES:
        raise TooLarge("The body is larger than 4 MiB; send fewer events in each request")
    return data


def _inflated(data: bytes) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(data, MAX_BODY_BYTES + 1)
    except zlib.error:
        raise Invalid("body", "is damaged gzip data; compress it again") from None
