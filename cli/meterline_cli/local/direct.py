"""The API of a stack in this process, as an admin of the default workspace, without a socket or a key."""

import httpx

from meterline.base.auth import Caller, Scope
from meterline.base.errors import Unavailable
from meterline_cli import workspace_admin
from meterline_cli.local.gateway import Gateway, HttpRequest
from meterline_cli.remote import Remote

_CALLER = Caller(workspace_admin.DEFAULT, frozenset({Scope.ADMIN})).to_context()


def direct(gateway: Gateway) -> Remote:
    """A 503 is raised rather than waited for, as the caller knows best what to do again."""

    def forward(request: httpx.Request) -> httpx.Response:
        target = request.url.raw_path.decode()
        sent = HttpRequest(request.method, target, dict(request.headers), request.read())
        answer = gateway.forward(sent, _CALLER)
        response = httpx.Response(answer.status, headers=answer.headers, content=answer.body)
        if answer.status == Unavailable.status:
            raise Unavailable(response.json()["message"])
        return response

    return Remote("http://in-process", httpx.MockTransport(forward), key="unused")
