"""Generated sample data. It goes in through the API's handlers, like anyone's."""

import random
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from meterline.base.clock import DAY, SECOND
from meterline.base.errors import ApiError, Unavailable
from meterline.base.storage import Key, Put, Table, chunks, partition
from meterline.base.values import exact_json
from meterline.base.values.calendar import calendar_period
from meterline.base.values.instants import iso, parse
from meterline_cli.catalog import entries
from meterline_cli.catalog.mistakes import Mistaken
from meterline_cli.catalog.rehearsal import rehearse
from meterline_cli.local.direct import direct
from meterline_cli.local.stack import LocalStack
from meterline_cli.output import note
from meterline_cli.remote import PATIENCE_SECONDS, Failed, Remote

T = TypeVar("T")

_PAUSE = 2 * SECOND
_TRIES_PER_NOTE = 15
_DAYS = 92
_CUSTOMERS = {"acme": (24, 14), "globex": (14, 8), "initech": (7, 5), "umbrella": (3, 2)}
"""Calls a day, and seats."""

_LOADED = Key(Table.CONTROL, partition("demo"), "loaded")
_CATALOGUE = Path(__file__).with_suffix(".yaml")

_REGISTERED = {"acme": "Acme Corp", "globex": "Globex", "initech": "Initech"}
"""The fourth name is left unregistered, as happens."""
_ON_A_PLAN = {"plan_id": "demo-team"}
_OWN_TERMS = {"acme": {"products": [{"id": "demo-api"}, {"id": "demo-seats"}]}}


def load(stack: LocalStack) -> None:
    """Does nothing the second time. After an interrupted load it adds only what is missing."""
    try:
        _patiently(stack, lambda: _load(stack))
    except (Failed, Mistaken) as error:
        raise ApiError(f"The demo cannot be loaded here ({error}); pass another --data") from None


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
    api = direct(stack.gateway)
    for step in rehearse(api, entries.read(_CATALOGUE)).steps:
        step.take(api)
    # Every try dates the data from the first, or it would move events out of periods that are closed.
    now = parse(api.get("/v1/aggregators/demo-calls")["created_at"])
    first_month = calendar_period(now - _DAYS * DAY, "months").start
    subscriptions = []
    for external_id, name in _REGISTERED.items():
        fields = {"name": name, "external_id": external_id, "currency": "USD", "tax_rate_custom": 20}
        customer = _ensure(api, "/v1/customers", fields)["id"]
        terms = {
            "name": f"{name} plan",
            "customer_id": customer,
            "starts_at": iso(first_month),
            **_OWN_TERMS.get(external_id, _ON_A_PLAN),
        }
        subscriptions.append(_ensure(api, "/v2/subscriptions", terms)["id"])
    for batch in chunks(list(_events(now)), 5000):
        _post(api, "/v1/events/batch", batch)
    stack.drain()
    _close_periods(stack, api, subscriptions, first_month)
    _sell_credits(api, now)
    store.write(Put(_LOADED, {}))


def aggregator_named(stack: LocalStack, name: str) -> str:
    """A stand-in, if the user has renamed it."""
    listed = _patiently(stack, lambda: direct(stack.gateway).get("/v1/aggregators", take=100))["data"]
    return next((str(each["id"]) for each in listed if each["name"] == name), "AGGREGATOR_ID")


def _sell_credits(api: Remote, now: int) -> None:
    """Part of a promotion has expired."""
    product, path = "demo-credits", "/v1/customers/initech/credits"
    start = iso(now - now % DAY - 30 * DAY)
    balance = _ensure(
        api, path, {"name": "Credits", "product_id": product, "starts_at": start, "current_balance": 1000}
    )
    if len(balance["grants"]) == 1:
        promotion = {
            "credit_count": 250,
            "effective_at": start,
            "expires_at": iso(now - now % DAY - 20 * DAY),
        }
        _post(api, f"{path}/{product}/topup", promotion)


def _close_periods(stack: LocalStack, api: Remote, subscriptions: list[str], first_month: int) -> None:
    """A late event after the first closing gives the next statement an adjustment."""
    paths = [f"/v1/subscriptions/{each}/close" for each in subscriptions]
    first_end = calendar_period(first_month, "months").end
    for subscription, path in zip(subscriptions, paths, strict=True):
        # On a second try, this closing would make a statement of the late event alone.
        if not api.get("/v1/statements", subscription_id=subscription)["data"]:
            _post(api, path, {"until": iso(first_end)})
    record = {"id": "acme-late", "model": "large", "tokens": 900, "region": "eu", "user": "acme-user-0"}
    late = {
        "customer_id": "acme",
        "event_type": "api_call",
        "timestamp": iso(first_end - DAY),
        "record": record,
    }
    _post(api, "/v1/events", late)
    stack.drain()
    # The credit note waits for the next statement, so a second try must not close after it.
    adjustments = f"/v1/subscriptions/{subscriptions[-1]}/adjustments"
    if not api.get(adjustments)["data"]:
        for path in paths:
            _post(api, path, {})
        note = {"amount_excluding_tax": -500, "description": "Sorry for the outage"}
        _post(api, adjustments, note)
    stack.drain()


def _post(api: Remote, path: str, body: object) -> Any:
    return api.post(path, exact_json.dumps(body).encode())


def _ensure(api: Remote, path: str, body: dict[str, Any]) -> Any:
    known = [each for each in api.get(path, take=100)["data"] if each["name"] == body["name"]]
    return known[0] if known else _post(api, path, body)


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
