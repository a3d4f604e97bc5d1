"""Making, listing and revoking API keys. Only the command does that, and no function."""

import re
import secrets
from collections.abc import Iterable

from meterline.base.auth import Scope, workspaces
from meterline.base.auth.keys import KEYS, OWNER, ApiKey, hash_of
from meterline.base.errors import Conflict, Invalid, NotFound, quoted
from meterline.base.storage import Store, Write, commit, put
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso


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
        if not (stored := KEYS.find(store, OWNER, hash_of(secret))):
            return [put(KEYS.key(OWNER, hash_of(secret)), key)], key
        known = stored.value
        if known.revoked_at:
            raise Conflict(f"That key ({known.id}) was revoked; choose another")
        if (known.workspace, known.scopes) != (key.workspace, key.scopes):
            raise Conflict(f"That key ({known.id}) has another workspace or other scopes; choose another")
        return [], known

    return commit(store, plan)


def every(store: Store) -> list[ApiKey]:
    return sorted((stored.value for stored in KEYS.all(store, OWNER)), key=lambda key: key.id)


def revoke(store: Store, key_id: str) -> ApiKey:
    def plan() -> tuple[list[Write], ApiKey]:
        for stored in KEYS.all(store, OWNER):
            if stored.value.id == key_id:
                when = stored.value.revoked_at or iso(store.clock.now())
                revoked = stored.value.model_copy(update={"revoked_at": when})
                return [stored.replace(revoked)], revoked
        raise NotFound(f"There is no key with the id {quoted(key_id)}; `meterline keys list` shows the ids")

    return commit(store, plan)
