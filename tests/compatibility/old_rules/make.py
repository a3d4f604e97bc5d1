"""Has 3b63f92 close periods under each rule that has changed since. It runs on that commit; see `record.py`.

The replies are the release's own: closing again makes nothing, and a late event adds its own difference.
"""

import sys
from pathlib import Path

import simplejson

from meterline.clock import HOUR
from meterline.values.instants import iso
from meterline_cli.local.engines import sqlite_engine
from tests.support.client import body_of, event, tiers, where
from tests.support.inprocess import FakeClock, Harness

stack = Harness(sqlite_engine(":memory:", FakeClock("2025-06-29T10:00:00Z")))
api, subscriptions, late = stack.api, {}, []
FREE_THEN_10 = tiers((1000, 0), (None, 10))
STARTED = tiers((None, 100), type="packaged", on_bucket_incomplete="pay_in_full")


def fee(amount):
    return [{"type": "fee", "amount": amount}]


def sell(name, prices, values, more, measure=None, changed=None, **terms):
    """Half of the values come before 16 June, when the terms may change. The `more` come after closing."""
    api.customer(name, tax_rate_custom=20)
    product = api.product(api.aggregator(entity=name, **(measure or {})), prices)
    subscriptions[name] = api.subscribe(product, name, "2025-06-01", **terms)
    if changed:
        api.amend(subscriptions[name], {"id": product, **changed}, apply_at="2025-06-16")
    api.batch(
        [event(f"{name} {n}", f"2025-06-{10 + 10 * (n % 2)}", name, name, v=v) for n, v in enumerate(values)]
    )
    late.extend(event(f"{name} late {n}", "2025-06-25", name, name, v=v) for n, v in enumerate(more))
    return product


def with_base(overage):
    return [{**tiers((10**6, 0))[0], "flat_amount": 4900}, *tiers((None, overage))]


sell("flat", with_base(2), [10], [1_000_010], changed={"prices": with_base(3)})
sell("max", tiers((None, 10)), [100, 100], [101], {"operation": "max"}, {"prices": tiers((None, 9))})
sell("free", FREE_THEN_10, [1000, 1000], [5], changed={"max_amount": 10**9})
sell("sum", STARTED, [40, 40, 40], [60], {"property": None, "expression": "v / 60"})
sell("ceil", tiers((None, 100)), [40, 40], [10], {"property": None, "expression": "ceil(v / 60 * 3)"})
sell(
    "cap", [{"type": "bps", "percentage": 1, "per_unit_cap": 500}], [*[50_000] * 30, 10**6, -(10**6)], [9000]
)
sell("refund", [{"type": "bps", "percentage": 1, "per_unit_fee": 30}], [*[100] * 10, -1001], [-5])
again = sell("again", tiers((None, 1)), [8000], [7], min_amount=5000)

api.customer("seats")
levels = api.aggregator("count", entity="seat", type="licensed", where=where("off", "isNull"))
bulk = [
    {"type": "bulk", "to": 1, "amount": 30, "flat_amount": 10_000},
    {"type": "bulk", "amount": 30, "flat_amount": 30_000},
]
subscriptions["seats"] = api.subscribe(
    api.product(levels, bulk, type="seat"), "seats", "2025-06-01", calculation_method="pro_rata"
)
api.batch([event("ann", "2025-06-01", "seats", "seat"), event("bob", "2025-06-16", "seats", "seat")])
late.append(event("cy", "2025-06-21", "seats", "seat"))

api.customer("swap")
credits = api.product(
    None, fee(4900), type="credit", credit_aggregators=[{"aggregator_id": api.aggregator()}]
)
subscriptions["swap"] = api.subscribe(credits, "swap", "2025-06-01", credit_count=100)
api.amend(subscriptions["swap"], api.product(None, fee(0), type="flat_fee"))

stack.clock.move_to("2025-07-02")
closed = {name: api.close(each)[0]["amount_excluding_tax"] for name, each in subscriptions.items()}
api.delete(f"/v2/subscriptions/{subscriptions['again']}")
subscriptions["again"] = api.subscribe(again, "again", "2025-06-01", min_amount=5000)
closed["again"] = api.close(subscriptions["again"])[0]["amount_excluding_tax"]
assert closed == {  # each of which today's rules bill otherwise
    "flat": 9800,
    "max": 1900,
    "free": 0,
    "sum": 300,
    "ceil": 600,
    "cap": 5500,
    "refund": 0,
    "again": 5000,
    "seats": 40_045,
    "swap": 0,
}, closed

folder = Path(sys.argv[1])
with stack.store.inner.connection() as db:
    (folder / "store.sql").write_text("\n".join(db.iterdump()) + "\n")
recorded = {"stored_at": iso(stack.clock.now()), "webhooks": []}


def exchange(method, path, body=None):
    headers = {"Authorization": api.http.headers["Authorization"]}
    request = {"method": method, "path": path, "body": body, "headers": headers}
    reply = api.raw(**request)
    assert reply.is_success, reply.text
    return {"request": request, "status": reply.status_code, "reply": body_of(reply)}


def closings():
    exchanges = [exchange("POST", f"/v1/subscriptions/{each}/close", {}) for each in subscriptions.values()]
    for statement in (one for each in exchanges for one in each["reply"]["statements"]):
        del statement["id"], statement["closed_at"]
    return exchanges


def touching():
    """An event that comes and goes has every period recounted."""
    passing = [{**each, "record": {**each["record"], "id": f"passing {n}"}} for n, each in enumerate(late)]
    yield exchange("POST", "/v1/events/batch", passing)
    names = [each["record"]["id"] for each in passing]
    yield exchange("DELETE", "/v1/events", {"matching": "record_ids", "record_ids": names})


recorded["as stored"] = [exchange("GET", "/v1/statements")]
stack.clock.sleep(HOUR)
recorded["drained"] = closings()
recorded["writes"] = [*touching(), *closings(), exchange("POST", "/v1/events/batch", late)]
assert not any(each["reply"]["statements"] for each in recorded["drained"] + recorded["writes"][2:-1])
stack.clock.sleep(HOUR)
recorded["after the writes"] = closings()
lines = (f"{simplejson.dumps(name)}: {simplejson.dumps(each)}" for name, each in recorded.items())
(folder / "replies.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
