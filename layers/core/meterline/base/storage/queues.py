"""The delivery queue: at least once, in any order."""

from functools import cached_property
from typing import Any, Protocol

import botocore.session
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.telemetry import log_failure

_MAX_DELAY_SECONDS = 900
_CONFIG = Config(connect_timeout=1, read_timeout=4, retries={"mode": "standard", "total_max_attempts": 2})


class Queue(Protocol):
    def send(self, body: str, delay: int) -> None:
        """A long delay may be cut short, so the receiver has to check the time."""


class SqsQueue:
    def __init__(self, url: str) -> None:
        self._url = url

    @cached_property
    def _client(self) -> Any:
        return botocore.session.get_session().create_client("sqs", config=_CONFIG)

    def send(self, body: str, delay: int) -> None:
        seconds = min(-(-delay // SECOND), _MAX_DELAY_SECONDS)
        try:
            self._client.send_message(QueueUrl=self._url, MessageBody=body, DelaySeconds=seconds)
        except (BotoCoreError, ClientError) as error:
            log_failure("SQS refused a message", error)
            raise Unavailable("The queue cannot be reached") from None
