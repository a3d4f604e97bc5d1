"""Checking a deployed stack. A check passes only on what it has seen, and a failure names its fix."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from botocore.exceptions import BotoCoreError, ClientError

from meterline.base.errors import ApiError

AWS_TROUBLE = (ApiError, BotoCoreError, ClientError)
"""What keeps a check from being made, such as a permission that the user lacks."""


class Status(StrEnum):
    PASSED = "passed"
    WARNING = "warning"
    FAILED = "FAILED"
    NOT_CHECKED = "not checked"


@dataclass(frozen=True)
class Result:
    status: Status
    detail: str
    fix: str | None = None


Report = Callable[[str, Result], None]
"""Takes a check's name and its result."""


def passed(detail: str) -> Result:
    return Result(Status.PASSED, detail)


def failed(detail: str, fix: str) -> Result:
    return Result(Status.FAILED, detail, fix)


def not_checked(reason: str) -> Result:
    return Result(Status.NOT_CHECKED, reason)


def result_of(check: Callable[[], Result]) -> Result:
    try:
        return check()
    except AWS_TROUBLE as error:
        return not_checked(str(error))
