"""The usage reads, from a query to its reply."""

from collections.abc import Sequence
from dataclasses import dataclass

from meterline.base.errors import Invalid
from meterline.base.http.lists import Listing, page_of
from meterline.base.storage import Store
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.instants import iso
from meterline.metering.aggregators import Aggregator, repository
from meterline.metering.aggregators.uses import group_meter, group_of
from meterline.metering.customers.accounts import account_of
from meterline.metering.series.past import TooManyChanges
from meterline.metering.usage import breakdowns, schema
from meterline.metering.usage.event_lists import UsageEvent, list_counted
from meterline.metering.usage.level import level, levels_at_ends
from meterline.metering.usage.selection import Selection
from meterline.metering.usage.ticks import tick_starts


@dataclass(frozen=True)
class Report:
    """One aggregator over one period, for one customer or for all."""

    aggregator: Aggregator
    selection: Selection
    period: Span

    @classmethod
    def of(
        cls,
        store: Store,
        workspace: str,
        aggregator: Aggregator,
        dates: schema.Dates,
        names: Sequence[str] | None,
    ) -> "Report":
        group = dates.aggregator_filter_id
        meter = group_meter(store, workspace, aggregator, group) if group else aggregator.meter
        selection = Selection(store, workspace, aggregator.entity, meter, names)
        return cls(aggregator, selection, dates.period(aggregator, store.clock.now()))

    @property
    def _counted(self) -> Span:
        return self.aggregator.counted_in(self.period)

    def usage(self) -> schema.CustomerUsage:
        state = self.selection.total(self._counted)
        total = self.aggregator.total(state)
        return schema.CustomerUsage(
            aggregator_id=self.aggregator.id,
            total=total,
            count=state.matched,
            invalid_count=state.invalid,
            period_start=iso(self.period.start),
            period_end=iso(self.period.end),
            thresholds=[
                schema.ThresholdState(
                    id=each.id,
                    name=each.name,
                    threshold_value=each.threshold_value,
                    reached=each.holds(total),
                )
                for each in self.aggregator.thresholds
            ],
        )

    def usage_with_level(self) -> schema.CustomerUsage:
        usage, aggregator = self.usage(), self.aggregator
        if aggregator.type != "licensed" or aggregator.operation not in ("count", "sum", "unique_count"):
            return usage
        try:
            return usage.model_copy(update={"level": level(aggregator, self.selection, self.period)})
        except TooManyChanges as refusal:
            return usage.model_copy(update={"level_refused": str(refusal)})

    def timeseries(self, query: schema.TimeseriesQuery) -> schema.Timeseries:
        starts = tick_starts(self.period, query.group_by, query.timezone)
        if query.by:
            return breakdowns.timeseries(self.aggregator, self.selection, self.period, starts, query.by)
        if self.aggregator.type == "licensed":
            whole = self.selection.total(ALL_TIME)
            states = [whole] * len(starts)
        else:
            states, whole = self.selection.ticks([self.period.start, *starts[1:], self.period.end])
        return schema.Timeseries.of(self.aggregator, starts, states, whole)

    def running_totals(self, query: schema.TimeseriesQuery) -> schema.Timeseries:
        if query.by:
            raise Invalid("by", "cannot be given with running; leave one of them out")
        starts = tick_starts(self.period, query.group_by, query.timezone)
        edges = [self.period.start, *starts[1:], self.period.end]
        states = (
            levels_at_ends(self.selection, edges)
            if self.aggregator.type == "licensed"
            else self.selection.running(edges)
        )
        return schema.Timeseries.of(self.aggregator, starts, states, states[-1])

    def events(self, query: schema.PagedDates) -> Listing[UsageEvent]:
        return list_counted(self.aggregator, self.selection.kept, self._counted, query)

    def breakdown(self, query: schema.BreakdownQuery) -> Listing[schema.GroupTotal]:
        return breakdowns.breakdown(self.selection, self._counted, query)

    def by_customer(self, query: schema.CustomerTotalsQuery) -> Listing[schema.CustomerTotal]:
        totals = [
            schema.CustomerTotal(
                customer_id=account.id,
                name=account.name,
                external_id=account.external_id,
                registered=account.registered,
                total=self.aggregator.total(state),
                count=state.matched,
                invalid_count=state.invalid,
            )
            for account, state in self.selection.by_account(self._counted).items()
        ]
        totals.sort(key=lambda each: (each.total.copy_negate(), each.customer_id))
        store, workspace = self.selection.store, self.selection.workspace
        query = query.with_ids("customer_id", lambda name: account_of(store, workspace, name).id)
        return page_of(filter(query.admits, totals), query, lambda each: each)


def summaries(
    store: Store, workspace: str, dates: schema.Dates, names: Sequence[str]
) -> list[schema.UsageSummary]:
    """Each aggregator that counts something for the customer, or that is listed for everyone."""
    aggregators = repository.every(store, workspace)
    if group := dates.aggregator_filter_id:
        aggregators = [each for each in aggregators if group_of(store, workspace, each, group)]
    usages = store.each(lambda each: Report.of(store, workspace, each, dates, names).usage(), aggregators)
    return [
        schema.UsageSummary(
            aggregator_id=each.id,
            name=each.name,
            unit_name=each.unit_name,
            total=usage.total,
            count=usage.count,
        )
        for each, usage in zip(aggregators, usages, strict=True)
        if usage.count or each.aggregate_on_customers_enabled
    ]


def describe(aggregator: Aggregator) -> schema.AggregatorUsage:
    lines = [
        schema.ThresholdLine(id=each.id, name=each.name, value=each.threshold_value)
        for each in aggregator.thresholds
    ]
    return schema.AggregatorUsage(
        id=aggregator.id, name=aggregator.name, unit_name=aggregator.unit_name, thresholds=lines
    )
