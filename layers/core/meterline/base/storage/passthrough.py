"""Letting requests and replies past botocore's walk over their shapes.

`wire` builds exactly the JSON that DynamoDB takes, with binary values in base64, so the walk would
change nothing. For a large batch it is about half of the function's CPU.
"""

import json
from typing import Any


def install(client: Any) -> None:
    events = client.meta.events
    events.register("provide-client-params.dynamodb.*", _hold_request)
    events.register("before-call.dynamodb.*", _send_request)
    events.register("before-parse.dynamodb.*", _read_reply)


def _hold_request(params: dict[str, Any], context: dict[str, Any], **_: object) -> dict[str, Any]:
    context["meterline_request"] = params
    # Choosing the endpoint looks at the table names of a batch.
    return (
        {"RequestItems": {table: {} for table in params["RequestItems"]}} if "RequestItems" in params else {}
    )


def _send_request(params: dict[str, Any], context: dict[str, Any], **_: object) -> None:
    params["body"] = json.dumps(context["meterline_request"], separators=(",", ":")).encode()


def _read_reply(response_dict: dict[str, Any], customized_response_dict: dict[str, Any], **_: object) -> None:
    if response_dict["status_code"] == 200:
        customized_response_dict.update(json.loads(response_dict["body"] or b"{}"))
        response_dict["body"] = b"{}"
