"""A subscription as it is stored: its timeline, and how far statements have closed it."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Self

from pydantic import Field, ModelWrapValidatorHandler, model_validator

from meterline.base.storage import Documents
from meterline.base.values.calendar import Span
from meterline.base.values.fields import Model, is_unset
from meterline.base.values.instants import EARLIEST, LATEST, iso, parse
from meterline.base.values.properties import Properties
from meterline.billing.prices.periods import Alignment
from meterline.billing.subscriptions import amendments, format_1
from meterline.billing.subscriptions.schema import ItemReply, OneOff, PendingChange, Status, SubscriptionReply
from meterline.billing.subscriptions.timeline import Cycle, Piece, SubscriptionItem, in_pools


class Subscription(Model):
    id: str
    name: str | None
    customer_id: str
    currency: str
    timezone: str
    """The customer's when the subscription began, so that past periods never move."""
    start: int
    end: int = LATEST
    alignment: Alignment = "anniversary"
    pro_rata: bool = False
    items: tuple[SubscriptionItem, ...]
    product_ids: tuple[str, ...] = ()
    """All that it has ever held. Format 1 has none."""
    pending_at: int | None = None
    """The first change that lay ahead at the last edit."""
    one_offs: tuple[OneOff, ...] = Field((), exclude_if=is_unset)
    adjust_closed_periods: bool = True
    statements: int = 0
    closed_until: int = EARLIEST
    """The latest period end that has a statement."""
    last_closed_at: int = EARLIEST
    last_lines_at: int = EARLIEST
    """When its last statement was made that has more than adjustments."""
    billed_names: tuple[str, ...] = ()
    """The customer's, at its last statement."""
    custom_properties: Properties = {}
    properties: Properties = {}
    created_at: str
    updated_at: str

    @model_validator(mode="wrap")
    @classmethod
    def _from_format_1(cls, data: Any, parse: ModelWrapValidatorHandler[Self]) -> Self:
        stored = parse(data)
        if stored.product_ids:
            return stored
        return stored.with_items(stored.items).with_items(format_1.timeline_of(stored.cycle, stored.items))

    def with_items(self, items: Iterable[SubscriptionItem]) -> Self:
        items = tuple(items)
        held = dict.fromkeys([*self.product_ids, *(item.product_id for item in items)])
        return self.model_copy(update={"items": items, "product_ids": tuple(held)})

    def with_closed(self, pieces: Sequence[Piece], now: int, names: tuple[str, ...]) -> Self:
        """After one more statement, which holds these pieces and the one-offs."""
        ends = {id(each.item): each.span.end for each in pieces}
        items = (
            item.model_copy(update={"closed_until": ends.get(id(item), item.closed_until)})
            for item in self.items
        )
        return self.model_copy(
            update={
                "items": tuple(items),
                "statements": self.statements + 1,
                "closed_until": max([self.closed_until, *(each.due for each in pieces)]),
                "last_closed_at": now,
                "last_lines_at": now if pieces else self.last_lines_at,
                "billed_names": names,
                "one_offs": (),
            }
        )

    @cached_property
    def cycle(self) -> Cycle:
        return Cycle(Span(self.start, self.end), self.timezone, self.alignment, self.pro_rata)

    def pieces_at(self, instant: int) -> list[Piece]:
        """All pieces of the periods that hold an instant."""
        return [piece for item in self.items if (piece := self.cycle.piece_at(item, instant))]

    def pool_of(self, piece: Piece) -> list[Piece]:
        """The pieces that share tiers, flat amounts and bounds with it, itself included, in their order."""
        own = piece.item
        if not (piece.is_cut and own.aggregator_id):
            return [piece]
        others = (
            self.cycle.piece_at(item, piece.span.start)
            for item in self.items
            if (item.aggregator_id, item.interval.length) == (own.aggregator_id, own.interval.length)
            and (item.product_id, item.since) != (own.product_id, own.since)
        )
        return next(each for each in in_pools([piece, *filter(None, others)]) if piece in each)

    def piece_from(self, product_id: str, start: int) -> Piece | None:
        """The piece that holds `start`. If it is closed, only a cancellation can have cut it since."""
        items = (each for each in self.items if each.product_id == product_id and each.cover.holds(start))
        return next(filter(None, (self.cycle.piece_at(each, start) for each in items)), None)

    @cached_property
    def next_to_close(self) -> list[Piece]:
        """The pieces of the oldest period end that has no statement."""
        pieces = list(filter(None, map(self.cycle.first_open_piece, self.items)))
        due = min((each.due for each in pieces), default=None)
        return [each for each in pieces if each.due == due]

    def first_due(self, now: int) -> int:
        """With nothing left to close it is now, as a cancellation may have cut a closed period."""
        return max(self.next_to_close[0].due if self.next_to_close else now, parse(self.created_at))

    def pending(self, now: int) -> list[int]:
        """When the changes that are still ahead apply."""
        if not self.pending_at:
            return []
        first = max(self.pending_at, min(now, self.end - 1) + 1)
        return sorted({edge for item in self.items for edge in item.cover if first <= edge < LATEST})

    def without_pending(self, now: int) -> list[SubscriptionItem]:
        ahead = self.pending(now)
        return amendments.rewound(self.items, ahead[0]) if ahead else list(self.items)

    def as_at(self, instant: int) -> Self:
        """Without the changes that are still ahead then, as those move no charge before their date."""
        return self.with_items(self.without_pending(instant)) if self.pending(instant) else self

    def held_at(self, instant: int) -> list[SubscriptionItem]:
        return [item for item in self.items if item.cover.holds(instant)]

    def current(self, now: int) -> list[SubscriptionItem]:
        return amendments.latest(self.without_pending(now))

    def status(self, now: int) -> Status:
        return "cancelled" if now >= self.end else "pending" if now < self.start else "active"

    def shown(self, now: int) -> SubscriptionReply:
        current, status = self.current(now), self.status(now)
        periods = [self.cycle.period_at(item.interval, now) for item in current] if status == "active" else []
        period = min(periods, key=lambda each: (each.end, -each.start), default=None)
        ahead = [
            PendingChange(apply_at=iso(at), products=_shown(self.held_at(at))) for at in self.pending(now)
        ]
        return SubscriptionReply(
            id=self.id,
            name=self.name,
            customer_id=self.customer_id,
            status=status,
            currency=self.currency,
            timezone=self.timezone,
            starts_at=iso(self.start),
            cancel_at=None if self.end == LATEST else iso(self.end),
            billing_cycle_alignment=self.alignment,
            adjust_closed_periods=self.adjust_closed_periods,
            current_period_started_at=iso(period.start) if period else None,
            current_period_ends_at=iso(period.end) if period else None,
            products=_shown(current),
            pending_change=ahead[0] if ahead else None,
            later_changes=ahead[1:],
            custom_properties=self.custom_properties,
            properties=self.properties,
            created_at=self.created_at,
            updated_at=self.updated_at,
        )


def _shown(items: Iterable[SubscriptionItem]) -> list[ItemReply]:
    return [
        ItemReply(**dict(item.given), name=item.name, type=item.type, rates=item.tariff.rates)
        for item in items
    ]


SUBSCRIPTIONS = Documents("subscription", Subscription, often_read=True)
