"""The HTTP API, for the commands that go through it."""

import os
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Annotated, Any
from urllib.parse import quote

import httpx
import typer

from meterline.base.errors import ApiError, Invalid
from meterline.base.values import exact_json
from meterline_cli.output import note

DEFAULT_URL = "http://127.0.0.1:8080"
PATIENCE_SECONDS = 900
BUSY = (502, 503, 504)
_CONNECTION_TRIES = 4

Url = Annotated[str, typer.Option("--url", envvar="METERLINE_URL", help="The API's base URL.")]


class Failed(ApiError):
    def __init__(self, status: int, message: str, errors: list[dict[str, str]]) -> None:
        super().__init__(message)
        self.status = status
        self.errors = errors


def segment(text: str) -> str:
    """Dots are escaped too, or a customer called `..` would be read as a step up."""
    return quote(text, safe="").replace(".", "%2E")


class Remote:
    def __init__(self, url: str, transport: httpx.BaseTransport | None = None, key: str = "") -> None:
        key = key or os.environ.get("METERLINE_API_KEY", "").strip()
        if not (key and key.isascii() and key.isprintable()):
            raise Invalid("METERLINE_API_KEY", "must be set to an API key; `meterline keys create` makes one")
        if not url.startswith(("http://", "https://")):
            raise Invalid("METERLINE_URL", "must start with http:// or https://")
        self._url = url
        try:
            self._http = httpx.Client(
                base_url=url, headers={"Authorization": f"Bearer {key}"}, timeout=60, transport=transport
            )
        except httpx.InvalidURL as error:
            raise Invalid("METERLINE_URL", str(error)) from None

    def get(self, path: str, **query: object) -> Any:
        return self._call("GET", path, params=_parameters(query))

    def csv_pages(self, path: str, **query: object) -> Iterator[str]:
        while True:
            reply = self._call("GET", path, read=_as_csv, params=_parameters(query))
            yield reply.text
            if not (cursor := reply.headers.get("Next-Cursor")):
                return
            query["cursor"] = cursor

    def post(self, path: str, body: bytes, wait_if_busy: bool = True, idempotency_key: str = "") -> Any:
        headers = {"Content-Type": "application/json"}
        if idempotency_key:
            headers["Idempotency-Key"] = idempotency_key
        return self._call("POST", path, wait_if_busy, content=body, headers=headers)

    def put(self, path: str, body: bytes, idempotency_key: str) -> Any:
        headers = {"Content-Type": "application/json", "Idempotency-Key": idempotency_key}
        return self._call("PUT", path, content=body, headers=headers)

    def delete(self, path: str) -> None:
        self._call(
            "DELETE", path, read=lambda reply: reply, headers={"Idempotency-Key": secrets.token_hex(16)}
        )

    def each(self, path: str, **query: object) -> Iterator[Any]:
        """Every item of a list that is paged by `take` and `skip`."""
        skip = 0
        while True:
            page = self.get(path, **query, take=100, skip=skip)
            yield from page["data"]
            if (skip := skip + 100) >= page["meta"]["total"]:
                return

    def _call(
        self,
        method: str,
        path: str,
        wait_if_busy: bool = True,
        read: Callable[[httpx.Response], Any] | None = None,
        **request: Any,
    ) -> Any:
        """Every request that the commands make is safe to repeat."""
        waited = broken = 0
        while True:
            try:
                reply = self._http.request(method, path, **request)
            except httpx.TransportError as error:
                if (broken := broken + 1) == _CONNECTION_TRIES:
                    raise Failed(0, f"Cannot reach {self._url} ({error}); check METERLINE_URL", []) from None
                time.sleep(broken)
                continue
            body = read(reply) if read and reply.is_success else _parsed(reply)
            if reply.is_success and body is not None:
                return body
            body = body if isinstance(body, dict) else {}
            message = body.get(
                "message", f"{self._url} answered {reply.status_code}, and not as Meterline does"
            )
            may_wait = reply.status_code == 429 or (wait_if_busy and reply.status_code in BUSY)
            if not may_wait or waited > PATIENCE_SECONDS:
                raise Failed(reply.status_code, message, body.get("errors", []))
            after = reply.headers.get("Retry-After", "")
            pause = min(max(int(after), 1), 60) if after.isdecimal() else 2
            if not waited and reply.status_code != 429:
                note(f"Waiting: {message}")
            time.sleep(pause)
            waited += pause


def _parameters(query: dict[str, object]) -> dict[str, str]:
    return {name: str(value) for name, value in query.items() if value is not None}


def _as_csv(reply: httpx.Response) -> httpx.Response | None:
    return reply if reply.headers.get("Content-Type", "").startswith("text/csv") else None


def _parsed(reply: httpx.Response) -> Any:
    try:
        return exact_json.loads(reply.text)
    except ValueError:
        return None
