"""A subscription as it is stored: its timeline, and how far statements have closed it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from pydantic import Field, ModelWrapValidatorHandler, model_validator

from meterline.base.storage import Documents
from meterline.base.values.calendar import Span
from meterline.base.values.fields import Model, is_unset
from meterline.base.values.instants import EARLIEST, LATEST, iso, parse
from meterline.base.values.properties import Properties
from meterline.billing.prices.periods import Alignment, Interval
from meterline.billing.subscriptions import amendments, format_1
from meterline.billing.subscriptions.limits import Limit
from meterline.billing.subscriptions.phases import Phase, Phases, shortest
from meterline.billing.subscriptions.schema import (
    DiscountReply,
    ItemReply,
    OneOff,
    PendingChange,
    Status,
    SubscriptionReply,
    TermsReply,
)
from meterline.billing.subscriptions.timeline import Cycle, Piece, SubscriptionItem, in_pools


class Prepaid(Model):
    """The latest period of one interval that has been billed in advance."""

    interval: Interval
    until: int
    closed_at: int
    """Of its statement."""
    is_open: bool = True
    """Until a statement has settled it as it stood at its end."""


class Due(NamedTuple):
    """What one statement bills."""

    at: int
    pieces: Sequence[Piece]
    """Of the periods that end then."""
    prepaid: Sequence[Interval]
    """The intervals whose periods it bills in advance."""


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
    phases: tuple[Phase, ...] = Field((), exclude_if=is_unset)
    one_offs: tuple[OneOff, ...] = Field((), exclude_if=is_unset)
    adjust_closed_periods: bool = True
    statements: int = 0
    closed_until: int = EARLIEST
    """The latest period end that has a statement."""
    prepaid: tuple[Prepaid, ...] = Field((), exclude_if=is_unset)
    as_of: int = EARLIEST
    """Statements have billed things as they stood at this instant."""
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
        if stored.product_ids or not stored.items:
            return stored
        return stored.with_items(stored.items).with_items(format_1.timeline_of(stored.cycle, stored.items))

    def with_items(self, items: Iterable[SubscriptionItem]) -> Self:
        items = tuple(items)
        held = dict.fromkeys([*self.product_ids, *(item.product_id for item in items)])
        return self.model_copy(update={"items": items, "product_ids": tuple(held)})

    def with_closed(self, due: Due | None, now: int, names: tuple[str, ...], settles: bool) -> Self:
        """After one more statement, which holds what was due and the one-offs."""

        def closed(item: SubscriptionItem) -> SubscriptionItem:
            own = (each for each in (due.pieces if due else ()) if each.item.product_id == item.product_id)
            ends = (each.span.end for each in own if item.cover.holds(each.item.since))
            return item.model_copy(update={"closed_until": max(ends, default=item.closed_until)})

        prepaid = {
            each.interval.length: each.model_copy(update={"is_open": False})
            if settles and each.until <= self.as_of
            else each
            for each in self.prepaid
        }
        closed_until = [self.closed_until, *([due.at] if due and (due.pieces or not due.prepaid) else [])]
        for interval, period in self.prepaid_periods(due) if due else ():
            prepaid[interval.length] = Prepaid(interval=interval, until=period.end, closed_at=now)
            closed_until.append(max(period.start, self.start))
        return self.model_copy(
            update={
                "items": tuple(map(closed, self.items)),
                "prepaid": tuple(prepaid.values()),
                "statements": self.statements + 1,
                "closed_until": max(closed_until),
                "last_closed_at": now,
                "last_lines_at": now if due else self.last_lines_at,
                "billed_names": names,
                "one_offs": (),
            }
        )

    def prepaid_periods(self, due: Due) -> list[tuple[Interval, Span]]:
        return [(each, self.cycle.grid(each).period_at(due.at)) for each in due.prepaid]

    @cached_property
    def cycle(self) -> Cycle:
        return Cycle(Span(self.start, self.end), self.timezone, self.alignment, self.pro_rata)

    @cached_property
    def overall(self) -> Phases:
        """Periods that are not adjusted stand with their minimums, even if it is cancelled before them."""
        end = self.end if self.adjust_closed_periods else max(self.end, self.closed_until)
        return Phases(replace(self.cycle, life=Span(self.start, end)), self.phases)

    @cached_property
    def cut_items(self) -> list[SubscriptionItem]:
        """A change of discounts cuts a billing period as a change of prices does."""
        return [each for item in self.items for each in self.overall.cut_by_discounts(item)]

    @cached_property
    def billed_items(self) -> list[SubscriptionItem]:
        """With each overage after its credit product."""
        return [each for item in self.cut_items for each in (item, item.overage) if each]

    @cached_property
    def open_prepaid(self) -> list[Prepaid]:
        return [each for each in self.prepaid if each.is_open]

    def billed_until(self, item: SubscriptionItem) -> int:
        if not item.in_advance:
            return item.closed_until
        ends = (each.until for each in self.prepaid if each.interval.length == item.interval.length)
        return next(ends, EARLIEST)

    def pieces_at(self, instant: int) -> list[Piece]:
        """All pieces of the periods that hold an instant."""
        return [piece for item in self.billed_items if (piece := self.cycle.piece_at(item, instant))]

    def pieces_between(self, first: int, last: int) -> Iterator[Piece]:
        """Those that have any time from the one instant to the other."""
        for item in self.billed_items:
            instant, end = max(first, item.since, self.start), min(last, item.until - 1)
            while instant <= end and (piece := self.cycle.piece_at(item, instant)):
                yield piece
                instant = piece.span.end

    def prepaid_pieces(self, intervals: Iterable[Interval], instant: int) -> list[Piece]:
        """Those billed in advance, of the periods that hold an instant, even if that is past its end."""
        periods = {each.length: self.cycle.grid(each).period_at(instant) for each in intervals}
        pieces = (
            self.cycle.piece_at(item, max(period.start, self.start))
            for item in self.cut_items
            if item.in_advance and (period := periods.get(item.interval.length))
        )
        return list(filter(None, pieces))

    @cached_property
    def as_it_stood(self) -> Self:
        """At `as_of`, and as if it then stayed so."""
        end = self.end if self.end <= self.as_of else LATEST
        items = tuple(amendments.rewound(self.items, self.as_of + 1))
        phases = tuple(each for each in self.phases if each.since <= self.as_of)
        return self.model_copy(update={"items": items, "phases": phases, "end": end})

    def counted_at(self, piece: Piece) -> int:
        """An instant of the billing period with which a piece is billed."""
        if not piece.item.in_advance:
            return piece.due - 1
        return min(each.span.start for each in self.prepaid_pieces([piece.item.interval], piece.span.start))

    def pool_of(self, piece: Piece) -> list[Piece]:
        """The pieces that share tiers, flat amounts and bounds with it, itself included, in their order."""
        own = piece.item
        if not (piece.is_cut and own.measure):
            return [piece]
        others = (
            self.cycle.piece_at(item, piece.span.start)
            for item in self.billed_items
            if (item.measure, item.interval.length) == (own.measure, own.interval.length)
            and (item.product_id, item.since) != (own.product_id, own.since)
        )
        return next(each for each in in_pools([piece, *filter(None, others)]) if piece in each)

    def piece_from(self, claim: str, start: int) -> Piece | None:
        """The piece that holds `start`. If it is closed, only a cancellation can have cut it since."""
        items = (each for each in self.billed_items if each.claim == claim and each.cover.holds(start))
        return next(filter(None, (self.cycle.piece_at(each, start) for each in items)), None)

    @cached_property
    def next_due(self) -> Due | None:
        """The oldest instant without a statement at which a period ends, or one that is prepaid begins."""
        afterwards = (self.cycle.first_open_piece(each) for each in self.billed_items if not each.in_advance)
        pieces = list(filter(None, afterwards))
        beginnings = [
            (instant, item.interval)
            for item in self.items
            if item.in_advance
            and (instant := max(item.since, self.billed_until(item))) < min(item.until, self.end)
        ]
        instants = [*(each.due for each in pieces), *(instant for instant, _ in beginnings)]
        if (floor := self.overall.next_floor_due(self.as_of)) is not None:
            instants.append(floor)
        if (at := min(instants, default=None)) is None:
            return None
        prepaid = {interval.length: interval for instant, interval in beginnings if instant == at}
        return Due(at, [each for each in pieces if each.due == at], list(prepaid.values()))

    @cached_property
    def due_at_once(self) -> int | None:
        """The instant of its next statement, if that bills in advance and no late event could change it."""
        if not ((due := self.next_due) and due.prepaid):
            return None
        ended = (each for each in self.pieces_at(due.at - 1) if each.due == due.at)
        return None if any(each.item.measure for each in ended) else due.at

    def first_due(self, now: int) -> int:
        """With nothing left to close it is now, as a cancellation may have cut a closed period."""
        return max(self.next_due.at if self.next_due else now, parse(self.created_at))

    def pending(self, now: int) -> list[int]:
        """When the changes that are still ahead apply."""
        if not self.pending_at:
            return []
        first = max(self.pending_at, min(now, self.end - 1) + 1)
        edges = {*(edge for item in self.items for edge in item.cover), *(each.since for each in self.phases)}
        return sorted(edge for edge in edges if first <= edge < LATEST)

    def without_pending(self, now: int) -> list[SubscriptionItem]:
        ahead = self.pending(now)
        return amendments.rewound(self.items, ahead[0]) if ahead else list(self.items)

    def as_at(self, instant: int) -> Self:
        """Without the changes that are still ahead then, as those move no charge before their date."""
        if not (ahead := self.pending(instant)):
            return self
        phases = tuple(each for each in self.phases if each.since < ahead[0])
        return self.with_items(self.without_pending(instant)).model_copy(update={"phases": phases})

    def phase(self, now: int) -> Phase | None:
        return next(reversed(self.as_at(now).phases), None)

    @property
    def needs_looks(self) -> bool:
        """Whether it has had credits or limits, which an edit can take over a mark."""
        return any(each.given.credit_count for each in self.items) or any(each.limits for each in self.phases)

    def limits_from(self, now: int) -> list[Limit]:
        """Those that it has now, or is going to have."""
        if not self.phases or self.end <= now:
            return []
        ahead = (each for each in self.phases if each.since > now)
        return [limit for phase in (self.overall.at(now), *ahead) for limit in phase.limits]

    def held_at(self, instant: int) -> list[SubscriptionItem]:
        return [item for item in self.items if item.cover.holds(instant)]

    def current(self, now: int) -> list[SubscriptionItem]:
        return amendments.latest(self.without_pending(now))

    def status(self, now: int) -> Status:
        return "cancelled" if now >= self.end else "pending" if now < self.start else "active"

    def shown(self, now: int) -> SubscriptionReply:
        current, status = self.current(now), self.status(now)
        intervals = [item.interval for item in current] or [shortest(current)]
        periods = [self.cycle.period_at(each, now) for each in intervals] if status == "active" else []
        period = min(periods, key=lambda each: (each.end, -each.start), default=None)
        ahead = [
            PendingChange(
                apply_at=iso(at),
                **dict(_shown(self.held_at(at), self.overall.at(at) if self.phases else None)),
            )
            for at in self.pending(now)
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
            **dict(_shown(current, self.phase(now))),
            pending_change=ahead[0] if ahead else None,
            later_changes=ahead[1:],
            custom_properties=self.custom_properties,
            properties=self.properties,
            created_at=self.created_at,
            updated_at=self.updated_at,
        )


def _shown(items: Iterable[SubscriptionItem], phase: Phase | None) -> TermsReply:
    products = [
        ItemReply(
            **dict(item.given) | {"payment_schedule": item.given.payment_schedule or "end"},
            name=item.name,
            type=item.type,
            rates=item.tariff.rates,
        )
        for item in items
    ]
    if not phase:
        return TermsReply(products=products)
    return TermsReply(
        products=products,
        discounts=[
            DiscountReply(
                **dict(each.discount),
                id=each.id,
                ends_at=None if each.ends_at == LATEST else iso(each.ends_at),
            )
            for each in phase.discounts
        ],
        minimum_invoice_fee=phase.minimum_invoice_fee,
        commitment=phase.commitment,
        limits=list(phase.limits),
        plan_id=phase.plan.id if phase.plan else None,
        plan_version=phase.plan.version if phase.plan else None,
        own_terms=list(phase.own_terms),
    )


SUBSCRIPTIONS = Documents("subscription", Subscription, often_read=True)
