"""What these senders need of a function beyond its routes: their headers read, and `detail` in errors."""

from collections.abc import Mapping
from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from meterline.base.http.api import Api
from meterline.base.http.replies import json_text
from meterline.base.values import exact_json


class SendersApi(Api):
    @property
    def headers(self) -> dict[str, str]:
        """Of the request that is being answered, with names in lower case."""
        sent = self._resolver.current_event.raw_event.get("headers") or {}
        return {name.lower(): value for name, value in sent.items()}

    def __call__(self, event: Mapping[str, Any], context: LambdaContext) -> dict[str, Any]:
        reply = super().__call__(event, context)
        if reply["statusCode"] < 400:
            return reply
        error = exact_json.loads(reply["body"])
        return {**reply, "body": json_text({**error, "detail": error["message"]})}
