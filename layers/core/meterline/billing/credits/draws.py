"""How many credits a customer's usage has drawn on one balance, before any instant."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal, localcontext
from typing import NamedTuple

from meterline.base.storage import Put
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.instants import EARLIEST, LATEST, parse
from meterline.base.values.numbers import EXACT, ZERO
from meterline.billing.products.credit_products import manual_draws
from meterline.billing.products.schema import Product
from meterline.metering.aggregators import Aggregator
from meterline.metering.events import Content
from meterline.metering.meters import Meter
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.sums import Sums, sums_key

Unsaved = Sequence[tuple[str, Content | None, Content | None]]
"""Changes that the snapshots do not show: an event type, and the versions before and after."""


class Term(NamedTuple):
    """A weight, for as long as it held."""

    event_type: str
    meter: Meter
    weight: Decimal
    span: Span

    def applies_to(self, event_type: str, content: Content) -> bool:
        inside = event_type == self.event_type and self.span.holds(content.timestamp)
        return inside and self.meter.matches(content)


def terms_of(product: Product, aggregators: Mapping[str, Aggregator], starts_at: int) -> Iterator[Term]:
    """Those of manual draws come first."""
    manual, since = manual_draws(product), EARLIEST
    yield Term(manual.entity, manual.meter, Decimal(1), ALL_TIME)
    past = [(parse(each.until), each.credit_aggregators) for each in product.past_credit_aggregators]
    for until, weights in (*past, (LATEST, product.credit_aggregators)):
        span, since = Span(max(since, starts_at), until), until
        for each in weights if span.length else ():
            aggregator = aggregators[each.aggregator_id]
            yield Term(aggregator.entity, aggregator.meter, each.weight, span)


class Draws:
    def __init__(self, terms: Sequence[Term], snapshots: Iterable[Snapshot], saved_as: str | None) -> None:
        self.terms = terms
        meters: dict[str, dict[str, Meter]] = defaultdict(dict)
        for term in sorted(terms, key=lambda each: each.meter.id):
            meters[term.event_type][term.meter.id] = term.meter
        self._numbers = {name: {id: at for at, id in enumerate(some)} for name, some in meters.items()}
        self.snapshots = [each for each in snapshots if each.series.event_type in meters]
        self._sums: list[tuple[str, Sums]] = []
        for each in self.snapshots:
            if each.head.events:
                event_type = each.series.event_type
                key = sums_key(each.series, saved_as) if saved_as else None
                self._sums.append((event_type, Sums(each, list(meters[event_type].values()), key)))

    @property
    def has_quotients(self) -> bool:
        return any(each.meter.has_quotients for each in self.terms)

    @property
    def tail_times(self) -> list[int]:
        return [row.timestamp for each in self.snapshots for row in each.tail.rows]

    @property
    def first_at(self) -> int:
        """No event is dated before this."""
        paged = [each.head.first for each in self.snapshots if each.head.events]
        return min(paged + self.tail_times, default=LATEST)

    @property
    def last_at(self) -> int:
        """Nor after this."""
        paged = [each.head.last for each in self.snapshots]
        return max(paged + self.tail_times, default=EARLIEST)

    def of(self, event_type: str, content: Content | None) -> Decimal | None:
        """What one event draws. None if the balance is not for it."""
        terms = [each for each in self.terms if content and each.applies_to(event_type, content)]
        if not (content and terms):
            return None
        with localcontext(EXACT):
            return sum((each.weight * each.meter.result(each.meter.measure(content)) for each in terms), ZERO)

    def before(
        self, instants: Collection[int], unsaved: Unsaved = (), lasting: bool = False
    ) -> dict[int, Decimal]:
        drawn = dict.fromkeys(sorted(instants), ZERO)
        with localcontext(EXACT):
            for event_type, series in self._sums:
                terms = [each for each in self.terms if each.event_type == event_type]
                sums = series.before({edge for each in terms for edge in each.span}, lasting=True)
                sums |= series.before(instants, lasting)
                for _, meter, weight, (start, end) in terms:
                    number = self._numbers[event_type][meter.id]
                    for instant in (each for each in drawn if each > start):
                        drawn[instant] += weight * (sums[min(instant, end)][number] - sums[start][number])
            loose, total = sorted(self._loose(unsaved), reverse=True), ZERO
            for instant in drawn:
                while loose and loose[-1][0] < instant:
                    total += loose.pop()[1]
                drawn[instant] += total
        return drawn

    def renewals(self) -> list[Put]:
        return [each for _, sums in self._sums for each in sums.renewal()]

    def _loose(self, unsaved: Unsaved) -> Iterator[tuple[int, Decimal]]:
        """What no page holds, each with its timestamp."""
        tails = (
            (each.series.event_type, None, row.content) for each in self.snapshots for row in each.tail.rows
        )
        for event_type, before, after in (*tails, *unsaved):
            if before and (credits := self.of(event_type, before)):
                yield before.timestamp, credits.copy_negate()
            if after and (credits := self.of(event_type, after)):
                yield after.timestamp, credits
