"""Making one HTTP request to an endpoint.

The name is resolved once, and the socket is opened to the very address that was checked, so no second
look-up can lead elsewhere. Redirects are not followed.
"""

import http.client
import socket
import ssl
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache

from meterline.base.errors import Refused
from meterline.base.runtime import Answer
from meterline.base.webhooks.guard import Destination, check_address, destination

TIMEOUT_SECONDS = 15
MAX_REPLY_BYTES = 256
_CONNECT_SECONDS = 5


def resolve(host: str, port: int) -> list[str]:
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(each[4][0]) for each in found))


def dial(address: str, port: int) -> socket.socket:
    return socket.create_connection((address, port), _CONNECT_SECONDS)


_tls = cache(ssl.create_default_context)


@dataclass(frozen=True)
class Sender:
    allow_loopback: bool
    resolve: Callable[[str, int], list[str]] = resolve
    dial: Callable[[str, int], socket.socket] = dial
    tls: Callable[[], ssl.SSLContext] = _tls
    timeout: float = TIMEOUT_SECONDS

    def __call__(self, url: str, headers: Mapping[str, str], body: bytes) -> Answer:
        ends = time.monotonic() + self.timeout
        try:
            where = destination(url, self.allow_loopback)
            with self._connect(where, ends) as raw, raw.dup() as handle:
                # A timeout on each read would let a reply that trickles in go on for ever.
                watchdog = threading.Timer(ends - time.monotonic(), _cut, [handle])
                watchdog.start()
                try:
                    return self._exchange(raw, where, headers, body, ends)
                finally:
                    watchdog.cancel()
        except Refused as error:
            return Answer(error=f"The URL {error}")
        except (OSError, http.client.HTTPException, ValueError) as error:
            if time.monotonic() >= ends:
                return Answer(error=f"No reply within {self.timeout} s")
            return Answer(error=f"{type(error).__name__}: {error}"[:200])

    def _connect(self, where: Destination, ends: float) -> socket.socket:
        addresses = self.resolve(where.host, where.port)
        for address in addresses:
            check_address(address, where.secure, self.allow_loopback)
        failure: OSError = OSError("the name has no address")
        for address in addresses:
            try:
                return self.dial(address, where.port)
            except OSError as error:
                failure = error
                if time.monotonic() >= ends:
                    break
        raise failure

    def _exchange(
        self, raw: socket.socket, where: Destination, headers: Mapping[str, str], body: bytes, ends: float
    ) -> Answer:
        raw.settimeout(self.timeout)
        with closing(http.client.HTTPConnection(where.host, where.port)) as connection:
            connection.default_port = 443 if where.secure else 80
            connection.sock = self.tls().wrap_socket(raw, server_hostname=where.host) if where.secure else raw
            connection.request("POST", where.target, body, {**headers, "Connection": "close"})
            with connection.getresponse() as reply:
                if time.monotonic() >= ends:  # the watchdog cut the headers short
                    raise TimeoutError
                text = b""
                with suppress(OSError, http.client.HTTPException):  # the status alone decides
                    text = reply.read(MAX_REPLY_BYTES)
                return Answer(reply.status, text.decode(errors="replace"))


def _cut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
