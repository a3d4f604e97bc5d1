"""What a push needs before it starts: the package, a key, and an address that the key is safe with."""

import os
import re
from importlib.util import find_spec

import httpx

from meterline.base.errors import Invalid

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def check_installed() -> None:
    if not find_spec("stripe"):
        raise Invalid("--to stripe", "needs the stripe package; in a clone, run pip install '.[stripe]'")


def stripe_key() -> str:
    key = os.environ.get("STRIPE_API_KEY", "").strip()
    if not re.fullmatch(r"[!-~]+", key):
        raise Invalid("STRIPE_API_KEY", "must be set to a secret or restricted key of your Stripe account")
    return key


def stripe_address(url: str | None) -> str | None:
    if url is None:
        return None
    try:
        parts = httpx.URL(url)
    except httpx.InvalidURL:
        raise Invalid("--stripe-url", "is not a URL") from None
    is_private = parts.scheme == "https" or (parts.scheme == "http" and parts.host in _LOOPBACK)
    if not (parts.host and is_private):
        raise Invalid("--stripe-url", "must start with https://, or with http:// for this machine")
    return url.rstrip("/")
