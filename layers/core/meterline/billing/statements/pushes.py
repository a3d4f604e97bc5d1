"""What has been sent of a statement to an invoicing system. The statement itself never changes.

A push is recorded before it is sent. Each write names the revision that it follows, so of two senders only
one moves a push on. `sent` is final, and is taken whatever came before: the item exists.
"""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from meterline.base.errors import Conflict, Invalid, Refused
from meterline.base.storage import Documents, Planned, Store, put
from meterline.base.values.fields import Identifier, Model, Strict, Timestamp
from meterline.base.values.instants import iso
from meterline.billing.statements import repository
from meterline.billing.statements.schema import Statement

Destination = Literal["stripe", "stripe_test"]
State = Literal["sending", "sent", "refused", "unknown"]

_ITEM = re.compile(r"(line|adjustment)-([1-9][0-9]{0,5})")


def _item_name(name: str) -> str:
    if not _ITEM.fullmatch(name):
        raise Refused("must be line-N or adjustment-N, counted from 1")
    return name


class _PushFields(Model):
    destination: Destination
    item: Annotated[Identifier, AfterValidator(_item_name)]
    """`line-N` or `adjustment-N`, by its place in the statement, from 1."""
    revision: int = Field(ge=1, le=10**9)
    """One more than the stored push's, or 1 for the first."""
    attempt: int = Field(ge=1, le=10**9)
    """Counts the idempotency keys that have been used."""
    state: State
    external_customer_id: Identifier
    external_item_id: Identifier | None = None


class PushChange(_PushFields, Strict):
    ignored = frozenset({"created_at", "updated_at"})

    @model_validator(mode="after")
    def _only_what_is_sent_has_an_id(self) -> Self:
        if (self.state == "sent") != (self.external_item_id is not None):
            raise Refused("must be given when the state is sent, and only then", "external_item_id")
        return self


class Push(_PushFields):
    created_at: Timestamp
    updated_at: Timestamp


class Pushes(Model):
    data: list[Push]


_PUSHES = Documents("statement push", Push)


def listed(store: Store, workspace: str, statement_id: str) -> Pushes:
    statement = repository.get(store, workspace, statement_id)
    return Pushes(data=[each.value for each in _PUSHES.all(store, f"{workspace}/{statement.id}")])


def record(store: Store, workspace: str, statement_id: str, change: PushChange) -> Planned[Push]:
    _check_item(repository.get(store, workspace, statement_id), change.item)
    owner, name = f"{workspace}/{statement_id}", f"{change.destination} {change.item}"
    stored = _PUSHES.find(store, owner, name)
    if stored and stored.value.state == "sent":
        if stored.value.external_item_id == change.external_item_id:
            return Planned([], stored.value)
        raise Conflict(f"{change.item} has been sent already, as {stored.value.external_item_id}")
    revision = stored.value.revision + 1 if stored else 1
    if change.state != "sent" and change.revision != revision:
        raise Conflict(f"The next revision of {change.item} is {revision}; read its push again")
    now = iso(store.clock.now())
    push = Push(
        **change.model_dump(exclude={"revision"}),
        revision=revision,
        created_at=stored.value.created_at if stored else now,
        updated_at=now,
    )
    return Planned([put(_PUSHES.key(owner, name), push, stored.version if stored else None)], push)


def _check_item(statement: Statement, item: str) -> None:
    kind, _, number = item.partition("-")
    count = len(statement.lines if kind == "line" else statement.adjustments)
    if int(number) > count:
        raise Invalid("item", f"is not in the statement, which has {count} of that kind")
