"""Where a webhook may go. Pure."""

from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import NamedTuple
from urllib.parse import urlsplit

from meterline.base.errors import Refused

_GLOBAL_UNICAST = ip_network("2000::/3")


class Destination(NamedTuple):
    secure: bool
    host: str
    port: int
    target: str


def destination(url: str, allow_loopback: bool) -> Destination:
    """Refuses what the URL alone gives away. A name can only be judged when it is dialled."""
    if not (url.isascii() and url.isprintable()) or " " in url:
        raise Refused("holds spaces or characters outside ASCII; encode them")
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
    except ValueError:
        raise Refused("is not a valid URL") from None
    if parts.scheme not in ("http", "https") or not host:
        raise Refused("must be an https:// URL")
    if "@" in parts.netloc:
        raise Refused("must not hold credentials; verify the signature instead")
    secure = parts.scheme == "https"
    address = "127.0.0.1" if host.rstrip(".").rpartition(".")[2] == "localhost" else host
    if _parsed(address):
        check_address(address, secure, allow_loopback)
    elif not secure:
        raise Refused("must be an https:// URL")
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    return Destination(secure, host, port or (443 if secure else 80), target)


def check_address(text: str, secure: bool, allow_loopback: bool) -> None:
    address = _parsed(text)
    if address and address.is_loopback and allow_loopback:
        return
    if not (address and _is_public(address)):
        raise Refused("leads to a private, loopback or link-local address; use a public one")
    if not secure:
        raise Refused("must be an https:// URL")


def _parsed(text: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(text)
    except ValueError:
        return None


def _is_public(address: IPv4Address | IPv6Address) -> bool:
    # IPv6 has several ways to wrap an IPv4 address. None of them is needed to reach a public host.
    if isinstance(address, IPv6Address) and (
        address not in _GLOBAL_UNICAST or address.sixtofour or address.teredo
    ):
        return False
    return address.is_global and not address.is_multicast
