"""Names that Meterline gives to things."""

import hashlib
import secrets


def new_id(prefix: str, now: int) -> str:
    """Ids sort by their time of creation, so lists come out oldest first."""
    return first_id(prefix, now) + secrets.token_hex(5)


def first_id(prefix: str, instant: int) -> str:
    """Sorts before the ids that are made at the instant or later, and after all others."""
    return f"{prefix}_{min(max(instant, 0), 16**13 - 1):013x}"


def made_at(made_id: str) -> int:
    return int(made_id.partition("_")[2][:13], 16)


def new_version() -> str:
    """Random rather than counted, so a version never comes round again after a delete."""
    return secrets.token_hex(8)


def fingerprint(*parts: str, length: int = 32) -> str:
    joined = "".join(f"{len(part)}:{part}" for part in parts)
    return hashlib.sha256(joined.encode(errors="surrogatepass")).hexdigest()[:length]
