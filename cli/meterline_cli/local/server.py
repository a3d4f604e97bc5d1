"""Serving the local stack over HTTP, on loopback only."""

import logging
from collections.abc import Iterable
from http import HTTPStatus
from typing import Any
from wsgiref.types import StartResponse, WSGIEnvironment

from waitress.server import create_server

from meterline_cli.local.gateway import MAX_PAYLOAD_BYTES, HttpRequest
from meterline_cli.local.stack import LocalStack

HOST = "127.0.0.1"


def listen(stack: LocalStack, port: int) -> Any:
    """A server that is bound to its port and not yet running."""

    def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        headers = {
            name.removeprefix("HTTP_").replace("_", "-").lower(): value
            for name, value in environ.items()
            if name.startswith("HTTP_") or name == "CONTENT_TYPE"
        }
        body = environ["wsgi.input"].read(MAX_PAYLOAD_BYTES + 1)
        request = HttpRequest(environ["REQUEST_METHOD"], environ["REQUEST_URI"], headers, body)
        response = stack.gateway.handle(request)
        if request.method != "GET":
            stack.wake()
        start_response(
            f"{response.status} {HTTPStatus(response.status).phrase}", list(response.headers.items())
        )
        return [response.body] if response.body and request.method != "HEAD" else []

    # Requests wait for one another by design, so a queue is nothing to warn about.
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    return create_server(application, host=HOST, port=port, threads=8, ident="meterline")
