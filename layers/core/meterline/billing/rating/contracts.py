"""All that is needed to price one customer's usage, and which of its subscriptions bills what.

Time that a statement has billed stays with that subscription, even a deleted one. Any other time that two
subscriptions to a product share goes to the one that was created first.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from meterline.base.storage import Store, Stored
from meterline.base.values.calendar import Span, without
from meterline.billing.rating.claims import CLAIMS, Claims, claims_on_names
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

    def shares(self, spans: Iterable[Span]) -> list[Share]:
        cuts = {edge for _, span in self.withheld for edge in span}
        return [
            Share(Span(start, end), frozenset(name for name, each in self.withheld if each.holds(start)))
            for span in spans
            for start, end in pairwise(sorted({*span, *filter(span.holds, cuts)}))
        ]

    @property
    def is_seats(self) -> bool:
        return bool(self.aggregator and self.aggregator.type == "licensed")

    @property
    def weight(self) -> Fraction:
        """Seats are usage too, so the time that another subscription bills them for is left out."""
        own = Fraction(sum(each.length for each in self.spans), self.piece.span.length)
        return self.piece.weight * own if self.is_seats else self.piece.weight


@dataclass(frozen=True)
class Contract:
    customer: Customer
    subscriptions: list[Subscription]
    """In the order of their creation."""
    aggregators: dict[str, Aggregator]
    stored_claims: Stored[Claims] | None
    on_names: dict[str, Claims]
    _covers: dict[str, list[tuple[str, Span]]]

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
        covers: dict[str, list[tuple[str, Span]]] = {}
        for each in subscriptions:
            for item in each.items:
                covers.setdefault(item.product_id, []).append((each.id, item.cover.within(each.cycle.life)))
        return cls(customer, subscriptions, aggregators, claims, on_names, covers)

    @property
    def claims(self) -> Claims:
        return self.stored_claims.value if self.stored_claims else Claims()

    def billable(
        self, subscription: Subscription, piece: Piece, aggregator: Aggregator | None = None
    ) -> Billable:
        """`aggregator` is the definition that a closed piece was billed with."""
        if not (name := piece.item.aggregator_id):
            return Billable(piece, None, (piece.span,))
        claims = self.claims.billed.get(piece.item.product_id, {})
        contested = without([piece.span], claims.get(subscription.id, ()))
        elsewhere = []
        for other, span in self._ahead_of(subscription.id, piece.item.product_id):
            if taken := [part for each in contested if (part := each.within(span)).length]:
                elsewhere += [(other, part) for part in taken]
                contested = without(contested, taken)
        spans = without([piece.span], (span for _, span in elsewhere))
        withheld = (
            (owner, span)
            for owner, each in self.on_names.items()
            for other, billed in each.billed.get(piece.item.product_id, {}).items()
            for span in billed
            if other not in claims and span.within(piece.span).length
        )
        aggregator = aggregator or self.aggregators[name]
        return Billable(piece, aggregator, tuple(spans), tuple(elsewhere), tuple(withheld))

    def _ahead_of(self, subscription_id: str, product_id: str) -> Iterable[tuple[str, Span]]:
        for other, spans in self.claims.billed.get(product_id, {}).items():
            if other != subscription_id:
                yield from ((other, span) for span in spans)
        for other, span in self._covers.get(product_id, ()):
            if other == subscription_id:
                return
            yield other, span
