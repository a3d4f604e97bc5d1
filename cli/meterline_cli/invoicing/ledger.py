"""The record, kept by Meterline, of what has been sent of one statement."""

from meterline.base.values import exact_json
from meterline.billing.statements.pushes import Destination, Push, PushChange, Pushes, State
from meterline_cli.remote import Failed, Remote, segment


class Overtaken(Exception):
    """Another push has written the item's record since this one read it."""


class Ledger:
    def __init__(self, remote: Remote, statement_id: str, destination: Destination) -> None:
        self._remote, self._destination = remote, destination
        self._path = f"/v1/statements/{segment(statement_id)}/pushes"
        self._read()

    def find(self, item: str) -> Push | None:
        return self._pushes.get(item)

    def is_sent(self, item: str) -> bool:
        return item in self._pushes and self._pushes[item].state == "sent"

    def write(self, item: str, state: State, customer: str, attempt: int, item_id: str | None = None) -> None:
        before = self.find(item)
        change = PushChange(
            destination=self._destination,
            item=item,
            revision=before.revision + 1 if before else 1,
            attempt=attempt,
            state=state,
            external_customer_id=customer,
            external_item_id=item_id,
        )
        try:
            reply = self._remote.post(self._path, exact_json.dumps(change).encode())
        except Failed as failed:
            if failed.status != 409:
                raise
            self._read()
            raise Overtaken from None
        self._pushes[item] = Push.model_validate(reply)

    def _read(self) -> None:
        pushes = Pushes.model_validate(self._remote.get(self._path)).data
        self._pushes = {each.item: each for each in pushes if each.destination == self._destination}
