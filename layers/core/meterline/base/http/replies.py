"""Replies, and the cap that Lambda puts on their size."""

from dataclasses import asdict
from typing import Any, Generic, TypeVar

from aws_lambda_powertools.event_handler import Response

from meterline.base.errors import ApiError, Invalid, Unavailable
from meterline.base.values import exact_json
from meterline.base.values.fields import Model

MAX_REPLY_BYTES = 6_200_000
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}

Reply = Response[Any]
T = TypeVar("T")


class Encoded(Generic[T]):
    """A reply of type T that is JSON text already."""

    def __init__(self, text: str) -> None:
        self.text = text


class CsvPage(Response[str]):
    def __init__(self, text: str, next_cursor: str | None) -> None:
        headers = _HEADERS | ({"Next-Cursor": next_cursor} if next_cursor else {})
        super().__init__(200, "text/csv; charset=utf-8", text, headers)


class ProblemReply(Model):
    path: str
    message: str


class ErrorReply(Model):
    message: str
    errors: list[ProblemReply] | None = None


def json_text(value: object) -> str:
    if isinstance(value, Encoded):
        return value.text
    # Echoed input may hold a lone surrogate, which only an escape can carry.
    return exact_json.dumps(value).encode(errors="backslashreplace").decode()


def size_in_reply(text: str) -> int:
    """Lambda's 6 MB counts the body as a JSON string, in which quotes and backslashes double."""
    return len(text.encode()) + text.count('"') + text.count("\\")


def fits(text: str) -> bool:
    return size_in_reply(text) <= MAX_REPLY_BYTES


def json_reply(status: int, text: str, **headers: str) -> Reply:
    if not fits(text):
        raise Invalid("take", "the reply would be larger than 6 MB; ask for fewer items")
    return Response(status, "application/json", text, _HEADERS | headers)


def error_reply(error: ApiError) -> Reply:
    body: dict[str, object] = {"message": str(error), **error.details}
    if isinstance(error, Invalid):
        body["errors"] = [asdict(problem) for problem in error.problems]
    headers = {"Retry-After": "2"} if isinstance(error, Unavailable) else {}
    return json_reply(error.status, json_text(body), **headers)
