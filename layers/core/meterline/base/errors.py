"""What can go wrong with a request, each with the status that the API gives it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


class ApiError(Exception):
    """The message goes to the caller as it stands."""

    status = 500
    details: Mapping[str, object] = {}
    """Further fields of the reply."""


@dataclass(frozen=True)
class Problem:
    path: str
    message: str

    def __str__(self) -> str:
        return f"{self.path}: {self.message}" if self.path else self.message


class Invalid(ApiError):
    status = 400

    def __init__(self, path: str, message: str, more: Sequence[Problem] = ()) -> None:
        self.problems = (Problem(path, message), *more)
        rest = f" (and {len(more) - 2} more)" if len(more) > 2 else ""
        super().__init__("; ".join(map(str, self.problems[:3])) + rest)


class Forbidden(ApiError):
    status = 403


class NotFound(ApiError):
    status = 404


class Conflict(ApiError):
    status = 409


class TooLarge(ApiError):
    status = 413


class Unavailable(ApiError):
    """The same request may well succeed later."""

    status = 503


class Refused(ValueError):
    """A value is not acceptable. `path` points below the field that is being checked."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.path = path


def quoted(text: object) -> str:
    """A caller's text, short and escaped enough to stand in a message."""
    shown = str(text)
    return repr(shown if len(shown) <= 60 else shown[:57] + "...")
