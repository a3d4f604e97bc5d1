"""Announcing the marks that usage has reached, and listing the customers that are past one.

What has been announced is noted in the guard, and commits with its message. The list only says where to look:
each of its customers is measured when it is read.
"""

from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from functools import partial
from itertools import islice

from meterline.base.clock import HOUR, SECOND
from meterline.base.errors import NotFound
from meterline.base.storage import Delete, Key, Put, Query, Store, Table, Write, chunks, partition
from meterline.base.values.fields import AFTER_EVERY_IDENTIFIER
from meterline.base.values.ids import fingerprint
from meterline.base.values.instants import iso
from meterline.base.values.numbers import EXACT, ZERO, as_decimal, plain
from meterline.base.webhooks.outbox import Message, message, posting
from meterline.billing.credits.stored import LimitNotes, Marked
from meterline.billing.limits.customer import Limits
from meterline.billing.limits.gauges import Gauge
from meterline.billing.limits.schema import (
    LimitReached,
    MarkedCustomer,
    MarkedLimit,
    MarkedPage,
    ReachedQuery,
    shown,
)
from meterline.billing.subscriptions.limits import WHOLE_LIMIT, Limit
from meterline.metering.customers.accounts import account_of
from meterline.metering.series.whole_reads import until_whole

_PAGE_TIME = 5 * SECOND


def entry_key(workspace: str, customer_id: str) -> Key:
    return Key(Table.CONTROL, partition("past a mark", workspace), customer_id)


def _reached(limit: Limit, percents: Iterable[Decimal], used: Fraction) -> dict[Decimal, Decimal]:
    """Each mark with the usage that it stands for. Without usage there is none, even of a limit of 0."""
    if limit.max is None or used <= 0:
        return {}
    levels = {each: EXACT.multiply(limit.max, each).scaleb(-2, EXACT) for each in sorted(percents)}
    return {percent: level for percent, level in levels.items() if used >= Fraction(level)}


def highest_mark(limit: Limit, used: Fraction) -> Decimal | None:
    return max(_reached(limit, {*limit.alert_at_percent, WHOLE_LIMIT}, used), default=None)


class Marks:
    def __init__(self, limits: Limits, most_messages: int) -> None:
        self._limits, self._credits, self._most_messages = limits, limits.credits, most_messages
        self._old = self._credits.guard.limits or LimitNotes()
        now = self._credits.now
        # An hour later than any look needs it, as clocks differ.
        self._marked = {name: each for name, each in self._old.marked.items() if now < each.kept_until + HOUR}
        self._is_listed = self._old.is_listed
        self._messages: list[Message] = []
        self.is_cut_short = False
        """Whether there is more to announce than fits one commit."""

    def look_at_all(self, since: int) -> None:
        """Also at the periods that have just ended, if usage from `since` on may have changed."""
        if not self._credits.is_sealed:  # usage is being rebuilt
            return
        limits, self._is_listed = self._limits, False
        for gauge in (*limits.ended(since), *limits.present):
            if self._is_news(gauge):
                self.look_at(gauge, limits.used(gauge).amount)

    def look_at(self, gauge: Gauge, used: Fraction) -> None:
        if not self._is_news(gauge):
            return
        limit, period = gauge.limit, gauge.period
        self._is_listed |= period.holds(self._credits.now) and highest_mark(limit, used) is not None
        name = fingerprint(
            gauge.subscription.id, limit.code, limit.aggregator_id or "", str(period.start), length=12
        )
        levels = dict(self._marked[name].levels) if name in self._marked else {}
        for percent, level in _reached(limit, limit.alert_at_percent, used).items():
            # A limit that is raised has new marks. One that is lowered has not.
            if (known := levels.get(plain(percent))) is None or level > Decimal(known):
                if len(self._messages) == self._most_messages:
                    self.is_cut_short = True
                    break
                levels[plain(percent)] = plain(level)
                self._messages.append(self._message(gauge, percent, used))
        if levels:
            self._marked[name] = Marked(levels=levels, kept_until=gauge.next_ends)

    def _is_news(self, gauge: Gauge) -> bool:
        """From the start of its period, until the next one is over."""
        return gauge.period.start <= self._credits.now < gauge.next_ends

    def _message(self, gauge: Gauge, percent: Decimal, used: Fraction) -> Message:
        customer = self._credits.customer
        data = LimitReached(
            customer_id=customer.id,
            external_id=customer.external_id,
            subscription_id=gauge.subscription.id,
            code=gauge.limit.code,
            percent=percent,
            used=as_decimal(used),
            max=gauge.limit.max or ZERO,
            period_start=iso(gauge.period.start),
            period_end=iso(gauge.period.end),
        )
        return message("limit.reached", self._credits.now, data=data.model_dump())

    def notes(self) -> LimitNotes:
        return self._limits.notes().model_copy(update={"marked": self._marked, "is_listed": self._is_listed})

    def writes(self) -> list[Write]:
        """They need the guard with `notes` beside them."""
        credits = self._credits
        writes: list[Write] = [*posting(credits.workspace, self._messages, credits.now)]
        if self._is_listed != self._old.is_listed:
            key = entry_key(credits.workspace, credits.account.id)
            writes.append(Put(key, {}) if self._is_listed else Delete(key))
        return writes


def listed(store: Store, workspace: str, query: ReachedQuery) -> MarkedPage:
    """A page may be short, as a customer may have fallen below its marks."""
    between = (query.cursor + "\0", AFTER_EVERY_IDENTIFIER) if query.cursor else None
    items = store.items(Query(Table.CONTROL, entry_key(workspace, "").pk, between), query.limit + 1)
    names = [item["sk"] for item in islice(items, query.limit + 1)]
    found, stop_at = list[MarkedCustomer | None](), store.clock.now() + _PAGE_TIME
    for some in chunks(names[: query.limit], store.threads):
        found += store.each(lambda name: until_whole(store, partial(_marked, store, workspace, name)), some)
        if store.clock.now() > stop_at:
            break
    has_more = len(found) < len(names)
    return MarkedPage(
        data=list(filter(None, found)),
        has_more=has_more,
        next_cursor=names[len(found) - 1] if has_more else None,
    )


def _marked(store: Store, workspace: str, customer_id: str) -> MarkedCustomer | None:
    try:
        limits = Limits.read(store, workspace, account_of(store, workspace, customer_id))
    except NotFound:  # it has been deleted
        return None
    marked = [
        MarkedLimit(**dict(shown(gauge, used)), percent=percent)
        for gauge in limits.present
        if (percent := highest_mark(gauge.limit, used := limits.used(gauge).amount))
    ]
    customer = limits.credits.customer
    listed = MarkedCustomer(
        customer_id=customer.id, external_id=customer.external_id, name=customer.name, limits=marked
    )
    return listed if marked else None
