"""All that is needed to price one customer's usage, and which of its subscriptions bills what.

Time that a statement has billed stays with that subscription, even a deleted one. Any other time that two
subscriptions to a product share goes to the one that was created first.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from meterline.base.storage import Store, Stored
from meterline.base.values.calendar import Span, joined, without
from meterline.base.values.instants import EARLIEST, LATEST, parse
from meterline.billing.prices.old_rules import has_old_rules
from meterline.billing.prices.periods import Interval
from meterline.billing.rating.claims import CLAIMS, Claims, claims_on_names
from meterline.billing.subscriptions.phases import Floor
from meterline.billing.subscriptions.repository import of_customer
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import Piece
from meterline.metering.aggregators import Aggregator
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.customers.repository import Customer


class Share(NamedTuple):
    """The usage of a span, under all the customer's names but some."""

    span: Span
    but: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Billable:
    """A piece, with what measures it and the time in it that no other subscription bills."""

    piece: Piece
    aggregator: Aggregator | None
    spans: tuple[Span, ...]
    elsewhere: tuple[tuple[str, Span], ...] = ()
    withheld: tuple[tuple[str, Span], ...] = ()
    """Names, each with time in which its usage was billed to a customer that had it before."""
    billed_before: int = 0
    """How much of its time the statements of other subscriptions have billed."""
    pool: tuple["Billable", ...] = ()
    """The pieces that it shares its period with, itself included. Empty if it is alone."""
    as_of: int = LATEST
    """Seats are taken to stay as they were at this instant."""

    def shares(self, spans: Iterable[Span]) -> list[Share]:
        withheld = [
            (name, span.within(each.piece.span)) for each in self.members for name, span in each.withheld
        ]
        cuts = {edge for _, span in withheld for edge in span}
        return [
            Share(Span(start, end), frozenset(name for name, each in withheld if each.holds(start)))
            for span in spans
            for start, end in pairwise(sorted({*span, *filter(span.holds, cuts)}))
        ]

    @property
    def is_seats(self) -> bool:
        return bool(self.aggregator and self.aggregator.type == "licensed")

    @property
    def weight(self) -> Fraction:
        """Without the time that is paid for elsewhere: as seats, or on a statement that had the minimum."""
        whole = self.piece.span.length
        own = sum(each.length for each in self.spans) if self.is_seats else whole - self.billed_before
        return self.piece.weight * Fraction(own, whole)

    @property
    def members(self) -> tuple["Billable", ...]:
        return self.pool or (self,)

    @cached_property
    def pool_spans(self) -> list[Span]:
        return joined(span for each in self.members for span in each.spans)


@dataclass(frozen=True)
class Contract:
    customer: Customer
    subscriptions: list[Subscription]
    """In the order of their creation."""
    aggregators: dict[str, Aggregator]
    stored_claims: Stored[Claims] | None
    on_names: dict[str, Claims]

    @classmethod
    def load(
        cls, store: Store, workspace: str, customer: Customer, instead: Subscription | None = None
    ) -> "Contract":
        """`instead` takes the place of the stored subscription with its id."""
        subscriptions = [
            instead if instead and each.id == instead.id else each
            for each in of_customer(store, workspace, customer)
        ]
        names = {item.aggregator_id for each in subscriptions for item in each.items if item.aggregator_id}
        aggregators = {
            name: each.value for name, each in AGGREGATORS.find_many(store, workspace, names).items()
        }
        claims = CLAIMS.find(store, workspace, customer.id)
        on_names = claims_on_names(store, workspace, customer.account.names)
        return cls(customer, subscriptions, aggregators, claims, on_names)

    def as_at(self, instant: int) -> "Contract":
        """Without the changes that are still ahead then."""
        if not any(each.pending(instant) for each in self.subscriptions):
            return self
        return replace(self, subscriptions=[each.as_at(instant) for each in self.subscriptions])

    @cached_property
    def _covers(self) -> dict[str, list[tuple[str, Span]]]:
        covers: dict[str, list[tuple[str, Span]]] = {}
        for each in self.subscriptions:
            for item in each.billed_items:
                covers.setdefault(item.claim, []).append((each.id, item.cover.within(each.cycle.life)))
        return covers

    @property
    def claims(self) -> Claims:
        return self.stored_claims.value if self.stored_claims else Claims()

    def billable(
        self, subscription: Subscription, piece: Piece, aggregator: Aggregator | None = None
    ) -> Billable:
        """`aggregator` is the definition that a closed piece was billed with."""
        if not piece.item.measure:
            return Billable(piece, None, (piece.span,))
        if name := piece.item.aggregator_id:
            aggregator = aggregator or self.aggregators[name]
        alone = self._alone(subscription, piece, aggregator)
        if has_old_rules(aggregator):
            return replace(alone, billed_before=0)
        if len(pool := subscription.pool_of(piece)) == 1:
            return alone
        return replace(alone, pool=tuple(self._alone(subscription, each, aggregator) for each in pool))

    def prepaid(
        self,
        subscription: Subscription,
        intervals: Iterable[Interval],
        instant: int,
        aggregators: Mapping[str, Aggregator],
    ) -> list[Billable]:
        """What is billed in advance for the periods that hold an instant, as things stood at `as_of`."""
        then = subscription.as_it_stood
        billables = (
            self.billable(then, each, aggregators.get(each.item.aggregator_id or ""))
            for each in then.prepaid_pieces(intervals, instant)
        )
        return [replace(each, as_of=min(then.as_of, each.piece.due)) for each in billables]

    def own_part(self, subscription: Subscription, floor: Floor) -> Floor:
        """Without the time that it was dated back into, and that a deleted subscription has billed."""
        live, past = {each.id for each in self.subscriptions}, Span(EARLIEST, parse(subscription.created_at))
        billed = (
            span.within(past)
            for claim in {each.claim for each in subscription.billed_items}
            for owner, spans in self.claims.billed.get(claim, {}).items()
            if owner not in live and owner < subscription.id
            for span in spans
        )
        share = Fraction(sum(each.length for each in without([floor.span], billed)), floor.span.length)
        return floor._replace(parts=tuple(each._replace(weight=each.weight * share) for each in floor.parts))

    def _alone(self, subscription: Subscription, piece: Piece, aggregator: Aggregator | None) -> Billable:
        claims = self.claims.billed.get(piece.item.claim, {})
        contested = without([piece.span], claims.get(subscription.id, ()))
        elsewhere = []
        for other, span in self._ahead_of(subscription.id, piece.item.claim):
            if taken := [part for each in contested if (part := each.within(span)).length]:
                elsewhere += [(other, part) for part in taken]
                contested = without(contested, taken)
        spans = without([piece.span], (span for _, span in elsewhere))
        withheld = (
            (owner, span)
            for owner, each in self.on_names.items()
            for other, billed in each.billed.get(piece.item.claim, {}).items()
            for span in billed
            if other not in claims and span.within(piece.span).length
        )
        billed = sum(part.within(span).length for other, part in elsewhere for span in claims.get(other, ()))
        return Billable(piece, aggregator, tuple(spans), tuple(elsewhere), tuple(withheld), billed)

    def _ahead_of(self, subscription_id: str, claim: str) -> Iterable[tuple[str, Span]]:
        for other, spans in self.claims.billed.get(claim, {}).items():
            if other != subscription_id:
                yield from ((other, span) for span in spans)
        for other, span in self._covers.get(claim, ()):
            if other == subscription_id:
                return
            yield other, span
