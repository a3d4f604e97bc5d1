"""Making and changing workspaces. Only the command does that, and no function."""

import re
import secrets

from meterline.base.auth.workspaces import OWNER, WORKSPACES, Workspace
from meterline.base.errors import Conflict, Invalid, quoted
from meterline.base.storage import Store, Write, commit, put
from meterline.base.values.instants import iso

DEFAULT = "default"


def burst_for(rate_limit: int, burst: int | None) -> int:
    """Without a burst of its own, a workspace may send two seconds' requests at once."""
    return burst or 2 * rate_limit


def find(store: Store, name: str) -> Workspace | None:
    found = WORKSPACES.find(store, OWNER, name)
    return found.value if found else None


def create(store: Store, name: str, **settings: object) -> Workspace:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}", name):
        raise Invalid("name", "must be 1 to 40 letters, digits, dashes or underscores")
    fixed = {"name": name, "usage_key": secrets.token_hex(20), "created_at": iso(store.clock.now())}
    workspace = Workspace.model_validate({**settings, **fixed})

    def plan() -> tuple[list[Write], Workspace]:
        if find(store, name):
            raise Conflict(f"The workspace {quoted(name)} exists already")
        return [put(WORKSPACES.key(OWNER, name), workspace)], workspace

    return commit(store, plan)


def default(store: Store) -> Workspace:
    return find(store, DEFAULT) or create(store, DEFAULT)


def update(store: Store, name: str, **settings: object) -> Workspace:
    def plan() -> tuple[list[Write], Workspace]:
        stored = WORKSPACES.get(store, OWNER, name)
        workspace = Workspace.model_validate({**stored.value.model_dump(), **settings})
        return [stored.replace(workspace)], workspace

    return commit(store, plan)
