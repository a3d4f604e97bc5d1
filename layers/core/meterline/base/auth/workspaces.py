"""Workspaces. Every key, event and total belongs to exactly one."""

import re
import secrets

from meterline.base.auth import DEFAULT_MAX_PROPERTIES, PersonalData
from meterline.base.clock import HOUR
from meterline.base.errors import Conflict, Invalid, quoted
from meterline.base.storage import Documents, Store, Write, commit, put
from meterline.base.values.fields import Model
from meterline.base.values.instants import iso

DEFAULT = "default"
_OWNER = "deployment"


class Workspace(Model):
    name: str
    usage_key: str
    """Names the workspace to the gateway's usage plan. It grants nothing by itself."""
    created_at: str
    rate_limit: int | None = None
    """Requests a second. None means the deployment's limit."""
    burst: int | None = None
    personal_data: PersonalData = "off"
    close_after: int | None = 72 * HOUR
    """How long after its end a period is closed. None leaves that to requests."""
    max_properties: int = DEFAULT_MAX_PROPERTIES
    """In a record, counting its id."""


def burst_for(rate_limit: int, burst: int | None) -> int:
    """Without a burst of its own, a workspace may send two seconds' requests at once."""
    return burst or 2 * rate_limit


_WORKSPACES = Documents("workspace", Workspace)


def find(store: Store, name: str) -> Workspace | None:
    found = _WORKSPACES.find(store, _OWNER, name)
    return found.value if found else None


def get(store: Store, name: str) -> Workspace:
    return _WORKSPACES.get(store, _OWNER, name).value


def every(store: Store) -> list[Workspace]:
    return [stored.value for stored in _WORKSPACES.all(store, _OWNER)]


def create(store: Store, name: str, **settings: object) -> Workspace:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}", name):
        raise Invalid("name", "must be 1 to 40 letters, digits, dashes or underscores")
    fixed = {"name": name, "usage_key": secrets.token_hex(20), "created_at": iso(store.clock.now())}
    workspace = Workspace.model_validate({**settings, **fixed})

    def plan() -> tuple[list[Write], Workspace]:
        if find(store, name):
            raise Conflict(f"The workspace {quoted(name)} exists already")
        return [put(_WORKSPACES.key(_OWNER, name), workspace)], workspace

    return commit(store, plan)


def default(store: Store) -> Workspace:
    return find(store, DEFAULT) or create(store, DEFAULT)


def update(store: Store, name: str, **settings: object) -> Workspace:
    def plan() -> tuple[list[Write], Workspace]:
        stored = _WORKSPACES.get(store, _OWNER, name)
        workspace = Workspace.model_validate({**stored.value.model_dump(), **settings})
        return [stored.replace(workspace)], workspace

    return commit(store, plan)
