"""Writes the fixture of the second release, 3b63f92. It runs on that commit only; see `record.py`."""

import re
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import simplejson

from meterline.catalog.stored_subscription import SUBSCRIPTIONS
from meterline.clock import HOUR
from meterline.deletions import jobs, steps, work
from meterline.runtime import Answer
from meterline.series import BUILT, UNBUILT, Series
from meterline.series.tallies import Head
from meterline.values.ids import made_at
from meterline.values.instants import iso, parse
from meterline_cli.local.engines import sqlite_engine
from tests.support.client import EVER, body_of, event, group, tiers, where
from tests.support.inprocess import Crash, FakeClock, Harness
from tests.support.layouts import Reached, shrink

shrink(pytest.MonkeyPatch(), tail_rows=3)  # sizes are the writer's choice, and no part of the format
stack = Harness(sqlite_engine(":memory:", FakeClock("2025-06-15T10:00:00Z")))
api, reached = stack.api, Reached()
reached.watch(stack.store)
MAY = {"start_date": "2025-05-01", "end_date": "2025-06-01"}


def fee(amount):
    return [{"type": "fee", "amount": amount}]


def seat(name, at, customer="acme", **properties):
    return event(name, at, customer, "seat", **properties)


def tokens(name, at, v):
    return event(name, at, "hooli", "tokens", v=v)


def subscribe(customer, starts_at, *products):
    plan = {"customer_id": customer, "starts_at": starts_at, "products": products}
    return api.post("/v2/subscriptions", plan)["id"]


def cut_off(task, when):
    def crash(*_):
        if when():
            raise Crash

    stack.hook.before = crash
    with suppress(Crash):
        task()
        raise AssertionError("it ran to its end")
    stack.hook.before = None


# Usage of each kind, with thresholds that have been crossed and that have not.
api.listen(secret="whsec_" + "A" * 32)
total = api.aggregator(thresholds=[{"id": "many", "threshold_value": 100}])
users = api.aggregator("unique_count", property="user", thresholds=[{"id": "five", "threshold_value": 5}])
blocks = api.aggregator(property=None, expression="ceil(v / 10)")
largest = api.aggregator("max")
seats = api.aggregator(
    "count",
    entity="seat",
    type="licensed",
    where=where("gone", "isNull"),
    thresholds=[{"id": "three", "threshold_value": 3}],
)
acme = api.customer("acme-old", name="Acme", timezone="Europe/Paris", tax_rate_custom=20)
api.send(event("old name", "2025-04-03", "acme-old", v=7, user="u0"))
api.put(f"/v1/customers/{acme}", {"external_id": "acme"})
api.customer("globex", tax_rate_custom="5.5")
for name in ("hooli", "initech"):
    api.customer(name)
for month in (4, 5, 6):
    api.batch(
        [
            event(
                f"{month}/{n}",
                f"2025-0{month}-0{2 + n // 4}T09:0{n % 2}:1{n}Z",
                v=5 * n + month,
                user=f"u{n % 4}",
                region="eu" if n % 2 else "us",
            )
            for n in range(7)
        ]
    )
    api.batch(
        [event(f"{name}/{month}", f"2025-0{month}-12", name, v=month) for name in ("globex", "initech")]
    )
api.send(event("4/1", "2025-04-20", "globex", v=11), event("6/2", "2025-06-05", "zoë 東京", v="2.5"))
api.erase("6/3")
api.price(event("priced", "2025-06-06", v=7, region="eu"), include_tax="true")

# Seats that came, ended, came back, moved and were deleted.
api.batch([seat(name, "2025-04-01") for name in ("ann", "bob", "cy", "mistake")])
api.send(seat("bob", "2025-04-21", gone=True), seat("bob", "2025-05-11"), seat("cy", "2025-05-21", "globex"))
api.send(seat("ann", "2025-06-11", gone=True), seat("mistake", "2025-04-02", gone=True))
api.erase("mistake")

# Closed periods: with tax, price groups and a change in mid-period, and then with an adjustment.
usage = api.product(
    total, group("EU", where("region", "equals", "eu"), tiers((10, 0), (None, 3))), tiers((None, 2))
)
by_time = {"id": api.product(seats, tiers((None, 900)), type="seat"), "calculation_method": "pro_rata"}
base, active = api.product(None, fee(4900), type="flat_fee"), api.product(users, tiers((None, 50)))
kept = [{"id": usage}, by_time, {"id": active}]
main = subscribe("acme", "2025-04-01", *kept, {"id": base})
api.amend(main, *kept, {"id": base, "prices": fee(5900)}, apply_at="2025-04-16")
(april,) = api.close(main, until="2025-05-02")
api.send(event("late for April", "2025-04-25", v=30, user="u0"))
(may,) = api.close(main)
assert may["adjustments"]
assert may["tax_amount"]
api.send(event("late for May", "2025-05-25", v=9, user="u9", region="eu"))
assert api.amend(main, *kept, {"id": base, "prices": fee(6900)}, apply_at="next_period")["pending_change"]

# One that is cancelled, and one that was deleted after it had billed.
plain = api.product(total, tiers((None, 4)))
cancelled = subscribe("globex", "2025-04-10T08:30:00Z", {"id": plain, "min_amount": 40})
api.cancel(cancelled, cancel_at="2025-06-20")
deleted = subscribe("initech", "2025-04-01", {"id": plain})
api.close(deleted, until="2025-05-02")
api.delete(f"/v2/subscriptions/{deleted}")
successor = subscribe("initech", "2025-04-01", {"id": plain})

# Credits: an allowance, grants that last, expire and were voided, a settled hold, and a manual draw.
drawn = api.aggregator(entity="tokens")
weights = [{"aggregator_id": drawn, "weight": "0.5"}]
credits = api.post("/v1/products", {"name": "Credits", "type": "credit", "credit_aggregators": weights})["id"]
balance = f"/v1/customers/hooli/credits/{credits}"
allowance = subscribe("hooli", "2025-05-01", {"id": credits, "credit_count": 300, "prices": fee(3000)})
api.put(balance, {"low_count_threshold": 350})
TOP_UP = {"credit_count": 200, "effective_at": "2025-05-10", "priority": 60}
api.post(f"{balance}/topup", TOP_UP, headers={"Idempotency-Key": "once"})
api.post(f"{balance}/topup", {"credit_count": 400, "effective_at": "2025-06-02", "expires_at": "2025-07-03"})
voided = api.post(f"{balance}/topup", {"credit_count": 50, "effective_at": "2025-06-03", "priority": 90})
api.call("PATCH", f"{balance}/transactions/{voided['id']}", {"expires_at": "2025-06-04"}, status=200)
api.send(tokens("May", "2025-05-20", 700))
for sent in (("hold", 100), ("hold", 60), ("open hold", 80)):
    api.post("/v1/events/spend", tokens(sent[0], "2025-06-14", sent[1]))
api.post(f"{balance}/usage", {"usage_retained": 5, "event_id": "by hand"})
api.close(allowance)
api.post("/v1/customers/globex/credits", {"product_id": credits, "current_balance": 10})
api.post("/v1/events/spend", event("all of it", "2025-06-15T10:30:00Z", "globex", "tokens", v=20))
api.post("/v1/customers/initech/credits", {"product_id": credits})
api.post(f"/v1/customers/initech/credits/{credits}/topup", {"credit_count": 8, "expires_at": "2025-06-30"})

# A deletion that has completed, and what reads of wide states have saved.
for name in ("erased", "leaving", "queued"):
    api.batch([event(f"{name}/{n}", f"2025-06-0{n + 1}", name, v=1, user=name) for n in range(5)])
    api.send(seat(f"{name}/seat", "2025-04-01", name), seat(f"{name}/seat", "2025-05-05", name, role="admin"))
deletions = [api.erase_matching("customer_id", customer_id="erased")]
api.total(users)
api.usage(total, path="/breakdown", by="region")

# Unfinished: a push, a delivery that has failed once, and a closing that was cut off between two periods.
PUSH = {"destination": "stripe", "revision": 1, "attempt": 1, "external_customer_id": "cus_1"}
pushes = f"/v1/statements/{april['id']}/pushes"
api.post(pushes, {**PUSH, "item": "line-1", "state": "sent", "external_item_id": "ii_1"}, 200)
api.post(pushes, {**PUSH, "item": "line-2", "state": "sending"}, 200)
stack.sender.answer = lambda _: Answer(500)
api.send(event("over", "2025-06-08", "globex", v=200))
stack.sender.answer = lambda _: Answer(200)
stack.automatic = False
stored = stack.store.inner
cut_off(
    lambda: api.close(cancelled), lambda: SUBSCRIPTIONS.get(stored, "default", cancelled).value.billed_names
)
assert len(api.statements(subscription_id=cancelled)) == 1

# Unfinished: a meter whose cursor is in the middle of a series.
half_built = api.aggregator(where=where("region", "equals", "eu"))
head = Series("default", "call", "acme").head_key
cut_off(
    lambda: stack.drain("backfill"),
    lambda: set(Head.of(stored.get(head)).cursors.values()) - {BUILT, UNBUILT},
)
assert api.get(f"/v1/aggregators/{half_built}")["status"] == "building"

# Unfinished: a deletion in the middle of its first pass, and one that has not begun.
steps.STEP_ROWS = work.SHIFT_EVENTS = 2
api.erase_matching("customer_id", customer_id="leaving")
cut_off(lambda: api.erase_matching("customer_id", customer_id="queued"), lambda: len(list(jobs(stored))) == 2)
assert [each.value.deleted for each in jobs(stored)] == [2, 0]
deletions += [each.value.match.id for each in jobs(stored)]

# Unfinished: records that are still in the streams.
api.send(event("waiting", "2025-06-09", v=3, region="eu", user="u7"), seat("dee", "2025-06-12"))
api.send(seat("bob", "2025-06-13", role="admin"), tokens("waiting", "2025-06-14", 30))
api.post("/v1/events", event("promised", "2025-06-11", v=40), with_price_calculation="true")
api.erase("6/5")
assert all(reached[each] for each in ("append", "flush", "split", "thin", "minutes", "fold saved")), reached

folder = Path(sys.argv[1])
with stored.connection() as db:
    (folder / "store.sql").write_text(dump := "\n".join(db.iterdump()) + "\n")
recorded = {"stored_at": iso(stack.clock.now())}
stack.sender.requests.clear()


def is_made_afresh(value):
    """New ids are random, and the clock moves with each look at it. Neither can be had a second time."""
    if not isinstance(value, str):
        return False
    if re.fullmatch(r"[a-z]+_[0-9a-f]{23}", value):
        return value not in dump and made_at(value) >= parse(recorded["stored_at"])
    return bool(re.fullmatch(r"2025-.*T.*\.\d+Z", value)) and parse(value) >= parse(recorded["stored_at"])


def lasting(reply):
    if isinstance(reply, dict):
        return {name: lasting(each) for name, each in reply.items() if not is_made_afresh(each)}
    return [lasting(each) for each in reply] if isinstance(reply, list) else reply


def exchange(method, path, body=None, status=None, headers=None, **query):
    headers = {"Authorization": api.http.headers["Authorization"], **(headers or {})}
    request = {"method": method, "path": path, "body": body, "headers": headers, **query}
    reply = api.raw(**request)
    assert reply.status_code == status if status else reply.is_success, reply.text
    return {"request": request, "status": reply.status_code, "reply": lasting(body_of(reply))}


def money():
    for each in (main, cancelled, successor, allowance):
        yield exchange("GET", f"/v2/subscriptions/{each}")
    for each in (main, cancelled, deleted, successor, allowance):
        yield exchange("GET", "/v1/statements", subscription_id=each)
    for path in (balance, f"{balance}/transactions", "/v1/customers/globex/credits", pushes):
        yield exchange("GET", path)


def reads():
    for each in (total, users, blocks, largest, seats, half_built):
        yield exchange("GET", f"/v1/aggregators/{each}/usage/group-by-customer", **EVER)
        yield exchange("GET", f"/v1/customers/acme/usage/{each}", **MAY)
    yield exchange("GET", f"/v1/customers/acme/usage/{users}", **EVER)
    yield exchange("GET", f"/v1/customers/acme/usage/{total}/breakdown", by="region", **EVER)
    for name in ("acme", "globex", "leaving"):
        yield exchange(
            "GET", f"/v1/customers/{name}/usage/{seats}", start_date="2025-04-01", end_date="2025-07-01"
        )
    for each in (main, cancelled, successor):
        for at in ("2025-04-20", "2025-06-12"):
            yield exchange("GET", f"/v2/subscriptions/{each}/charges", at=at)
    yield exchange("GET", f"/v1/aggregators/{half_built}")
    for each in deletions:
        yield exchange("GET", f"/v1/events/deletions/{each}")
    yield exchange("GET", balance, at="2025-05-25")
    yield from money()


def everything():
    yield from reads()
    for path in ("aggregators", "customers", "products", "webhooks/endpoints", "webhooks/messages"):
        yield exchange("GET", f"/v1/{path}")
    yield exchange("GET", "/v1/events", event_type="seat")
    yield exchange("GET", "/v1/events/prices", record_id="priced")
    yield exchange("POST", f"{balance}/topup", TOP_UP, headers={"Idempotency-Key": "once"})


def writes():
    yield exchange("POST", "/v1/events", event("5/4", "2025-06-12", v=101, user="u8"))
    yield exchange("POST", "/v1/events", event("leaving/new", "2025-06-12", "leaving", v=600))
    yield exchange("POST", "/v1/events/batch", [seat("ann", "2025-06-14"), seat("cy", "2025-06-14")])
    yield exchange("DELETE", "/v1/events", {"matching": "record_ids", "record_ids": ["4/6", "globex/4"]})
    yield exchange("POST", "/v1/events/prices", event("priced", "2025-06-08", v=25))
    yield exchange("POST", "/v1/events/spend", tokens("open hold", "2025-06-14", 20))
    yield exchange("POST", "/v1/events/spend", tokens("too much", "2025-06-14", 5000), status=402)
    yield exchange("POST", "/v1/events/spend", tokens("much", "2025-06-14", 1100))
    yield exchange("POST", f"{balance}/usage", {"usage_retained": 5, "event_id": "by hand"})
    yield exchange("POST", f"{balance}/topup", {"credit_count": 10, "effective_at": "2025-06-15"})
    yield exchange("POST", pushes, {**PUSH, "item": "line-2", "revision": 2, "state": "unknown"})
    yield exchange("POST", f"/v1/subscriptions/{cancelled}/close", {})
    yield exchange("PUT", f"/v1/aggregators/{largest}", {"name": "Largest"})


def catch_up():
    stack.clock.sleep(HOUR)
    stack.drain()


recorded["as stored"] = list(everything())
catch_up()
recorded["drained"] = list(reads())
stack.automatic = True
recorded["writes"] = list(writes())
catch_up()
recorded["after the writes"] = list(reads())

# The schedule closes June, with adjustments to what the release closed, and sees a grant expire.
recorded["scheduled_at"] = "2025-07-05T00:00:00Z"
stack.clock.move_to(recorded["scheduled_at"])
stack.stack.run_schedules()
stack.drain()
recorded["after the schedule"] = list(money())
recorded["webhooks"] = [
    lasting(simplejson.loads(body, use_decimal=True)) for *_, body in stack.sender.requests
]
assert len({each["event_type"] for each in recorded["webhooks"]}) == 6, "every type of message"
lines = (
    f"{simplejson.dumps(name)}: "
    + (
        simplejson.dumps(each)
        if isinstance(each, str)
        else "[\n" + ",\n".join(map(simplejson.dumps, each)) + "\n]"
    )
    for name, each in recorded.items()
)
(folder / "replies.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
