"""Which terms a subscription has when, and the pieces into which that cuts its periods."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import count

from tests.support.naive.times import NEVER, days_in, turn

OVERAGE = "overage"


@dataclass(frozen=True)
class Terms:
    product: str
    aggregator: str | None
    interval: tuple
    rates: dict
    """Tiers by price group."""
    edition: int | None = None
    """Of the product's price configurations that the rates are a copy of. None for its own prices."""
    min_committed_count: int | None = None
    min_amount: int | None = None
    max_amount: int | None = None
    calculation_method: str | None = None
    credit_count: int | None = None
    payment_schedule: str = "end"
    overage_prices: list | None = None
    credits_expiration_in_days: int | None = None

    def in_advance(self):
        return self.payment_schedule == "start" and self.aggregator in (None, "seats")

    def overage(self):
        """It is priced as a product of its own."""
        return Terms(f"{self.product} {OVERAGE}", OVERAGE, self.interval, {None: self.overage_prices})

    def is_upgrade_of(self, old):
        fee, old_fee = (each.rates[None][0]["amount"] for each in (self, old))
        days, old_days = (each.credits_expiration_in_days or days_in(each.interval) for each in (self, old))
        has_no_less = self.credit_count >= old.credit_count and fee >= old_fee and days >= old_days
        return self.interval == old.interval and has_no_less

    def is_only_fees(self):
        return all(tiers[0]["type"] == "fee" for tiers in self.rates.values())


@dataclass(frozen=True)
class Span:
    terms: Terms
    start: int
    end: int = NEVER


@dataclass(frozen=True)
class Piece:
    terms: Terms
    start: int
    end: int
    """As if there were no cancellation."""
    period: tuple


@dataclass
class Subscription:
    id: str
    customer: str
    starts_at: int
    zone: str
    calendar: bool
    spans: list
    """With the changes that lie ahead."""
    cancel_at: int = NEVER
    pro_rata: bool = False
    adjusts: bool = True
    created_at: int = 0
    deleted: int | None = None
    """When."""
    scheduled: list = field(default_factory=list)
    """The instants that lay ahead at the last edit."""
    closed: list = field(default_factory=list)
    one_offs: list = field(default_factory=list)

    def periods(self, interval):
        for number in count():
            yield tuple(
                turn(each, self.starts_at, self.zone, self.calendar, interval)
                for each in (number, number + 1)
            )

    def period(self, interval, at):
        return next(each for each in self.periods(interval) if at < each[1])

    def terms_at(self, at):
        at = max(at, self.starts_at)
        return [each.terms for each in self.spans if each.start <= at < each.end]

    def holds(self, product):
        return [
            (each.start, min(each.end, self.cancel_at))
            for each in self.spans
            if each.terms.product == product
        ]

    def pieces(self, until):
        """Of the periods that have begun by then."""
        found = []
        for span in self.spans:
            for period in self.periods(span.terms.interval):
                if period[0] > until or period[0] >= span.end:
                    break
                start, end = max(span.start, period[0]), min(span.end, period[1])
                if start < min(end, self.cancel_at):
                    found.append(Piece(span.terms, start, end, period))
                    if span.terms.overage_prices:
                        found.append(Piece(span.terms.overage(), start, end, period))
        return found

    def end_of(self, piece):
        return min(piece.end, self.cancel_at)

    def due_at(self, piece):
        return min(piece.period[1], self.cancel_at)

    def weight(self, piece):
        end = self.end_of(piece)
        if end == self.cancel_at and not self.pro_rata:
            end = piece.period[1]
        return Fraction(end - piece.start, piece.period[1] - piece.period[0])

    def closed_until(self):
        return max((each.period_end for each in self.closed), default=self.starts_at)

    def pending(self, now):
        return [at for at in self.scheduled if at > now and any(self._change_at(at))]

    def as_at(self, instant):
        """Without the changes that are still to come."""
        ahead = self.pending(instant)
        return (
            replace(self, spans=_changed(self.spans, ahead[0], self.terms_at(ahead[0] - 1)))
            if ahead
            else self
        )

    def as_it_stood(self, instant):
        """As if nothing had happened after the instant, not even its end."""
        return replace(
            self,
            spans=_changed(self.spans, instant + 1, self.terms_at(instant)),
            cancel_at=self.cancel_at if self.cancel_at <= instant else NEVER,
        )

    def next_period(self, listed, now):
        held = self.terms_at(now)
        leaving = [each for each in held if each not in listed]
        arriving = [each for each in listed if each not in held]
        return max(self.period(each.interval, now)[1] for each in leaving or arriving)

    def change_at(self, at, listed, now, keeps_pending=False):
        kept = self._outlasting(listed, now) if keeps_pending else []
        self.spans = self.as_at(now).spans
        listed, waiting = self._keeping_credits(listed, at, self.terms_at(at - 1))
        self.spans = _changed(self.spans, at, listed)
        self._schedule([(at, [], []), *kept, *waiting], now)

    def change_now(self, listed, now, metered):
        now, kept = max(now, self.starts_at), self._outlasting(listed, now)
        self.spans = self.as_at(now).spans
        held = {each.terms.product: each for each in self.spans if each.end == NEVER}
        listed, waiting = self._keeping_credits(listed, now, [each.terms for each in held.values()])
        names = [each.product for each in listed]
        removed = [replace(span, end=now) for name, span in held.items() if name not in names]
        for name in set(held) - set(names):
            self._stop(held[name], now)
        for terms in listed:
            if terms.product not in held:
                self._add(terms, names, removed, now, terms.aggregator in metered)
            elif held[terms.product].terms != terms:
                self._take_over(held[terms.product], terms, now)
        self._schedule([*kept, *waiting], now)

    def _change_at(self, at):
        before, after = self.terms_at(at - 1), self.terms_at(at)
        return [each for each in before if each not in after], [each for each in after if each not in before]

    def _outlasting(self, listed, now):
        """The pending changes, but for products that this list removes, replaces or gives other credits."""
        held = self.terms_at(now)
        changed = [each for each in held + listed if (each in held) != (each in listed)]
        removed = [each for each in held if each.product not in [one.product for one in listed]]
        taken = {each.aggregator for each in listed if each not in held} - {None}
        overruled = {each.product for each in changed if each.credit_count}
        overruled |= {each.product for each in removed if each.aggregator in taken}
        kept = []
        for at in self.pending(now):
            leaving, coming = self._change_at(at)
            gone = overruled - {each.product for each in coming}
            places = {each.aggregator for each in leaving if each.product in gone} - {None}
            coming = [
                each
                for each in coming
                if each.product not in overruled | {one.product for one in removed}
                and (each.aggregator not in places or each.product in [one.product for one in leaving])
            ]
            kept.append((at, [each for each in leaving if each.product not in overruled], coming))
        return kept

    def _keeping_credits(self, listed, at, held):
        """There is one credit product."""
        old, new = (next((each for each in some if each.credit_count), None) for some in (held, listed))
        if not old or (new and new.is_upgrade_of(old)):
            return listed, []
        start, end = self.period(old.interval, at)
        if at <= max(start, self.starts_at):
            return listed, []
        return [old, *(each for each in listed if each != new)], [(end, [old], [new] if new else [])]

    def _schedule(self, changes, now):
        for at, leaving, coming in sorted(changes, key=lambda each: each[0]):
            named = {each.product for each in leaving + coming}
            self.spans = _changed(
                self.spans, at, [each for each in self.terms_at(at) if each.product not in named] + coming
            )
        self.scheduled = sorted({at for at, _, _ in changes if at > max(now, self.starts_at)})

    def _add(self, terms, names, removed, now, is_metered):
        for old in removed:
            if terms.aggregator and (old.terms.aggregator, old.terms.interval) == (
                terms.aggregator,
                terms.interval,
            ):
                return self._take_over(old, terms, now)
        if not is_metered or terms.is_only_fees():
            return self._begin(terms, now)
        begun = max(self.period(terms.interval, now)[0], self.starts_at)
        dropped = [each for each in self.spans + removed if each.terms.product not in names]
        return self._begin(
            terms, max([begun, *(each.end for each in dropped if each.terms.aggregator == terms.aggregator)])
        )

    def _last_of(self, product):
        own = [each for each in self.spans if each.terms.product == product]
        return max(own, key=lambda each: each.start, default=None)

    def _take_over(self, old, terms, now):
        start = max(self.period(terms.interval, now)[0], old.start)
        if old.terms.product != terms.product and (own := self._last_of(terms.product)):
            start = max(start, own.end)
        self._stop(old, start)
        self._begin(terms, start)

    def _begin(self, terms, start):
        last = self._last_of(terms.product)
        self.spans = [*self.spans, Span(terms, max(start, last.end) if last else start)]

    def _stop(self, span, at):
        self.spans = [each for each in self.spans if each != span]
        if span.start < at:
            self.spans.append(replace(span, end=at))


def _changed(spans, at, listed):
    """The old terms up to `at` and the listed ones from it. Terms that stay the same are not cut."""
    found, staying = [], []
    for span in spans:
        if span.start < at <= span.end and span.terms in listed:
            found.append(replace(span, end=NEVER))
            staying.append(span.terms)
        elif span.start < at:
            found.append(replace(span, end=min(span.end, at)))
    return found + [Span(terms, at) for terms in listed if terms not in staying]
