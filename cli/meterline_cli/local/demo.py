"""Generated sample data. It goes in through the API's handlers, like anyone's."""

import random
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, TypeVar

from meterline.base.auth import Caller, Scope
from meterline.base.clock import DAY, SECOND
from meterline.base.errors import ApiError, Unavailable
from meterline.base.storage import Key, Put, Table, chunks, partition
from meterline.base.values import exact_json
from meterline.base.values.calendar import calendar_period
from meterline.base.values.instants import iso, parse
from meterline_cli import workspace_admin
from meterline_cli.local.gateway import HttpRequest
from meterline_cli.local.stack import LocalStack
from meterline_cli.output import note
from meterline_cli.remote import PATIENCE_SECONDS

T = TypeVar("T")

_PAUSE = 2 * SECOND
_TRIES_PER_NOTE = 15
_DAYS = 92
_CUSTOMERS = {"acme": (24, 14), "globex": (14, 8), "initech": (7, 5), "umbrella": (3, 2)}
"""Calls a day, and seats."""

_LOADED = Key(Table.CONTROL, partition("demo"), "loaded")
_CALLER = Caller(workspace_admin.DEFAULT, frozenset({Scope.ADMIN})).to_context()

_AGGREGATORS: list[dict[str, Any]] = [
    {
        "name": "API calls",
        "entity": "api_call",
        "operation": "count",
        "unit_name": "calls",
        "thresholds": [{"name": "Fair use", "threshold_value": 600}],
    },
    {"name": "Tokens", "entity": "api_call", "operation": "sum", "property": "tokens", "unit_name": "tokens"},
    {
        "name": "Seats",
        "entity": "seat",
        "operation": "count",
        "type": "licensed",
        "unit_name": "seats",
        "where": {"fields": [{"property": "deleted_at", "operator": "isNull"}]},
    },
    {
        "name": "Active users",
        "entity": "api_call",
        "operation": "unique_count",
        "property": "user",
        "unit_name": "users",
    },
    {
        "name": "Token blocks",
        "entity": "api_call",
        "operation": "sum",
        "expression": "ceil(tokens / 1000)",
        "unit_name": "blocks",
    },
]


_REGISTERED = {"acme": "Acme Corp", "globex": "Globex", "initech": "Initech"}
"""The fourth name is left unregistered, as happens."""

_GENERATED = {"description": "Generated sample data"}


def _products(calls: str, seats: str) -> list[dict[str, Any]]:
    def priced(*tiers: tuple[int | None, int], model: str | None = None) -> dict[str, Any]:
        only = {"fields": [{"property": "model", "operator": "equals", "value": model}]}
        return {
            "currency": "USD",
            "prices": [{"type": "volume", "to": to, "amount": amount} for to, amount in tiers],
            "metering_filter": model and {"name": f"{model.title()} model", "configuration": only},
        }

    groups = [
        priced((100, 0), (400, 8), (None, 5), model="small"),
        priced((100, 40), (None, 30), model="large"),
    ]
    return [
        {"name": "API", "type": "dynamic", "aggregator_id": calls, "price_configurations": groups},
        {
            "name": "Seats",
            "type": "seat",
            "aggregator_id": seats,
            "price_configurations": [priced((5, 1200), (None, 900))],
        },
    ]


def load(stack: LocalStack) -> None:
    """Does nothing the second time. After an interrupted load it adds only what is missing."""
    _patiently(stack, lambda: _load(stack))


def _patiently(stack: LocalStack, work: Callable[[], T]) -> T:
    """After a 503 the work starts over, as a single request that is sent again might make a twin."""
    clock, tries = stack.engine.store.clock, count()
    deadline = None
    while True:
        try:
            return work()
        except Unavailable as error:
            deadline = deadline or clock.now() + PATIENCE_SECONDS * SECOND
            if clock.now() > deadline:
                raise Unavailable(f"{error}. The next start goes on loading the demo.") from None
            if not next(tries) % _TRIES_PER_NOTE:
                note(f"Waiting: {error}")
            clock.sleep(_PAUSE)


def _load(stack: LocalStack) -> None:
    store = stack.engine.store
    if store.get(_LOADED):
        return
    stack.drain()
    aggregators = [_ensure(stack, "/v1/aggregators", {**each, **_GENERATED}) for each in _AGGREGATORS]
    calls, tokens, seats, *_ = (each["id"] for each in aggregators)
    # Every try dates the data from the first, or it would move events out of periods that are closed.
    now = parse(aggregators[0]["created_at"])
    products = [
        {"id": _ensure(stack, "/v1/products", {**each, **_GENERATED})["id"]}
        for each in _products(calls, seats)
    ]
    first_month = calendar_period(now - _DAYS * DAY, "months").start
    subscriptions = []
    for external_id, name in _REGISTERED.items():
        fields = {"name": name, "external_id": external_id, "currency": "USD", "tax_rate_custom": 20}
        customer = _ensure(stack, "/v1/customers", fields)["id"]
        terms = {
            "name": f"{name} plan",
            "customer_id": customer,
            "starts_at": iso(first_month),
            "products": products,
        }
        subscriptions.append(_ensure(stack, "/v2/subscriptions", terms)["id"])
    for batch in chunks(list(_events(now)), 5000):
        _call(stack, "POST", "/v1/events/batch", batch)
    stack.drain()
    _close_periods(stack, subscriptions, first_month)
    _sell_credits(stack, tokens, now)
    store.write(Put(_LOADED, {}))


def aggregator_named(stack: LocalStack, name: str) -> str:
    """A stand-in, if the user has renamed it."""
    listed = _patiently(stack, lambda: _call(stack, "GET", "/v1/aggregators?take=100"))["data"]
    return next((str(each["id"]) for each in listed if each["name"] == name), "AGGREGATOR_ID")


def _sell_credits(stack: LocalStack, tokens: str, now: int) -> None:
    """One credit buys a thousand tokens. Part of a promotion has expired."""
    weights = [{"aggregator_id": tokens, "weight": "0.001"}]
    fields = {
        "name": "Credits",
        "type": "credit",
        "credit_aggregators": weights,
        "low_credits_threshold": 100,
    }
    product, path = _ensure(stack, "/v1/products", fields | _GENERATED)["id"], "/v1/customers/initech/credits"
    start = iso(now - now % DAY - 30 * DAY)
    balance = _ensure(
        stack, path, {"name": "Credits", "product_id": product, "starts_at": start, "current_balance": 1000}
    )
    if len(balance["grants"]) == 1:
        promotion = {
            "credit_count": 250,
            "effective_at": start,
            "expires_at": iso(now - now % DAY - 20 * DAY),
        }
        _call(stack, "POST", f"{path}/{product}/topup", promotion)


def _close_periods(stack: LocalStack, subscriptions: list[str], first_month: int) -> None:
    """A late event after the first closing gives the next statement an adjustment."""
    paths = [f"/v1/subscriptions/{each}/close" for each in subscriptions]
    first_end = calendar_period(first_month, "months").end
    for subscription, path in zip(subscriptions, paths, strict=True):
        # On a second try, this closing would make a statement of the late event alone.
        if not _call(stack, "GET", f"/v1/statements?subscription_id={subscription}")["data"]:
            _call(stack, "POST", path, {"until": iso(first_end)})
    record = {"id": "acme-late", "model": "large", "tokens": 900, "region": "eu", "user": "acme-user-0"}
    late = {
        "customer_id": "acme",
        "event_type": "api_call",
        "timestamp": iso(first_end - DAY),
        "record": record,
    }
    _call(stack, "POST", "/v1/events", late)
    stack.drain()
    # The credit note waits for the next statement, so a second try must not close after it.
    adjustments = f"/v1/subscriptions/{subscriptions[-1]}/adjustments"
    if not _call(stack, "GET", adjustments)["data"]:
        for path in paths:
            _call(stack, "POST", path, {})
        note = {"amount_excluding_tax": -500, "description": "Sorry for the outage"}
        _call(stack, "POST", adjustments, note)
    stack.drain()


def _call(stack: LocalStack, method: str, target: str, body: object = None) -> Any:
    response = stack.gateway.forward(
        HttpRequest(method, target, {}, exact_json.dumps(body).encode()), _CALLER
    )
    reply = exact_json.loads(response.body.decode())
    if response.status == Unavailable.status:
        raise Unavailable(reply["message"])
    if response.status >= 400:
        raise ApiError(f"The demo cannot be loaded here ({target}: {reply['message']}); pass another --data")
    return reply


def _ensure(stack: LocalStack, path: str, body: dict[str, Any]) -> Any:
    """The description tells the demo's from a user's own of the same name."""
    marks = body.keys() & {"name", "description"}
    listed = _call(stack, "GET", f"{path}?take=100")["data"]
    known = [each for each in listed if all(each[mark] == body[mark] for mark in marks)]
    return known[0] if known else _call(stack, "POST", path, body)


def _events(now: int) -> Iterator[dict[str, Any]]:
    dice = random.Random(1)

    def event(customer: str, event_type: str, instant: int, **record: object) -> dict[str, Any]:
        return {
            "customer_id": customer,
            "event_type": event_type,
            "timestamp": iso(instant),
            "record": record,
        }

    for customer, (calls, seats) in _CUSTOMERS.items():
        for day in range(_DAYS):
            start = now - (_DAYS - day) * DAY
            weekend = (start // DAY + 3) % 7 >= 5
            growth = 60 + 80 * day // _DAYS
            for call in range(calls * growth * dice.randint(80, 120) // (25_000 if weekend else 10_000)):
                yield event(
                    customer,
                    "api_call",
                    (start + dice.randrange(DAY)) // 1000 * 1000,
                    id=f"{customer}-{day}-{call}",
                    model=dice.choice(["small", "small", "small", "large"]),
                    tokens=dice.randint(40, 4000),
                    region=dice.choice(["eu", "us"]),
                    user=f"{customer}-user-{dice.randrange(4 * seats * growth // 100)}",
                )
        for seat in range(seats):
            changed = (now - dice.randrange(_DAYS * DAY)) // 1000 * 1000
            left = iso(changed) if seat % 6 == 5 else None
            yield event(customer, "seat", changed, id=f"{customer}-seat-{seat}", deleted_at=left)
