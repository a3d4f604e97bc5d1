"""The `data` of the messages that only point at it."""

from typing import Any

from meterline.base.storage import Store
from meterline.base.webhooks.outbox import Message
from meterline.billing.rating import calculations
from meterline.billing.statements import repository


def data_of(store: Store, workspace: str, message: Message) -> dict[str, Any] | None:
    if message.statement_id:
        return repository.get(store, workspace, message.statement_id).model_dump(by_alias=True)
    found = calculations.find(store, workspace, message.calculation_id) if message.calculation_id else None
    return calculations.shown(found).model_dump() if found else message.data
