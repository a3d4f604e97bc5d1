"""Workspaces. Every key, event and total belongs to exactly one."""

from meterline.base.auth import DEFAULT_MAX_PROPERTIES, PersonalData
from meterline.base.clock import HOUR
from meterline.base.storage import Documents, Store
from meterline.base.values.fields import Model

OWNER = "deployment"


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


WORKSPACES = Documents("workspace", Workspace)


def get(store: Store, name: str) -> Workspace:
    return WORKSPACES.get(store, OWNER, name).value


def every(store: Store) -> list[Workspace]:
    return [stored.value for stored in WORKSPACES.all(store, OWNER)]
