"""API Gateway: routing, the authorizer, the usage plan, and proxy events."""

import base64
import threading
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qs

from meterline.base.errors import Unavailable
from meterline.base.runtime import Runtime
from meterline_cli.local.invoke import invoke
from meterline_cli.local.template import Endpoint, template
from meterline_cli.local.throttle import Throttle

MAX_PAYLOAD_BYTES = 10 * 1024 * 1024

_ONE_AT_A_TIME = threading.Lock()
"""Powertools keeps the current request on a class attribute. Were two requests to run at once in a
process, one workspace could be answered with another's identity."""


@dataclass(frozen=True)
class HttpRequest:
    method: str
    target: str
    """The path and query, still percent-encoded."""
    headers: Mapping[str, str] = field(default_factory=dict)
    """Names in lower case."""
    body: bytes = b""


@dataclass(frozen=True)
class HttpResponse:
    status: int
    headers: Mapping[str, str]
    body: bytes


class Gateway:
    def __init__(self, runtime: Runtime, throttle: Throttle) -> None:
        self._runtime = runtime
        self._throttle = throttle
        self._authorizer = template().authorizer
        # A literal segment wins over a parameter, and "{" sorts after every letter.
        self._endpoints = sorted(template().endpoints, key=lambda each: each.path)

    def handle(self, request: HttpRequest) -> HttpResponse:
        if not (match := self._match(request)):
            return _refusal("MISSING_AUTHENTICATION_TOKEN")
        if len(request.body) > MAX_PAYLOAD_BYTES:
            return _refusal("REQUEST_TOO_LARGE")
        if match[0].public:
            return self.forward(request, {})
        try:
            if not (caller := self._authorize(request)):
                return _refusal("UNAUTHORIZED")
            if not self._throttle.allows(caller["workspace"]):
                return _refusal("THROTTLED")
        except Unavailable:
            return _refusal("DEFAULT_5XX")
        return self.forward(request, caller)

    def forward(self, request: HttpRequest, caller: Mapping[str, str]) -> HttpResponse:
        """Call the route's function for a caller that is known already."""
        endpoint, event = self.proxy_event(request, caller)
        with _ONE_AT_A_TIME:
            reply = invoke(endpoint.function, event, self._runtime)
        headers = {name: ", ".join(values) for name, values in reply["multiValueHeaders"].items()}
        return HttpResponse(reply["statusCode"], headers, (reply["body"] or "").encode())

    def proxy_event(self, request: HttpRequest, caller: Mapping[str, str]) -> tuple[Endpoint, dict[str, Any]]:
        match = self._match(request)
        assert match
        endpoint, parameters = match
        path, _, text = request.target.partition("?")
        query = parse_qs(text, keep_blank_values=True)
        return endpoint, {
            "resource": endpoint.path,
            "path": path,
            "httpMethod": request.method,
            "headers": dict(request.headers),
            "multiValueHeaders": {name: [value] for name, value in request.headers.items()},
            "queryStringParameters": {name: values[-1] for name, values in query.items()} or None,
            "multiValueQueryStringParameters": query or None,
            "pathParameters": parameters or None,
            "stageVariables": None,
            "requestContext": {
                "resourcePath": endpoint.path,
                "httpMethod": request.method,
                "path": path,
                "stage": "live",
                "requestId": str(uuid.uuid4()),
                "authorizer": dict(caller),
            },
            "body": base64.b64encode(request.body).decode() or None,
            "isBase64Encoded": bool(request.body),
        }

    def _match(self, request: HttpRequest) -> tuple[Endpoint, dict[str, str]] | None:
        given = request.target.partition("?")[0].removesuffix("/").split("/")
        for endpoint in self._endpoints:
            if endpoint.method == request.method and len(wanted := endpoint.path.split("/")) == len(given):
                pairs = list(zip(wanted, given, strict=True))
                if all(want == got or (want.startswith("{") and got) for want, got in pairs):
                    return endpoint, {want[1:-1]: got for want, got in pairs if want.startswith("{")}
        return None

    def _authorize(self, request: HttpRequest) -> dict[str, str] | None:
        event = {
            "type": "TOKEN",
            "authorizationToken": request.headers.get("authorization"),
            "methodArn": f"arn:aws:execute-api:local:000000000000:local/live/{request.method}/",
        }
        try:
            caller: dict[str, str] = invoke(self._authorizer, event, self._runtime)["context"]
        except Exception as error:
            if str(error) == "Unauthorized":
                return None
            raise
        return caller


def _refusal(kind: str) -> HttpResponse:
    defined = template().resources["Api"]["GatewayResponses"][kind]
    extra = {
        name: value.strip("'")
        for name, value in defined.get("ResponseParameters", {}).get("Headers", {}).items()
    }
    body = defined["ResponseTemplates"]["application/json"].encode()
    return HttpResponse(defined["StatusCode"], {"Content-Type": "application/json", **extra}, body)
