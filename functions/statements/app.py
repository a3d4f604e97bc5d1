"""Closes periods on request, reads statements, and records what was sent of them."""

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.base.http.replies import CsvPage
from meterline.base.storage import Planned
from meterline.billing.statements import pushes, repository
from meterline.billing.statements.closing import close_now, upcoming
from meterline.billing.statements.export import csv_page
from meterline.billing.statements.pushes import Push, PushChange, Pushes
from meterline.billing.statements.readiness import check_stream_now
from meterline.billing.statements.schema import (
    Close,
    Closed,
    ExportQuery,
    Statement,
    StatementListing,
    StatementsQuery,
    Upcoming,
)

handler = Api()


@handler.route("POST", "/v1/subscriptions/{id}/close", Scope.ADMIN)
def close_periods(request: Request, body: Close | None) -> Closed:
    """Close every period that has ended, oldest first, or else make a statement of adjustments."""
    check_stream_now(request.runtime)
    return close_now(request.store, request.workspace, request.path(), body or Close())


@handler.route("GET", "/v1/subscriptions/{id}/upcoming-statements", Scope.READ)
def list_upcoming_statements(request: Request, query: Close) -> Upcoming:
    """What closing would make now. No statement is stored."""
    return upcoming(request.store, request.workspace, request.path(), query)


@handler.route("GET", "/v1/statements", Scope.READ)
def list_statements(request: Request, query: StatementsQuery) -> StatementListing:
    """List statements, newest first."""
    return repository.listed(request.store, request.workspace, query)


@handler.route("GET", "/v1/statements/export", Scope.READ)
def export_statements(request: Request, query: ExportQuery) -> CsvPage:
    """Get a CSV row for each line and adjustment of some statements, oldest first."""
    return CsvPage(*csv_page(request.store, request.workspace, query))


@handler.route("GET", "/v1/statements/{id}", Scope.READ)
def get_statement(request: Request) -> Statement:
    """Get a statement."""
    return repository.get(request.store, request.workspace, request.path())


@handler.route("GET", "/v1/statements/{id}/pushes", Scope.READ)
def list_pushes(request: Request) -> Pushes:
    """List what has been sent of a statement to an invoicing system."""
    return pushes.listed(request.store, request.workspace, request.path())


@handler.route("POST", "/v1/statements/{id}/pushes", Scope.ADMIN)
def record_push(request: Request, body: PushChange) -> Planned[Push]:
    """Record that a line or adjustment is about to be sent, or what came of it."""
    return pushes.record(request.store, request.workspace, request.path(), body)
