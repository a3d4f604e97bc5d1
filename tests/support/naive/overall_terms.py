"""Which discounts, minimum and commitment a subscription has when, and its billing periods."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

from tests.support.naive.subscription import Subscription
from tests.support.naive.times import NEVER, cut, days_in

MINIMUM, COMMITMENT = "minimum_invoice_fee", "commitment"


@dataclass(eq=False)
class Discount:
    """Two with the same fields are still two."""

    fields: dict
    ends_at: int


class Floor(NamedTuple):
    """The least that a billing period or a term costs."""

    type: str
    start: int
    end: int
    """Of the time in which it holds."""
    term_end: int
    due: int
    amount: Fraction


class History:
    """One value at a time."""

    def __init__(self, first):
        self.changes = [(-NEVER, first)]

    def at(self, instant):
        return [value for since, value in self.changes if since <= instant][-1]

    def edges(self):
        return [since for since, _ in self.changes[1:]]

    def forget(self, since):
        self.changes = [each for each in self.changes if each[0] < since]

    def add(self, since, value):
        if value != self.changes[-1][1]:
            self.changes.append((since, value))


def _no_terms():
    return {"discounts": History([]), MINIMUM: History(None), COMMITMENT: History(None)}


@dataclass
class PriceListSubscription(Subscription):
    overall: dict = field(default_factory=_no_terms)
    intervals: History | None = None
    """Of the billing period, once it has had any of these terms."""
    as_of: int = -NEVER
    """Its statements have billed things as they stood then."""

    known_until: int = NEVER
    """Later changes of the discounts cut nothing."""

    def pieces(self, until):
        """A change of the discounts cuts those that go by the billing period."""
        edges = self.overall["discounts"].edges()
        edges = [each for each in edges if each <= self.known_until and each < self.cancel_at]
        return [
            replace(piece, start=start, end=end)
            for piece in super().pieces(until)
            for start, end in cut(
                piece.start, piece.end, [at for at in edges if self.intervals.at(at) == piece.terms.interval]
            )
        ]

    def as_at(self, instant):
        return replace(super().as_at(instant), known_until=instant)

    def as_it_stood(self, instant):
        return replace(super().as_it_stood(instant), known_until=min(instant, self.known_until))

    def closed_until(self):
        """A period that is billed in advance can still be changed."""
        ended = (each.period_end for each in self.closed if each.ended or not each.prepaid)
        begun = (period[0] for each in self.closed for _, period in each.prepaid)
        return max([self.starts_at, *ended, *begun])

    def shortest(self, at):
        return min((each.interval for each in self.terms_at(at)), key=days_in)

    def note_products(self, since):
        """After an edit. A product that bills usage from before it leaves past billing periods alone."""
        if self.intervals:
            self.intervals.forget(since)
            edges = {since, *(edge for each in self.spans for edge in (each.start, each.end))}
            for at in sorted(each for each in edges if since <= each < NEVER):
                self.intervals.add(at, self.shortest(at))

    def billing_period(self, at):
        start, end = self.period(self.intervals.at(at), at)
        parts = cut(max(start, self.starts_at), end, self.intervals.edges())
        return next(each for each in parts if at < each[1])

    def change_overall(self, given, at, now, apply_at, before=None):
        """`before` is the subscription as it was, if the same edit has changed its products."""
        today, takes_over = max(now, self.starts_at), not apply_at
        if not self.intervals:
            if not any(given.values()):
                return
            self.intervals = History(None)
            replace(before or self, intervals=self.intervals).note_products(self.starts_at)
        since = self.billing_period(at)[0] if takes_over else at
        self.note_products(min(at, today + 1))
        for name, value in given.items():
            history = self.overall[name]
            pending = [each for each in history.changes if each[0] > today and apply_at in (None, "now")]
            history.forget(today + 1)
            if name == "discounts":
                value = self._discounts(value, history.at(at), since, at)
            if not (takes_over and value == history.at(at)):
                history.forget(since)
                history.add(since, value)
            for each in pending:
                history.add(*each)

    def _discounts(self, listed, held, since, at):
        """A new one lasts until so many billing periods have begun and ended."""
        found = []
        for fields in listed:
            same = [each for each in held if each.fields == fields and each not in found]
            periods = self.periods(self.intervals.at(at))
            ends = (end for start, end in periods if max(start, self.starts_at) >= since)
            ends_at = [next(ends) for _ in range(fields.get("periods", 0))] or [NEVER]
            found.append(same[0] if same else Discount(fields, ends_at[-1]))
        return found

    def pending_overall(self, now):
        edges = {edge for each in self.overall.values() for edge in each.edges()}
        return [each for each in edges if each > max(now, self.starts_at)]

    def floors_end(self):
        """Periods that are not adjusted stand, whenever it is cancelled."""
        return self.cancel_at if self.adjusts else max(self.cancel_at, self.closed_until())

    def floors(self, until):
        """Those that are due by then."""
        found = {}
        for name in (MINIMUM, COMMITMENT) if self.intervals else ():
            history = self.overall[name]
            for since, to in cut(self.starts_at, self.floors_end(), history.edges() + self.intervals.edges()):
                if not (value := history.at(since)):
                    continue
                amount, interval = (value, self.intervals.at(since)) if name == MINIMUM else value
                for term in self.periods(interval):
                    if term[0] >= to or (due := min(term[1], self.floors_end())) > until:
                        break
                    if (start := max(since, term[0])) < (end := min(to, term[1])):
                        paid_until = term[1] if end == self.floors_end() and not self.pro_rata else end
                        share = amount * Fraction(paid_until - start, term[1] - term[0])
                        key = name, self.billing_period(start) if name == MINIMUM else term
                        before = found.get(key, Floor(name, start, end, term[1], due, 0))
                        found[key] = before._replace(end=end, amount=before.amount + share)
        return list(found.values())
