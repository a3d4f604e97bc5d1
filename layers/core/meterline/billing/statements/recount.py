"""Comparing what closed periods have been billed with what they come to now, at their own terms.

A fingerprint of all that a statement's lines depend on is kept from its last recount. While that is the
same, so is the result, and nothing more is read.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import groupby

from pydantic import Field

from meterline.base.clock import DAY
from meterline.base.storage import Documents
from meterline.base.values.calendar import Span
from meterline.base.values.fields import Model, is_unset
from meterline.base.values.ids import fingerprint, made_at
from meterline.base.values.instants import LATEST, parse
from meterline.billing.rating.contracts import Billable, Contract
from meterline.billing.rating.lines import ChargeLine, Units, lines_of
from meterline.billing.rating.rater import Rater
from meterline.billing.statements import repository
from meterline.billing.statements.adjustments import ClosedPeriod
from meterline.billing.statements.schema import Definitions
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import claim_of
from meterline.metering.aggregators import Aggregator
from meterline.metering.meters.groups import TooWide
from meterline.metering.series import history
from meterline.metering.series.whole_reads import snapshots_of, until_whole

ADJUSTED_FOR = 400 * DAY


class Fingerprints(Model):
    by_statement: dict[str, str] = {}
    blocks_version: str | None = Field(None, exclude_if=is_unset)
    """Of the blocks that stand for the other statements."""


FINGERPRINTS = Documents("statement fingerprints", Fingerprints)


def adjusted_since(subscription: Subscription, now: int) -> int | None:
    """When the oldest statement was made that can still be adjusted.

    A period that is billed in advance is adjusted until it has ended, whatever its length and the settings.
    """
    instants = [each.closed_at for each in subscription.open_prepaid]
    if subscription.adjust_closed_periods and subscription.statements:
        instants.append(now - ADJUSTED_FOR)
    return min(instants, default=None)


def adjustable(rater: Rater, contract: Contract, subscription: Subscription) -> list[ClosedPeriod]:
    """All of them, oldest first."""
    if (since := adjusted_since(subscription, rater.store.clock.now())) is None:
        return []
    recent = list(repository.closed_since(rater.store, rater.workspace, subscription.id, since))
    return periods_of(rater, contract, subscription, recent, lambda _: True)


def open_prepaid(rater: Rater, contract: Contract, subscription: Subscription) -> list[ClosedPeriod]:
    """Those with a prepaid period in progress, oldest first."""
    if not (instants := {each.closed_at for each in subscription.open_prepaid}):
        return []
    recent = list(repository.closed_since(rater.store, rater.workspace, subscription.id, min(instants)))
    return periods_of(rater, contract, subscription, recent, lambda name: made_at(name) in instants)


def periods_of(
    rater: Rater,
    contract: Contract,
    subscription: Subscription,
    filed: Sequence[repository.Filed],
    wanted: Callable[[str], bool],
) -> list[ClosedPeriod]:
    """Those that are wanted. The statements are oldest first, and include all that adjust these."""
    definitions = repository.definitions_of(rater.store, rater.workspace, filed)
    since = rater.store.clock.now() - ADJUSTED_FOR if subscription.adjust_closed_periods else LATEST
    still_open = {each.closed_at for each in subscription.open_prepaid}
    periods: dict[str, ClosedPeriod] = {}
    own: dict[str, Definitions] = {}
    # A product that has joined a prepaid period keeps the aggregator that it was first adjusted with.
    aggregators: dict[str, dict[str, Aggregator]] = {}
    for statement, name in filed:
        closed_at = made_at(statement.id)
        if statement.lines and wanted(statement.id) and (closed_at >= since or closed_at in still_open):
            periods[statement.id] = ClosedPeriod(statement, [], closed_at in still_open, closed_at < since)
            own[statement.id], aggregators[statement.id] = definitions[name], definitions[name].as_closed
        for adjusted, some in groupby(statement.adjustments, lambda each: each.statement_id):
            if adjusted in periods:
                periods[adjusted].note(list(some))
                aggregators[adjusted] = definitions[name].as_closed | aggregators[adjusted]
    for id, period in periods.items():
        lines = (each for each in period.statement.lines if each.product_id and not each.in_advance)
        # A line for a bound does not say whether it is for overage, and its piece has other lines.
        rates = (each for each in lines if not each.adjustment)
        starts = dict.fromkeys((claim_of(each.product_id, each.type), each.period_start) for each in rates)
        pieces = (subscription.piece_from(claim, parse(start)) for claim, start in starts)
        period.billables = [
            contract.billable(subscription, each, aggregators[id].get(each.item.aggregator_id or ""))
            for each in pieces
            if each and not period.only_prepaid
        ]
        if intervals := own[id].prepaid:
            instant = parse(period.statement.period_end)
            period.billables += contract.prepaid(subscription, intervals, instant, aggregators[id])
    return list(periods.values())


class Versions:
    """What changes whenever a customer's usage does, anywhere in some spans."""

    def __init__(self, rater: Rater, spans: Sequence[Span]) -> None:
        self._rater, self._whole = rater, Span(min(spans).start, max(each.end for each in spans))
        self._notes = cache(lambda event_type: history.change_notes(rater.store, rater.series(event_type)))
        self._months = cache(lambda event_type: until_whole(rater.store, partial(self._read, event_type)))

    def of(self, event_type: str, as_seats: bool, span: Span) -> list[str]:
        if as_seats:
            return [version for month, version in self._notes(event_type) if month < span.end]
        start, end = span
        return [version for first, last, version in self._months(event_type) if first < end and start < last]

    def _read(self, event_type: str) -> list[tuple[int, int, str]]:
        snapshots = snapshots_of(self._rater.store, self._rater.series(event_type))
        return [
            (*month, version) for each in snapshots for month, version in each.month_versions(self._whole)
        ]


def fingerprints_of(rater: Rater, periods: Mapping[str, Sequence[Billable]]) -> dict[str, str]:
    """Take them before the usage is read: a change in between then shows at the next look."""
    spans = [each.piece.span for billables in periods.values() for each in billables]
    if not spans:
        return dict.fromkeys(periods, "")
    versions = Versions(rater, spans)

    def facts(billable: Billable) -> Iterator[object]:
        span = billable.piece.span
        yield span, billable.spans, billable.weight, *billable.withheld
        if (item := billable.piece.item).in_advance:  # its terms can still change
            yield (
                item.given,
                item.tariff,
                billable.aggregator and (billable.aggregator.meter.id, billable.as_of),
            )
        if billable.aggregator:
            yield versions.of(billable.aggregator.entity, billable.is_seats, span)

    return {
        name: fingerprint(*rater.names, *(str(fact) for each in billables for fact in facts(each)), length=16)
        for name, billables in periods.items()
    }


def recounted(
    rater: Rater, periods: Mapping[str, Sequence[Billable]], units: Units
) -> dict[str, list[ChargeLine]]:
    """The lines of each statement, from one read. One with too many distinct values is left out."""
    named = [(name, each) for name, billables in periods.items() for each in billables]
    lines: dict[str, list[ChargeLine]] = {}
    try:
        bills = rater.bills([each for _, each in named])
    except TooWide:
        for name, billables in periods.items() if len(periods) > 1 else ():
            lines |= recounted(rater, {name: billables}, units)
        return lines
    lines = {name: [] for name in periods}
    for (name, billable), bill in zip(named, bills, strict=True):
        lines[name] += lines_of(billable, bill, name, units)
    return lines
