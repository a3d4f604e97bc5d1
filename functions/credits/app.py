"""Keeps customers' balances of credits, and spends from them."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, TypeVarTuple

from meterline.base.auth import Scope
from meterline.base.clock import SECOND
from meterline.base.http.api import Api, Request
from meterline.base.http.lists import Listing
from meterline.base.storage import Planned
from meterline.base.values.changes import Changes
from meterline.billing.credits import balances, schema, transactions
from meterline.billing.credits.customer import Credits
from meterline.billing.ingest.schema import RefusedSpend, SpendQuery, SpendReply
from meterline.billing.ingest.spend import spend
from meterline.billing.products.schema import PRODUCT
from meterline.metering.deletions.resends import make_way
from meterline.metering.events import Status
from meterline.metering.events.late import send_late
from meterline.metering.events.schema import SentEvent, accept
from meterline.metering.meters.registry import may_keep_past

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

handler = Api()

_BALANCES = "/v1/customers/{id}/credits"
_BALANCE = _BALANCES + "/{product_id}"


def _on_credits(request: Request, work: Callable[[Credits, *Ts], T], *given: *Ts) -> T:
    return balances.on_credits(request.store, request.workspace, request.path(), work, *given)


@handler.route("POST", "/v1/events/spend", Scope.INGEST, status=201, other_replies={402: RefusedSpend})
def spend_credits(request: Request, body: SentEvent, query: SpendQuery) -> SpendReply:
    """Store and count an event if credits and limits allow it. Otherwise answer 402, and store nothing."""
    now = request.store.clock.now()
    event, held_until = accept(body, request.caller, now), query.hold_for and now + query.hold_for * SECOND
    reply = spend(request.store, event, held_until)
    changed_nothing = reply.status in (Status.UNCHANGED, Status.STALE)
    if changed_nothing and make_way(request.store, request.workspace, [event.identity.key]):
        reply = spend(request.store, event, held_until)
    if reply.status is Status.STALE and not held_until:
        send_late(request.store, [event], partial(may_keep_past, request.store, request.workspace))
    return reply


@handler.route("POST", _BALANCES, Scope.ADMIN, status=201)
def open_balance(request: Request, body: schema.Opening) -> Planned[schema.BalanceReply]:
    """Open a customer's balance of a credit product."""
    return _on_credits(request, balances.opening, body)


@handler.route("GET", _BALANCES, Scope.READ)
def list_balances(request: Request, query: schema.BalancesQuery) -> Listing[schema.BalanceReply]:
    """List a customer's balances."""
    return _on_credits(request, balances.listed, query)


@handler.route("GET", _BALANCE, Scope.READ)
def get_balance(request: Request, query: schema.BalanceQuery) -> schema.BalanceReply:
    """Get a balance and its grants, now or at another instant."""
    return _on_credits(request, balances.read, request.id_of(PRODUCT, "product_id"), query)


@handler.route("PUT", _BALANCE, Scope.ADMIN)
def update_balance(request: Request, body: Changes[schema.BalanceChanges]) -> Planned[schema.BalanceReply]:
    """Change the fields that are given."""
    return _on_credits(request, balances.updating, request.id_of(PRODUCT, "product_id"), body)


@handler.route("POST", _BALANCE + "/topup", Scope.ADMIN, status=201)
def top_up(request: Request, body: schema.TopUp) -> Planned[schema.Transaction]:
    """Grant credits."""
    return _on_credits(request, balances.topping_up, request.id_of(PRODUCT, "product_id"), body)


@handler.route("POST", _BALANCE + "/usage", Scope.ADMIN, status=201)
def draw_credits(request: Request, body: schema.ManualDraw) -> Planned[schema.Transaction]:
    """Take credits from a balance, whether it covers them or not."""
    return _on_credits(request, balances.drawing, request.id_of(PRODUCT, "product_id"), body)


@handler.route("GET", _BALANCE + "/transactions", Scope.READ)
def list_credit_transactions(
    request: Request, query: schema.TransactionsQuery
) -> Listing[schema.Transaction]:
    """List grants, expiries, manual draws and each day's usage, newest first."""
    return _on_credits(request, transactions.listed, request.id_of(PRODUCT, "product_id"), query)


@handler.route("PATCH", _BALANCE + "/transactions/{transaction_id}", Scope.ADMIN)
def change_expiry(request: Request, body: schema.Expiry) -> Planned[schema.Transaction]:
    """Change when a grant expires. An instant that has passed voids what was left of it then."""
    return _on_credits(
        request, balances.expiring, request.id_of(PRODUCT, "product_id"), request.path("transaction_id"), body
    )
