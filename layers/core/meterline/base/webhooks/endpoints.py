"""The URLs that a workspace's messages go to."""

import base64
import secrets
from typing import Annotated

from pydantic import AfterValidator, Field

from meterline.base.errors import Invalid, Refused
from meterline.base.storage import Documents, Planned, Store, put
from meterline.base.values.changes import Changes
from meterline.base.values.fields import Label, Model, Paragraph, Timestamp
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso
from meterline.base.webhooks.guard import destination
from meterline.base.webhooks.outbox import MessageType

MAX_ENDPOINTS = 20
_PREFIX = "whsec_"


def _secret(text: str) -> str:
    try:
        key = base64.b64decode(text.removeprefix(_PREFIX), validate=True)
    except ValueError:
        key = b""
    if len(key) < 16:
        raise Refused("must be the base64 of at least 16 bytes; leave it out to have one made")
    return _PREFIX + text.removeprefix(_PREFIX)


class _Settings(Model):
    url: Paragraph
    description: Paragraph | None = None
    event_types: Annotated[tuple[MessageType, ...], Field(max_length=10, fail_fast=True)] | None = None
    """Null or empty means all."""


class EndpointFields(_Settings):
    secret: Annotated[Label, AfterValidator(_secret)] | None = None


class EndpointReply(_Settings):
    id: str
    created_at: Timestamp
    updated_at: Timestamp


class Endpoint(EndpointReply):
    secret: str

    @property
    def shown(self) -> EndpointReply:
        return EndpointReply(**self.model_dump(exclude={"secret"}))

    def wants(self, event_type: MessageType) -> bool:
        return not self.event_types or event_type in self.event_types


ENDPOINTS = Documents("webhook endpoint", Endpoint)


def every(store: Store, workspace: str) -> list[Endpoint]:
    return [stored.value for stored in ENDPOINTS.all(store, workspace)]


def creating(store: Store, workspace: str, fields: EndpointFields, allow_loopback: bool) -> Planned[Endpoint]:
    _check(fields.url, allow_loopback)
    if len(every(store, workspace)) >= MAX_ENDPOINTS:
        raise Invalid("url", f"the workspace has {MAX_ENDPOINTS} endpoints already; delete one")
    now = store.clock.now()
    secret = fields.secret or _PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()
    endpoint = Endpoint(
        **{**dict(fields), "secret": secret}, id=new_id("ep", now), created_at=iso(now), updated_at=iso(now)
    )
    return Planned([put(ENDPOINTS.key(workspace, endpoint.id), endpoint)], endpoint)


def updating(
    store: Store, workspace: str, endpoint_id: str, changes: Changes[EndpointFields], allow_loopback: bool
) -> Planned[EndpointReply]:
    stored = ENDPOINTS.get(store, workspace, endpoint_id)
    fields = changes.onto(stored.value)
    _check(fields.url, allow_loopback)
    secret, now = fields.secret or stored.value.secret, iso(store.clock.now())
    endpoint = stored.value.model_copy(update={**dict(fields), "secret": secret, "updated_at": now})
    return Planned([stored.replace(endpoint)], endpoint.shown)


def _check(url: str, allow_loopback: bool) -> None:
    try:
        destination(url, allow_loopback)
    except Refused as error:
        raise Invalid("url", str(error)) from None
