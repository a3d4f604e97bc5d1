"""API keys. Only a key's SHA-256 is stored; a generated key has 192 random bits, so needs no salt."""

import base64
import re
import secrets
from collections.abc import Iterable

from meterline.base.auth import Caller, Scope, workspaces
from meterline.base.auth.workspaces import Workspace
from meterline.base.errors import Conflict, Invalid, NotFound, quoted
from meterline.base.storage import Documents, Store, Write, commit, put
from meterline.base.values.fields import Model
from meterline.base.values.ids import fingerprint, new_id
from meterline.base.values.instants import iso

_OWNER = "deployment"


class ApiKey(Model):
    id: str
    workspace: str
    name: str
    scopes: tuple[Scope, ...]
    created_at: str
    revoked_at: str | None = None


_KEYS = Documents("key", ApiKey)


def _hash(secret: str) -> str:
    return fingerprint(secret, length=64)


def new_secret() -> str:
    return f"mk_{secrets.token_hex(24)}"


def register(store: Store, workspace: str, secret: str, scopes: Iterable[Scope], name: str = "") -> ApiKey:
    """Make `secret` a key. Registering the same key again changes nothing."""
    if not re.fullmatch(r"[!-9;-~]{1,256}", secret):
        raise Invalid("key", "must be 1 to 256 visible ASCII characters, without spaces or colons")
    workspaces.get(store, workspace)
    now = store.clock.now()
    key = ApiKey(
        id=new_id("key", now), workspace=workspace, name=name, scopes=tuple(scopes), created_at=iso(now)
    )

    def plan() -> tuple[list[Write], ApiKey]:
        if not (stored := _KEYS.find(store, _OWNER, _hash(secret))):
            return [put(_KEYS.key(_OWNER, _hash(secret)), key)], key
        known = stored.value
        if known.revoked_at:
            raise Conflict(f"That key ({known.id}) was revoked; choose another")
        if (known.workspace, known.scopes) != (key.workspace, key.scopes):
            raise Conflict(f"That key ({known.id}) has another workspace or other scopes; choose another")
        return [], known

    return commit(store, plan)


def every(store: Store) -> list[ApiKey]:
    return sorted((stored.value for stored in _KEYS.all(store, _OWNER)), key=lambda key: key.id)


def revoke(store: Store, key_id: str) -> ApiKey:
    def plan() -> tuple[list[Write], ApiKey]:
        for stored in _KEYS.all(store, _OWNER):
            if stored.value.id == key_id:
                when = stored.value.revoked_at or iso(store.clock.now())
                revoked = stored.value.model_copy(update={"revoked_at": when})
                return [stored.replace(revoked)], revoked
        raise NotFound(f"There is no key with the id {quoted(key_id)}; `meterline keys list` shows the ids")

    return commit(store, plan)


def authenticate(store: Store, authorization: str) -> tuple[Caller, Workspace] | None:
    """Who an Authorization header stands for, if anyone."""
    secret = _secret_in(authorization)
    stored = _KEYS.find(store, _OWNER, _hash(secret)) if secret else None
    if not stored or stored.value.revoked_at:
        return None
    workspace = workspaces.get(store, stored.value.workspace)
    scopes = frozenset(stored.value.scopes)
    return Caller(workspace.name, scopes, workspace.personal_data, workspace.max_properties), workspace


def _secret_in(authorization: str) -> str | None:
    scheme, _, credentials = authorization.strip().partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip()
    if scheme.lower() != "basic":
        return None
    try:
        return base64.b64decode(credentials).decode().partition(":")[0]
    except ValueError:
        return None
