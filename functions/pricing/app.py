"""Works out charges, price curves and backtests. Its role cannot write."""

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.base.http.lists import Listing
from meterline.billing.prices.preview import Preview, PreviewRequest, preview
from meterline.billing.rating.backtest import backtest
from meterline.billing.rating.backtest_schema import Backtest, BacktestRequest
from meterline.billing.rating.change_preview import ChangePreview, ProposedChange, preview_change
from meterline.billing.rating.charges import Charges, ChargesQuery, charges
from meterline.billing.rating.line_events import LineQuery, line_events
from meterline.billing.statements.repository import statements_of
from meterline.metering.usage.event_lists import UsageEvent

handler = Api()


@handler.route("GET", "/v2/subscriptions/{id}/charges", Scope.READ)
def get_charges(request: Request, query: ChargesQuery) -> Charges:
    """What the period that holds `at` costs, by product, price group and tier."""
    return charges(request.store, request.workspace, request.path(), query, statements_of)


@handler.route("GET", "/v2/subscriptions/{id}/events", Scope.READ)
def list_line_events(request: Request, query: LineQuery) -> Listing[UsageEvent]:
    """The events behind one line of charges or of a statement, as they are now."""
    return line_events(request.store, request.workspace, request.path(), query)


@handler.route("POST", "/v2/subscriptions/{id}/preview", Scope.READ)
def preview_subscription_change(request: Request, body: ProposedChange) -> ChangePreview:
    """What a change or a cancellation would do to the charges so far. Nothing is stored."""
    return preview_change(request.store, request.workspace, request.path(), body, statements_of)


@handler.route("POST", "/v1/prices/preview", Scope.READ)
def preview_prices(request: Request, body: PreviewRequest) -> Preview:
    """What some quantities would cost at a price."""
    return preview(body)


@handler.route("POST", "/v1/prices/backtest", Scope.READ)
def backtest_prices(request: Request, body: BacktestRequest) -> Backtest:
    """What stored usage would have cost at a candidate price, against today's."""
    return backtest(request.store, request.workspace, body)
