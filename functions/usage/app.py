"""Reads usage, for one customer or for all."""

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.base.http.lists import Listing
from meterline.metering.aggregators import AGGREGATOR, repository
from meterline.metering.customers.accounts import account_of
from meterline.metering.usage import reports, schema
from meterline.metering.usage.event_lists import UsageEvent

handler = Api()


def _names(request: Request) -> tuple[str, ...]:
    return account_of(request.store, request.workspace, request.path()).names


def _for_customer(request: Request, dates: schema.Dates) -> reports.Report:
    aggregator = repository.get(request.store, request.workspace, request.id_of(AGGREGATOR, "aggregator_id"))
    return reports.Report.of(request.store, request.workspace, aggregator, dates, _names(request))


def _for_everyone(request: Request, dates: schema.Dates) -> reports.Report:
    aggregator = repository.get(request.store, request.workspace, request.id_of(AGGREGATOR))
    return reports.Report.of(request.store, request.workspace, aggregator, dates, None)


@handler.route("GET", "/v1/customers/{id}/usage", Scope.READ)
def list_customer_usage(request: Request, query: schema.Dates) -> list[schema.UsageSummary]:
    """A customer's total for each aggregator."""
    return reports.summaries(request.store, request.workspace, query, _names(request))


@handler.route("GET", "/v1/customers/{id}/usage/{aggregator_id}", Scope.READ)
def get_customer_usage(request: Request, query: schema.Dates) -> schema.CustomerUsage:
    """A customer's total for one aggregator, the thresholds that it has reached, and the level of seats."""
    return _for_customer(request, query).usage_with_level()


@handler.route("GET", "/v1/customers/{id}/usage/{aggregator_id}/timeseries", Scope.READ)
def get_customer_timeseries(request: Request, query: schema.CustomerTimeseriesQuery) -> schema.Timeseries:
    """A customer's usage by month, day or hour."""
    report = _for_customer(request, query)
    return report.running_totals(query) if query.running else report.timeseries(query)


@handler.route("GET", "/v1/customers/{id}/usage/{aggregator_id}/breakdown", Scope.READ)
def get_customer_breakdown(request: Request, query: schema.BreakdownQuery) -> Listing[schema.GroupTotal]:
    """A customer's usage by the values of up to three properties, largest first."""
    return _for_customer(request, query).breakdown(query)


@handler.route("GET", "/v1/customers/{id}/usage/{aggregator_id}/events", Scope.READ)
def list_customer_events(request: Request, query: schema.PagedDates) -> Listing[UsageEvent]:
    """The events behind a customer's total, newest first."""
    return _for_customer(request, query).events(query)


@handler.route("GET", "/v1/aggregators/{id}/usage", Scope.READ)
def get_aggregator_usage(request: Request) -> schema.AggregatorUsage:
    """An aggregator's labels and thresholds."""
    return reports.describe(repository.get(request.store, request.workspace, request.id_of(AGGREGATOR)))


@handler.route("GET", "/v1/aggregators/{id}/usage/timeseries", Scope.READ)
def get_timeseries(request: Request, query: schema.AllTimeseriesQuery) -> schema.Timeseries:
    """The usage of all customers by month, day or hour."""
    return _for_everyone(request, query).timeseries(query)


@handler.route("GET", "/v1/aggregators/{id}/usage/breakdown", Scope.READ)
def get_breakdown(request: Request, query: schema.BreakdownQuery) -> Listing[schema.GroupTotal]:
    """The usage of all customers by the values of up to three properties, largest first."""
    return _for_everyone(request, query).breakdown(query)


@handler.route("GET", "/v1/aggregators/{id}/usage/events", Scope.READ)
def list_counted_events(request: Request, query: schema.PagedDates) -> Listing[UsageEvent]:
    """The events that an aggregator counts, newest first."""
    return _for_everyone(request, query).events(query)


@handler.route("GET", "/v1/aggregators/{id}/usage/group-by-customer", Scope.READ)
def group_by_customer(request: Request, query: schema.CustomerTotalsQuery) -> Listing[schema.CustomerTotal]:
    """Each customer's total, largest first."""
    return _for_everyone(request, query).by_customer(query)
