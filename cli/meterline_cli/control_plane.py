"""AWS's management calls. Their quotas are for the whole account, so any call may have to wait its turn."""

from collections.abc import Callable
from typing import Any, TypeVar

from botocore.exceptions import ClientError

from meterline.base.clock import MINUTE, SECOND, Clock
from meterline.base.errors import Unavailable
from meterline_cli.output import note

R = TypeVar("R")

PATIENCE = 3 * MINUTE
"""Several turns of the slowest quota: API Gateway allows one `UpdateUsagePlan` in 20 seconds."""

_LONGEST_PAUSE = 5 * SECOND
# Not LimitExceededException: that is a limit on how many things exist, which no wait lifts.
_THROTTLED = {"TooManyRequestsException", "Throttling", "ThrottlingException"}


class Service:
    def __init__(self, client: Any, clock: Clock) -> None:
        self._client = client
        self._clock = clock

    def call(self, operation: str, **parameters: object) -> dict[str, Any]:
        reply: dict[str, Any] = self._in_turn(lambda: getattr(self._client, operation)(**parameters))
        return reply

    def items(self, operation: str, **parameters: object) -> list[dict[str, Any]]:
        """The whole of one of API Gateway's lists, in the largest pages that it gives."""

        def read() -> list[dict[str, Any]]:
            paginator = self._client.get_paginator(operation)
            pages = paginator.paginate(**parameters, PaginationConfig={"PageSize": 500})
            return [each for page in pages for each in page.get("items", ())]

        return self._in_turn(read)

    def _in_turn(self, call: Callable[[], R]) -> R:
        give_up = self._clock.now() + PATIENCE
        pause = SECOND
        while True:
            try:
                return call()
            except ClientError as error:
                if error.response.get("Error", {}).get("Code") not in _THROTTLED:
                    raise
                if self._clock.now() >= give_up:
                    raise Unavailable(f"AWS keeps throttling {error.operation_name}; try later") from None
                if pause == SECOND:
                    note(f"Waiting for AWS, which limits how often {error.operation_name} may be called")
            self._clock.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
