"""Names that Meterline gives to things."""

import hashlib
import secrets


def new_id(prefix: str, now: int) -> str:
    """Ids sort by their time of creation, so lists come out oldest first."""
    return f"{prefix}_{now:013x}{secrets.token_hex(5)}"


def new_version() -> str:
    """Random rather than counted, so a version never comes round again after a delete."""
    return secrets.token_hex(8)


def fingerprint(*parts: str, length: int = 32) -> str:
    joined = "".join(f"{len(part)}:{part}" for part in parts)
    return hashlib.sha256(joined.encode(errors="surrogatepass")).hexdigest()[:length]
