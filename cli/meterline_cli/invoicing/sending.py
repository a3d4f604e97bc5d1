"""Making one invoice item at most once.

Every request is recorded before it is sent. Whoever finds such a record unfinished looks for the item, and
then repeats the request under the same idempotency key, so Stripe makes one item of any number at once.
A new key is taken only when the old one cannot make an item any more: it was refused, or has not been used
for an hour.
"""

from contextlib import suppress

from meterline.base.clock import DAY, HOUR, MINUTE, Clock
from meterline.base.values.instants import parse
from meterline.billing.statements.pushes import Push
from meterline_cli.invoicing.ledger import Ledger, Overtaken
from meterline_cli.invoicing.stripe_account import StripeAccount
from meterline_cli.invoicing.stripe_errors import Declined, Indeterminate
from meterline_cli.invoicing.stripe_items import InvoiceItem

SETTLES_AFTER = HOUR
_KEY_IS_KEPT = 23 * HOUR
_SEND_WITHIN = 20 * MINUTE
_TRIES = 5


class Unsettled(Exception):
    """It is too early to tell whether an earlier request made the item."""


class Sender:
    def __init__(self, account: StripeAccount, ledger: Ledger, clock: Clock) -> None:
        self._account, self._ledger, self._clock = account, ledger, clock

    def send(self, item: InvoiceItem, customer: str) -> bool:
        """False if the item turns out to have been made before."""
        for _ in range(_TRIES):
            with suppress(Overtaken):
                return self._try(item, customer)
        raise Unsettled("another push is sending it")

    def _find_lost(self, item: InvoiceItem, push: Push) -> str | None:
        """The item that an unfinished push made, for the customer that it had then."""
        start, end = parse(push.created_at), parse(push.updated_at)
        if found := self._account.items_since(push.external_customer_id, start).get(item.reference):
            return found
        # It may have been deleted since. A key that Stripe still knows would replay it, but no other.
        may_take_new_key = self._has_settled(push)
        if may_take_new_key or self._clock.now() - start > _KEY_IS_KEPT:
            return self._account.once_created(item, start, end + DAY)
        return None

    def _try(self, item: InvoiceItem, customer: str) -> bool:
        push = self._ledger.find(item.name)
        if push is None or push.state == "refused":
            return self._create(item, customer, push.attempt + 1 if push else 1, is_first_use=True)
        if push.state == "sent":
            return False
        has_settled = self._has_settled(push)  # before looking, so that the look misses nothing
        if found := self._find_lost(item, push):
            self._ledger.write(item.name, "sent", push.external_customer_id, push.attempt, found)
            return False
        if push.state == "sending" and push.external_customer_id == customer:
            return self._create(item, customer, push.attempt, is_first_use=False)
        if not has_settled:
            raise Unsettled("an earlier request may yet make it; push again in an hour")
        return self._create(item, customer, push.attempt + 1, is_first_use=True)

    def _has_settled(self, push: Push) -> bool:
        return self._clock.now() - parse(push.updated_at) > SETTLES_AFTER

    def _create(self, item: InvoiceItem, customer: str, attempt: int, is_first_use: bool) -> bool:
        began = self._clock.now()
        self._ledger.write(item.name, "sending", customer, attempt)
        if self._clock.now() - began > _SEND_WITHIN:
            raise Overtaken  # this process was held up for so long that another may take a new key
        try:
            item_id = self._account.create(item, customer, attempt)
        except (Declined, Indeterminate) as error:
            # A refusal says nothing of another request under the same key.
            is_final = isinstance(error, Declined) and is_first_use
            with suppress(Overtaken):
                self._ledger.write(item.name, "refused" if is_final else "unknown", customer, attempt)
            raise
        self._ledger.write(item.name, "sent", customer, attempt, item_id)
        return True
