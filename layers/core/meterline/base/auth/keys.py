"""API keys. Only a key's SHA-256 is stored; a generated key has 192 random bits, so needs no salt."""

import base64

from meterline.base.auth import Caller, Scope, workspaces
from meterline.base.auth.workspaces import Workspace
from meterline.base.storage import Documents, Store
from meterline.base.values.fields import Model
from meterline.base.values.ids import fingerprint

OWNER = "deployment"


class ApiKey(Model):
    id: str
    workspace: str
    name: str
    scopes: tuple[Scope, ...]
    created_at: str
    revoked_at: str | None = None


KEYS = Documents("key", ApiKey)


def hash_of(secret: str) -> str:
    return fingerprint(secret, length=64)


def authenticate(store: Store, authorization: str) -> tuple[Caller, Workspace] | None:
    """Who an Authorization header stands for, if anyone."""
    secret = _secret_in(authorization)
    stored = KEYS.find(store, OWNER, hash_of(secret)) if secret else None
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
