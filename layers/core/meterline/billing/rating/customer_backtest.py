"""One customer's side of a backtest. Both prices meet the same periods: those of its subscription."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain

from meterline.base.errors import Invalid
from meterline.base.storage import Store
from meterline.base.values.calendar import Span
from meterline.base.values.currencies import DEFAULT_CURRENCY
from meterline.base.values.instants import EARLIEST, LATEST
from meterline.base.values.numbers import ZERO, as_decimal
from meterline.billing.prices.periods import Grid, Interval
from meterline.billing.prices.tariffs import Rate, Tariff
from meterline.billing.prices.tiers import Bounds, Tier
from meterline.billing.products.schema import Offer, Product
from meterline.billing.rating.backtest_schema import BacktestRequest, CustomerComparison
from meterline.billing.rating.contracts import Billable
from meterline.billing.rating.rater import Rater
from meterline.billing.subscriptions.schema import ItemTerms
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.billing.subscriptions.timeline import Piece, SubscriptionItem
from meterline.metering.aggregators import Aggregator
from meterline.metering.customers.accounts import Account
from meterline.metering.meters import Meter
from meterline.metering.series.everyone import Everyone
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.totals import StillBuilding, Totals

MAX_PERIODS = 400
MAX_EVENTS_FOLDED = 250_000
"""For one customer, when the candidate has per-event terms that no meter has added up."""

_FREE = (Tier(type="fee", amount=ZERO),)


@dataclass
class CustomerBacktest:
    """The candidate against today's price, for one customer at a time."""

    store: Store
    workspace: str
    request: BacktestRequest
    product: Product
    aggregator: Aggregator | None
    subscribed: Mapping[str, Sequence[str]]

    def __post_init__(self) -> None:
        self.offer = self._offer()
        first = next(iter(self.subscribed.values()), None)
        if self.offer or self.request.currency or not first:
            self.currency = self.offer.currency if self.offer else self.request.currency or DEFAULT_CURRENCY
        else:
            self.currency = SUBSCRIPTIONS.get(self.store, self.workspace, first[0]).value.currency

    def _offer(self) -> Offer | None:
        request, wanted = self.request, self.request.price_configuration_id
        offers = [
            offer
            for offer in self.product.offers
            if request.currency in (None, offer.currency)
            and (not wanted or any(rate.configuration_id == wanted for rate in offer.tariff.rates))
        ]
        if wanted and not offers:
            raise Invalid(
                "price_configuration_id", "is not a price configuration of this product and currency"
            )
        if len(currencies := sorted({offer.currency for offer in offers})) > 1:
            raise Invalid("currency", f"is required, as the product has prices in {', '.join(currencies)}")
        return offers[0] if offers else None

    def names_with_usage(self) -> set[str]:
        if not self.aggregator:
            return set()
        span = self.aggregator.counted_in(Span(self.request.start_date, self.request.end_date))
        everyone = Everyone(self.store, self.workspace, self.aggregator.entity, span)
        counted = (
            each.series for each in everyone.months if each.first < span.end and each.last >= span.start
        )
        waiting = (series for series, tail in everyone.tails.items() if tail.rows_in(span))
        return {series.customer for series in chain(counted, waiting)}

    def _subscription(self, account: Account) -> Subscription | None:
        found = SUBSCRIPTIONS.find_many(self.store, self.workspace, self.subscribed.get(account.id, ()))
        running = (
            each.value
            for each in found.values()
            if each.value.end > self.request.start_date
            and any(item.product_id == self.product.id for item in each.value.current(self.store.clock.now()))
        )
        return max(running, key=lambda each: (each.end, each.id), default=None)

    def compare(self, account: Account) -> CustomerComparison | None:
        subscription = self._subscription(account)
        if subscription and subscription.currency != self.currency:
            return None
        item, grid, today = self._terms(subscription)
        candidate = self._candidate(today)
        candidate.check("")
        tariffs = [Tariff(rates=(Rate(prices=_FREE),)), candidate, *filter(None, [today])]
        parts = list(self._parts(grid, subscription.start if subscription else EARLIEST))
        items = [item.model_copy(update={"tariff": tariff}) for tariff in tariffs]
        pieces = (Piece(each, span, span.end, weight) for each in items for span, weight, _ in parts)
        billables = [Billable(each, self.aggregator, (each.span,)) for each in pieces]
        bills = iter(Rater(self.store, self.workspace, account.names, _totals).bills(billables))
        signed = [[(sign, next(bills)) for _, _, sign in parts] for _ in tariffs]
        quantity = sum(sign * bill.rates[0].quantity for sign, bill in signed[0]) if self.aggregator else 0
        proposed = sum(sign * bill.amount for sign, bill in signed[1])
        current = sum(sign * bill.amount for sign, bill in signed[2]) if today else 0
        return CustomerComparison(
            customer_id=account.id,
            name=account.name,
            registered=account.registered,
            subscription_id=subscription.id if subscription else None,
            quantity=as_decimal(Fraction(quantity)),
            current_amount=current,
            candidate_amount=proposed,
            difference=proposed - current,
        )

    def _terms(self, subscription: Subscription | None) -> tuple[SubscriptionItem, Grid, Tariff | None]:
        """Without a subscription: the catalogue's price, if it has one, in periods from `start_date`."""
        product, offer = self.product, self.offer
        if subscription:
            (item,) = (
                each for each in subscription.current(self.store.clock.now()) if each.product_id == product.id
            )
            return item, subscription.cycle.grid(item.interval), item.tariff
        item = SubscriptionItem(
            given=ItemTerms(id=product.id),
            name=product.name,
            type=product.type,
            aggregator_id=product.aggregator_id,
            interval=offer.interval if offer else Interval(),
            tariff=Tariff(rates=()),
        )
        return item, Grid(self.request.start_date, "UTC", item.interval), offer.tariff if offer else None

    def _parts(self, grid: Grid, begins: int) -> Iterator[tuple[Span, Fraction, int]]:
        """What to bill, at which weight, and whether it is added or taken off.

        In a period that the range cuts, fees and seats go by time. Usage costs what it adds to the period.
        """
        whole = Span(self.request.start_date, self.request.end_date)
        metered = self.aggregator and self.aggregator.type == "metered"
        instant = whole.start
        for _ in range(MAX_PERIODS + 1):
            uncut = grid.period_at(instant)
            period = uncut.within(Span(EARLIEST, begins) if instant < begins else Span(begins, LATEST))
            weight = Fraction(period.length, uncut.length)
            part = period.within(whole)
            if not metered:
                yield part, Fraction(part.length, uncut.length), 1
            else:
                yield Span(period.start, part.end), weight, 1
                if period.start < part.start:
                    yield Span(period.start, part.start), weight, -1
            if (instant := period.end) >= whole.end:
                return
        raise Invalid("end_date", f"is more than {MAX_PERIODS} billing periods after start_date")

    def _candidate(self, today: Tariff | None) -> Tariff:
        request, only = self.request, self.request.price_configuration_id
        given = {name: value for name, value in request.bounds if value is not None}
        bounds = (today.bounds if today else Bounds()).model_copy(update=given)
        if not (only and today):
            return Tariff(rates=(Rate(prices=request.prices),), bounds=bounds)
        changed = {"prices": request.prices}
        rates = (
            each.model_copy(update=changed) if each.configuration_id == only else each for each in today.rates
        )
        return Tariff(rates=tuple(rates), bounds=bounds)


def _totals(snapshots: Sequence[Snapshot], wanted: Iterable[tuple[Meter, Span]]) -> Totals:
    wanted = list(wanted)
    try:
        return Totals(snapshots, wanted, MAX_EVENTS_FOLDED)
    except StillBuilding:
        kept = {name for each in snapshots for name in each.head.cursors}
        if any(meter.fee and meter.id not in kept for meter, _ in wanted):
            cause = (
                f"has per_unit_ terms, and a customer has over {MAX_EVENTS_FOLDED:,} events to apply them to"
            )
            raise Invalid("prices", f"{cause}; shorten the range") from None
        raise
