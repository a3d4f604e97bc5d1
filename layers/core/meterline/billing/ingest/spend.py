"""Storing an event only if the customer's credits cover it, and it passes none of its limits.

The event, its row and the guard commit together, on condition that the guard is as it was read. So one
customer's spends take effect one after another, and each is judged with all those before it.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

from meterline.base.errors import ApiError, Conflict, Invalid, Unavailable, quoted
from meterline.base.storage import MAX_TRANSACTION_ITEMS, Delete, Item, Planned, Store, Write
from meterline.base.storage.read_ahead import ReadAhead
from meterline.base.values.instants import EARLIEST, LATEST
from meterline.base.values.numbers import ZERO
from meterline.billing.credits.alerts import Alerts
from meterline.billing.credits.counting import CountedSpend, counting
from meterline.billing.credits.customer import first_keys
from meterline.billing.credits.schema import Remaining, remaining
from meterline.billing.credits.standing import Standing
from meterline.billing.ingest.reviews import SPENDING_TIME, has_spent_since
from meterline.billing.ingest.schema import SpendReply
from meterline.billing.limits import paywall
from meterline.billing.limits.customer import Limits
from meterline.billing.limits.gauges import Gauge, Seats
from meterline.billing.limits.marks import Marks
from meterline.billing.limits.schema import LimitReply, shown
from meterline.billing.subscriptions.due import CREDITS
from meterline.metering.customers.accounts import Account, account_of, name_key
from meterline.metering.deletions import lapsing
from meterline.metering.events import Incoming, Status, event_from
from meterline.metering.events.holds import HELD, extending, settling
from meterline.metering.meters import Meter
from meterline.metering.meters.registry import EVENT_TYPES
from meterline.metering.rollup.lease import Lease, is_held, lease_key
from meterline.metering.series import Series
from meterline.metering.series.checked_reads import Torn

_MOST_MESSAGES = 50
"""Of limits. They are one item, and the schedule announces any more."""
_RENEWALS = 3
"""Saved sums that go with one commit, which spares each a round trip. They may be large."""


class NotCovered(ApiError):
    status = 402

    def __init__(
        self, cause: str, balances: Sequence[Remaining] = (), limits: Sequence[LimitReply] = ()
    ) -> None:
        super().__init__(f"{cause}; the event is not stored")
        self.details = {"balances": list(balances), "limits": list(limits)}


def spend(store: Store, event: Incoming, held_until: int | None = None) -> SpendReply:
    workspace, event_type = event.identity.workspace, event.identity.event_type
    first, account = _begin(store, event)
    if not account.registered:
        raise NotCovered(f"There is no customer {quoted(account.id)}, and so no balance or limit")
    turn = Series(workspace, event_type, event.content.customer)
    first.read_ahead([*first_keys(workspace, account.id), lease_key(turn)])
    is_free = not is_held(first, turn)
    read_already = [(first, account)] if is_free else []

    def plan() -> Planned[SpendReply | NotCovered]:
        ahead, owner = read_already.pop() if read_already else _begin(store, event)
        limits = Limits.read(ahead, workspace, owner, event)
        return _Spend(limits, event, ahead.get(event.identity.key), held_until).plan()

    with Lease(store, turn, busy=False, seen_free=is_free) as lease:
        if isinstance(reply := lease.commit(plan), NotCovered):
            raise reply
    return reply


def _begin(store: Store, event: Incoming) -> tuple[Store, Account]:
    ahead, identity, name = ReadAhead(store), event.identity, event.content.customer
    workspace = identity.workspace
    ahead.read_ahead(
        [identity.key, name_key(workspace, name), EVENT_TYPES.key(workspace, identity.event_type)]
    )
    return ahead, account_of(ahead, workspace, name)


class _Spend:
    """One try at it."""

    def __init__(self, limits: Limits, event: Incoming, item: Item | None, held_until: int | None) -> None:
        self._limits, self._credits, self._event = limits, limits.credits, event
        self._item, self._held_until = item or {}, held_until
        self._type, self._new = event.identity.event_type, event.content
        self._stored = event_from(item).content if item else None
        is_own = self._stored and self._stored.customer in self._credits.account.names
        self._old = self._stored if is_own else None

    def plan(self) -> Planned[SpendReply | NotCovered]:
        credits, status = self._credits, self._event.status_over(self._item)
        if not credits.is_sealed:
            raise Unavailable("Nothing is spent while usage is being rebuilt; run meterline audit --repair")
        # What a hold was made against may be gone by the time that it is settled.
        if not (self._standings or self._gauges or (self._old and HELD in self._item)):
            raise NotCovered(
                "The customer has no balance or limit that this event counts in, at its timestamp"
            )
        self._check_numbers()
        if status is Status.STALE and not self._held_until:
            self._check_stale_seat()
        if status in (Status.UNCHANGED, Status.STALE):
            return Planned(self._changing_hold(status), self._reply(status, self._standings, None))
        if self._held_until:
            self._check_hold()
        self._check_without_values()

        counted = counting(credits, self._event, self._held_until, self._judged_from())
        earlier = [replace(each, unsaved=counted.earlier) for each in self._standings]
        spent = [replace(each, unsaved=counted.unsaved) for each in self._standings]
        if cause := self._limit_in_the_way(counted) or self._balance_in_the_way(earlier, spent):
            # The work that a hold stood for is done, so it is kept at its estimate.
            keeping = self._changing_hold(status) if self._old and not self._held_until else []
            return Planned(keeping, self._refusal(cause, remaining(earlier), self._shown(None)))
        writes = [*counted.writes, *self._reminders(), *self._announcing(counted, [*earlier, *spent])]
        renewals = [*(one for each in spent for one in each.draws.renewals()), *self._limits.renewals()]
        writes += renewals[: max(min(_RENEWALS, MAX_TRANSACTION_ITEMS - len(writes)), 0)]
        return Planned(writes, self._reply(status, spent, counted))

    # What the event counts in

    @cached_property
    def _standings(self) -> list[Standing]:
        credits = self._credits
        every = (credits.standing(each, self._new.timestamp) for each in credits.balances.values())
        versions = self._old, self._new
        return [each for each in every if any(each.draws.of(self._type, one) is not None for one in versions)]

    @cached_property
    def _all_gauges(self) -> list[Gauge]:
        return self._limits.at(self._new.timestamp)

    @cached_property
    def _gauges(self) -> list[Gauge]:
        versions = self._old, self._new
        return [each for each in self._all_gauges if any(each.is_for(self._type, one) for one in versions)]

    @cached_property
    def _moved(self) -> list[Gauge]:
        """Those, and the ones that it may raise by way of their tiers."""
        return [
            each
            for each in self._all_gauges
            if each in self._gauges or each.may_rise(self._type, self._old, self._new)
        ]

    @cached_property
    def _meters(self) -> list[Meter]:
        """Those that need a value of the event."""
        terms = (one for each in self._standings for one in each.draws.terms)
        counted = (one for each in self._gauges for one in each.counted)
        meters = [each.meter for each in terms if each.applies_to(self._type, self._new)]
        meters += (each.meter for each in counted if each.takes(self._type, self._new))
        return [each for each in meters if each.operation != "count"]

    # Reasons to refuse it

    def _check_numbers(self) -> None:
        for meter in self._meters:
            if name := meter.unreadable(self._new):
                raise Invalid(
                    f"record.{name}", "is not a number, so it would count as nothing; send one such as 1000"
                )

    def _check_hold(self) -> None:
        if self._stored and HELD not in self._item:
            raise Conflict(
                "hold_for: this id is stored for good, and would be lost if it lapsed; use a new id"
            )
        if any(each.result(each.measure(self._new)) < 0 for each in self._meters):
            raise Invalid(
                "hold_for", "cannot go with a value below zero, as others could spend the room that it makes"
            )

    def _check_without_values(self) -> None:
        """It takes nothing, so nothing else would stop it."""
        if self._old or not (self._meters and all(each.measure(self._new).invalid for each in self._meters)):
            return
        if not (now := paywall.as_it_stands(self._limits)).allowed:
            raise self._refusal(
                "It has no value, and a limit is reached or a balance is empty", now.balances, now.limits
            )

    def _check_stale_seat(self) -> None:
        """It would go to the seat's past, outside the guard, and hold until the stored version's date."""
        if not (self._stored and self._stored.timestamp > self._credits.now):
            return
        blocking = (each for each in self._gauges if each.limit.blocks_at is not None)
        if any(isinstance(each, Seats) and each.aggregator.meter.matches(self._new) for each in blocking):
            cause = "a version that is dated ahead is stored, so this one cannot be held to the limit"
            raise Conflict(f"timestamp: {cause}; delete that version first, or send a plain event")

    def _limit_in_the_way(self, counted: CountedSpend) -> str | None:
        limits = self._limits
        for gauge in self._moved:
            after, most = limits.used(gauge, counted), gauge.limit.blocks_at
            is_past = most is not None and after.amount > Fraction(most)
            is_higher = is_past and after.unrounded > limits.used(gauge).unrounded
            if is_higher and limits.rises(gauge, counted, self._old, self._new):
                return f"It would pass the limit {quoted(gauge.limit.code)}"
        return None

    def _balance_in_the_way(self, earlier: Sequence[Standing], spent: Sequence[Standing]) -> str | None:
        at, short = self._new.timestamp, []
        is_covered = any(each.is_for(self._type, self._new) for each in self._gauges)
        for was, will_be in zip(earlier, spent, strict=True):
            before, after = (was.draws.of(self._type, each) for each in (self._old, self._new))
            draws_more = (after or ZERO) > (before or ZERO)
            if draws_more and not was.has_overage_at(at) and will_be.owes_more_than(was):
                short.append(was)
            elif after is not None:
                is_covered = True
        refusing = (each for each in short if not (is_covered and each.is_dropped_at(at)))
        return next(
            (f"The balance of {each.balance.product_id} does not cover it" for each in refusing), None
        )

    def _refusal(self, cause: str, balances: Sequence[Remaining], limits: Sequence[LimitReply]) -> NotCovered:
        """It does not commit the guard, so it makes sure itself that nothing came between."""
        if self._credits.has_changed(self._event.identity.key):
            raise Torn
        return NotCovered(cause, balances, limits)

    # What commits with it

    def _judged_from(self) -> int:
        """A change before the last edge outdates saved sums, and the rollup's look works them out again."""
        now = self._credits.now
        if not has_spent_since(self._credits, now - SPENDING_TIME):
            return LATEST
        edges = [edge for each in self._standings for edge in each.drawn]
        edges += (edge for each in self._moved for one in each.read for edge in one.span)
        return max((each for each in edges if each <= now), default=EARLIEST)

    def _announcing(self, counted: CountedSpend, standings: Sequence[Standing]) -> list[Write]:
        credits = self._credits
        alerts, marks = Alerts(credits), Marks(self._limits, _MOST_MESSAGES)
        for standing in standings:
            alerts.look_at(standing)
        for gauge in self._moved:
            marks.look_at(gauge, self._limits.used(gauge, counted).amount)
        writes = [*marks.writes(), *alerts.writes(spend=counted.last_spend, limits=marks.notes())]
        later = [CREDITS.reminding(credits.workspace, credits.account.id, credits.now)]
        return [*writes, *(later if marks.is_cut_short else ())]

    def _reminders(self) -> list[Write]:
        """A hold's reminder goes with it, so that the job that lets holds lapse meets only those."""
        identity, old, new = self._event.identity, self._item.get(HELD), self._held_until
        gone = [Delete(lapsing.reminding(identity, old).key)] if old and old != new else []
        return [*gone, *([lapsing.reminding(identity, new)] if new else [])]

    def _changing_hold(self, status: Status) -> list[Write]:
        """For an event that changes nothing else."""
        key, item, until = self._event.identity.key, self._item, self._held_until
        if HELD not in item or (until and (status is Status.STALE or until == item[HELD])):
            return []
        return [extending(key, item, until) if until else settling(key, item), *self._reminders()]

    def _shown(self, counted: CountedSpend | None) -> list[LimitReply]:
        return [shown(each, self._limits.used(each, counted).amount) for each in self._moved]

    def _reply(
        self, status: Status, standings: Sequence[Standing], counted: CountedSpend | None
    ) -> SpendReply:
        return SpendReply(status=status, balances=remaining(standings), limits=self._shown(counted))
