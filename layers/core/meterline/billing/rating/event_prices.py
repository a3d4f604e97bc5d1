"""An event's price: what counting it adds to its period's rounded amount.

It is the difference between two bills, one either side of the change, taken in the transaction
that counts it. So a period's prices add up, and two events cannot both take the last free unit.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal

from meterline.base.errors import quoted
from meterline.base.storage import Store, put
from meterline.base.values.calendar import Span
from meterline.base.values.currencies import DECIMALS
from meterline.base.values.instants import iso
from meterline.base.webhooks.outbox import message
from meterline.billing.prices.formula import tax_on
from meterline.billing.prices.steps import Bill
from meterline.billing.rating import calculations
from meterline.billing.rating.calculations import Calculation, EventFacts, Quote, Result
from meterline.billing.rating.contracts import Billable, Contract, Share
from meterline.billing.rating.pieces import bill_seats, bill_usage, in_their_pools, wanted_by
from meterline.billing.subscriptions.stored import Subscription
from meterline.metering.customers.accounts import Account
from meterline.metering.customers.repository import CUSTOMERS
from meterline.metering.events import Content, Event, Pricing, calculation_id
from meterline.metering.meters import Meter, State
from meterline.metering.meters.groups import MAX_VALUES, TooWide
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.history import replacements_in
from meterline.metering.rollup.ledger import Ledger
from meterline.metering.series.past import Past
from meterline.metering.series.totals import StillBuilding
from meterline.metering.series.wide import StillFolding

NO_MATCH = "No priced aggregator or price group matches the event"
OVERTAKEN = "A later version of the event was counted first"
NOT_BUILT = "The event is counted, but has no price: its aggregator was still being built over past events"
TOO_WIDE = f"The event is counted, but has no price: its period has over {MAX_VALUES:,} distinct values"
FAILED = "The event is counted, but its price could not be worked out; the cause is in the function's log"


def differences(
    before: Bill,
    after: Bill,
    versions: Sequence[Content],
    currency: str,
    tax_rate: Decimal | None,
    **whose: str,
) -> list[Result]:
    """A result for each price group that holds a version of the event. They add up to the whole change."""
    amounts = {
        index: new.priced.amount - old.priced.amount
        for version in versions
        for index, (old, new) in enumerate(zip(before.rates, after.rates, strict=True))
        if new.meter and new.meter.matches(version)
    }
    if amounts or after.amount != before.amount:
        amounts = amounts or {0: 0}
        # A commitment that spans the groups, or the line of a later step, may have moved too.
        amounts[next(reversed(amounts))] += after.amount - before.amount - sum(amounts.values())
    return [
        Result(
            **whose,
            price_group=after.rates[index].price_group,
            amount_excluding_tax=amount,
            tax_amount=(tax := tax_on(amount, tax_rate)),
            total_amount=amount + tax,
            currency=currency,
            currency_decimals=DECIMALS[currency],
        )
        for index, amount in amounts.items()
    ]


def _without_price(event: Event, reason: str) -> Quote:
    return Quote(id=calculation_id(event.identity, event.revision), result=[], reason=reason)


@dataclass
class _Affected:
    """One piece that a change may move, with those that share its period."""

    contract: Contract
    account: Account
    subscription: Subscription
    billables: list[Billable]
    versions: list[Content] = field(default_factory=list)
    holding: set[Span] = field(default_factory=set)
    """The pieces that a version falls to. The others have a result only if they move."""

    def bills(self, ledger: Ledger, change: Change, now: int) -> list[Bill]:
        account, billables = self.account, self.billables
        if billables[0].is_seats:
            # A price that was put off is what it would have been at once.
            past = Past(
                ledger.drafts_of(account),
                unsaved=replacements_in(change),
                uncounted=ledger.waiting,
                late_until=change.event.written,
            )
            return in_their_pools(billables, bill_seats(past, billables, now))
        for but, wanted in wanted_by(billables, self.versions).items():
            ledger.read(account.without(but), wanted)

        def state(meter: Meter, share: Share) -> State:
            return ledger.state(account.without(share.but), meter, share.span)

        return in_their_pools(billables, [bill_usage(each, state, self.versions) for each in billables])

    def results(self, before: Sequence[Bill], after: Sequence[Bill], tax: bool) -> Iterator[Result]:
        for billable, old, new in zip(self.billables, before, after, strict=True):
            piece = billable.piece
            if piece.span in self.holding or old.amount != new.amount:
                yield from differences(
                    old,
                    new,
                    self.versions,
                    self.subscription.currency,
                    self.contract.customer.tax_rate if tax else None,
                    customer_id=self.account.id,
                    subscription_id=self.subscription.id,
                    product_id=piece.item.product_id,
                    period_start=iso(piece.span.start),
                    period_end=iso(piece.span.end),
                )


class EventPricer:
    """The rollup's observer for events that were sent with a request for their price."""

    def __init__(self, store: Store, workspace: str, event_type: str) -> None:
        self._store = store
        self._workspace = workspace
        self._event_type = event_type
        self._contracts: dict[str, Contract | None] = {}

    def wants(self, change: Change) -> bool:
        """Also later versions, as one that went past a backlog would take its event's price away."""
        return bool(change.event.pricing) or change.event.ever_priced

    @contextmanager
    def around(self, ledger: Ledger, change: Change) -> Iterator[None]:
        if not self._is_due(ledger, change):
            yield
            return
        event, finish = change.event, None
        quote = _without_price(event, NOT_BUILT)
        given_up = () if ledger.can_build else (StillBuilding, StillFolding)
        with suppress(*given_up):
            try:
                finish = self.begin(ledger, change, Pricing.WITH_TAX in event.pricing)
            except TooWide:
                quote = _without_price(event, TOO_WIDE)
        yield
        with suppress(*given_up):
            quote = finish() if finish else quote
        self._record(ledger, event, quote)

    def instead(self, ledger: Ledger, change: Change) -> None:
        if self._is_due(ledger, change):
            self._record(ledger, change.event, _without_price(change.event, FAILED))

    def committed(self, change: Change) -> None:
        if change.event.ever_priced and not change.event.content:
            calculations.erase_records(self._store, change.event)

    def _is_due(self, ledger: Ledger, change: Change) -> bool:
        event = change.event
        key = calculations.key_of(self._workspace, calculation_id(event.identity, event.revision))
        return bool(event.pricing and event.content) and not (key in ledger.extra or self._store.get(key))

    def _record(self, ledger: Ledger, event: Event, quote: Quote) -> None:
        assert event.content
        now, key = self._store.clock.now(), calculations.key_of(self._workspace, quote.id)
        facts = EventFacts(
            event_type=self._event_type,
            record=event.content.record,
            event_timestamp=iso(event.content.timestamp),
            pre_calculated_at=iso(now),
        )
        calculation = Calculation(
            **dict(quote), facts=facts, digest=event.digest, revision=event.revision, written=event.written
        )
        ledger.extra[key] = put(key, calculation)
        if Pricing.BY_WEBHOOK in event.pricing:
            ledger.messages.append(message("event.price_calculated", now, calculation_id=calculation.id))

    def begin(self, ledger: Ledger, change: Change, tax: bool) -> Callable[[], Quote]:
        """Call this before the ledger applies the change, and what it returns after."""
        content, touched = change.event.content, ledger.touched(change)
        assert content
        now, replaced = self._store.clock.now(), replacements_in(change)
        affected = self._affected(ledger, touched, replaced[-1].at if replaced else content.timestamp)
        before = [each.bills(ledger, change, now) for each in affected]

        def finish() -> Quote:
            result = [
                one
                for each, old in zip(affected, before, strict=True)
                for one in each.results(old, each.bills(ledger, change, now), tax)
            ]
            if not result:
                return _without_price(change.event, self._why_not(ledger, content) if touched else OVERTAKEN)
            return Quote(id=calculation_id(change.event.identity, change.event.revision), result=result)

        return finish

    def _affected(self, ledger: Ledger, versions: Sequence[Content], holds_from: int) -> list[_Affected]:
        found: dict[tuple[str, str, Span], _Affected] = {}
        instant = max([self._store.clock.now(), holds_from, *(each.timestamp for each in versions)])
        for version in versions:
            account = ledger.accounts[version.customer]
            if not (contract := self._contract(account)):
                continue
            contract = contract.as_at(instant)
            for subscription in contract.subscriptions:
                for billable in self._billables(contract, subscription, version.timestamp, holds_from):
                    first = billable.members[0].piece
                    if (name := (subscription.id, first.item.product_id, first.span)) not in found:
                        pool = [replace(each, pool=billable.pool) for each in billable.members]
                        found[name] = _Affected(contract, account, subscription, pool)
                    found[name].versions += [] if version in found[name].versions else [version]
                    found[name].holding.add(billable.piece.span)
        return list(found.values())

    def _billables(
        self, contract: Contract, subscription: Subscription, timestamp: int, holds_from: int
    ) -> Iterator[Billable]:
        """Usage falls to the piece that holds its timestamp, and a seat to the period that it joins."""
        joins = holds_from if subscription.cycle.life.holds(holds_from) else self._store.clock.now()
        for item in subscription.items:
            aggregator = contract.aggregators[item.aggregator_id] if item.aggregator_id else None
            if not (aggregator and aggregator.entity == self._event_type):
                continue
            seats = aggregator.type == "licensed"
            if piece := subscription.cycle.piece_at(item, joins if seats else timestamp):
                billable = contract.billable(subscription, piece)
                if any(holds_from < each.end if seats else each.holds(timestamp) for each in billable.spans):
                    yield billable

    def _contract(self, account: Account) -> Contract | None:
        if account.id not in self._contracts:
            store, workspace = self._store, self._workspace
            stored = CUSTOMERS.find(store, workspace, account.id) if account.registered else None
            self._contracts[account.id] = Contract.load(store, workspace, stored.value) if stored else None
        return self._contracts[account.id]

    def _why_not(self, ledger: Ledger, content: Content) -> str:
        if not (contract := self._contract(ledger.accounts[content.customer])):
            return f"No customer has the id or external id {quoted(content.customer)}"
        if not any(each.start <= content.timestamp < each.end for each in contract.subscriptions):
            return f"The customer has no subscription at {iso(content.timestamp)}"
        return NO_MATCH
