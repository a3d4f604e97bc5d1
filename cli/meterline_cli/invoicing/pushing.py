"""Pushing statements to Stripe. One that cannot be pushed holds up no other."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

from meterline.base.clock import Clock
from meterline.base.errors import Refused, quoted
from meterline.base.values.instants import parse
from meterline.billing.statements.schema import Statement
from meterline_cli.invoicing.customers import Customers
from meterline_cli.invoicing.ledger import Ledger, Overtaken
from meterline_cli.invoicing.sending import Sender, Unsettled
from meterline_cli.invoicing.stripe_account import StripeAccount
from meterline_cli.invoicing.stripe_errors import Declined, Indeterminate, NoSuchCustomer, StripeUnusable
from meterline_cli.invoicing.stripe_items import InvoiceItem, check_last_digits, items_of
from meterline_cli.remote import Remote

MAX_ON_INVOICE = 250
_MAX_FAILURES_IN_A_ROW = 5
_STRIPE_ID = re.compile(r"[!-~]{1,255}")


@dataclass
class Outcome:
    created: list[InvoiceItem] = field(default_factory=list)
    """In a dry run, those that would be."""
    sent_before: int = 0
    problems: list[str] = field(default_factory=list)


class Pusher:
    def __init__(self, remote: Remote, account: StripeAccount, clock: Clock, dry_run: bool = False) -> None:
        self._remote, self._account, self._clock, self._dry_run = remote, account, clock, dry_run
        self._customers = Customers(remote)
        self._pending: dict[tuple[str, str], int] = {}
        self._failures_in_a_row = 0

    def push(self, statement: Statement) -> Outcome:
        outcome = Outcome()
        try:
            self._push(statement, outcome)
        except Refused as error:
            outcome.problems.append(str(error))
        except Declined as error:
            outcome.problems.append(f"Stripe refused it: {error}")
        except Indeterminate as error:
            outcome.problems.append(f"Stripe failed: {error}")
            self._count_failure(error)
        return outcome

    def _push(self, statement: Statement, outcome: Outcome) -> None:
        if not (items := items_of(statement)):
            return
        ledger = Ledger(self._remote, statement.id, self._account.destination)
        unsent = [each for each in items if not ledger.is_sent(each.name)]
        outcome.sent_before = len(items) - len(unsent)
        if not unsent:
            return
        customer = self._stripe_id(statement.customer_id)
        missing = self._not_in_stripe(statement, ledger, customer, unsent)
        outcome.sent_before = len(items) - len(missing)
        if not missing:
            return
        check_last_digits(statement, missing)
        fitting = self._fitting(customer, missing)
        sender = Sender(self._account, ledger, self._clock)
        for item in fitting:
            self._send(sender, item, customer, outcome)
        if held := len(missing) - len(fitting):
            raise Refused(
                f"{held:,} of its items would take the next invoice past Stripe's {MAX_ON_INVOICE}; "
                "invoice the customer's pending items, and push again"
            )

    def _stripe_id(self, customer_id: str) -> str:
        if not (customer := self._customers.find(customer_id)):
            raise Refused("its customer has been deleted; invoice this statement by hand")
        stripe_id = customer.custom_properties.get("stripe_customer_id")
        name = quoted(customer.external_id or customer.id)
        if stripe_id in (None, ""):
            raise Refused(f"the customer {name} has no custom_properties.stripe_customer_id")
        if not (isinstance(stripe_id, str) and _STRIPE_ID.fullmatch(stripe_id)):
            raise Refused(f"the stripe_customer_id of {name} is not an id: {quoted(stripe_id)}")
        return stripe_id

    def _not_in_stripe(
        self, statement: Statement, ledger: Ledger, customer: str, items: list[InvoiceItem]
    ) -> list[InvoiceItem]:
        """Also for items without a record, which a restore from an older backup would have lost."""
        in_stripe = self._account.items_since(customer, parse(statement.closed_at))
        for item in items:
            if item.reference in in_stripe and not self._dry_run:
                push = ledger.find(item.name)
                with suppress(Overtaken):
                    ledger.write(
                        item.name, "sent", customer, push.attempt if push else 1, in_stripe[item.reference]
                    )
        return [each for each in items if each.reference not in in_stripe]

    def _fitting(self, customer: str, items: list[InvoiceItem]) -> list[InvoiceItem]:
        """A statement is split over invoices only if no one invoice could hold it."""
        invoice = customer, items[0].currency
        if invoice not in self._pending:
            self._pending[invoice] = self._account.count_pending(*invoice)
        room = max(MAX_ON_INVOICE - self._pending[invoice], 0)
        return [] if room < len(items) <= MAX_ON_INVOICE else items[:room]

    def _send(self, sender: Sender, item: InvoiceItem, customer: str, outcome: Outcome) -> None:
        try:
            is_new = self._dry_run or sender.send(item, customer)
        except NoSuchCustomer:
            raise
        except Declined as error:
            outcome.problems.append(f"{item.name}: Stripe refused it: {error}")
        except Unsettled as error:
            outcome.problems.append(f"{item.name}: {error}")
        except Indeterminate as error:
            outcome.problems.append(f"{item.name}: Stripe failed, so push again in an hour: {error}")
            self._count_failure(error)
        else:
            self._failures_in_a_row = 0
            self._pending[customer, item.currency] += 1
            if is_new:
                outcome.created.append(item)
            else:
                outcome.sent_before += 1

    def _count_failure(self, error: Indeterminate) -> None:
        """Each failure leaves an item in doubt for an hour, so an outage is not worked through."""
        self._failures_in_a_row += 1
        if self._failures_in_a_row == _MAX_FAILURES_IN_A_ROW:
            raise StripeUnusable(f"Stripe keeps failing ({error}); it is safe to run the same command again")
