from contextlib import suppress

import pytest

from meterline.base.clock import DAY, MINUTE
from meterline.base.storage import ConditionFailed
from tests.support.client import event, tiers
from tests.support.inprocess import Crash

KEY = {"Idempotency-Key": "k1"}
AGGREGATOR = {"entity": "call", "operation": "count"}


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/v1/aggregators", AGGREGATOR),
        ("/v1/customers", {}),
        ("/v1/webhooks/endpoints", {"url": "https://hooks.example"}),
        ("/v1/products", {"name": "x", "type": "flat_fee"}),
    ],
)
def test_the_reply_is_replayed_for_a_day(stack, api, path, body):
    first = api.post(path, body, headers=KEY)
    assert api.post(path, dict(reversed(body.items())), headers=KEY) == first
    api.post(path, {**body, "name": "other"}, 417, headers=KEY)
    assert stack.client("other").post(path, body, headers=KEY)["id"] != first["id"]
    stack.clock.sleep(DAY)
    assert api.post(path, body, headers=KEY)["id"] != first["id"]


def test_a_refused_request_does_not_use_up_its_key(api):
    api.customer()
    api.post("/v1/customers", {"external_id": "acme"}, 409, headers=KEY)
    api.post("/v1/customers", {"external_id": "other"}, headers=KEY)


def test_a_crash_at_any_point_makes_one_object_and_is_409_while_in_flight(local):
    api, local.automatic, seen = local.api, False, set()
    for calls in range(10):
        key = {"Idempotency-Key": str(calls)}
        local.hook.crash_after(calls)
        with suppress(Crash):
            api.post("/v1/aggregators", AGGREGATOR, headers=key)
        local.hook.before = None
        seen.add(api.raw("POST", "/v1/aggregators", AGGREGATOR, headers=key).status_code)
        local.clock.sleep(MINUTE)
        api.post("/v1/aggregators", AGGREGATOR, headers=key)
        assert api.get("/v1/aggregators")["meta"]["total"] == calls + 1
    assert seen == {201, 409}


def test_a_retried_change_does_not_undo_a_later_one(api):
    path = f"/v1/customers/{api.customer()}"
    first = api.put(path, {"name": "First"}, headers=KEY)
    api.put(path, {"name": "Second"})
    assert api.put(path, {"name": "First"}, headers=KEY) == first
    assert api.get(path)["name"] == "Second"
    api.put(path, {"name": "Third"}, 417, headers=KEY)


def test_a_retried_delete_leaves_what_took_its_place(api):
    api.customer()
    api.delete("/v1/customers/acme", headers=KEY)
    again = api.customer()
    api.delete("/v1/customers/acme", headers=KEY)
    assert api.get("/v1/customers/acme")["id"] == again


def test_a_retried_delete_of_events_leaves_one_that_was_sent_again(api):
    aggregator, which = api.aggregator(), {"matching": "record_ids", "record_ids": ["a"]}
    api.send(event("a", v=1))
    first = api.delete("/v1/events", which, 200, headers=KEY)
    api.send(event("a", v=2))
    assert api.delete("/v1/events", which, 200, headers=KEY) == first
    assert api.total(aggregator) == 2


def test_a_retried_cancellation_does_not_undo_a_reinstatement(api):
    subscription, how = api.sell(tiers((None, 1))), {"cancel_at": "2099-01-01"}
    first = api.post(f"/v1/subscriptions/{subscription}/cancel", how, 200, headers=KEY)
    api.post(f"/v1/subscriptions/{subscription}/reinstate", None, 200)
    assert api.post(f"/v1/subscriptions/{subscription}/cancel", how, 200, headers=KEY) == first
    assert api.get(f"/v2/subscriptions/{subscription}")["cancel_at"] is None


def test_a_conflict_on_storing_the_reply_does_not_repeat_the_work(stack, api):
    def cancel_once(call, arguments):
        if call == "transact" and "idempotency key" in arguments[0][0].key.pk:
            stack.hook.before = None
            raise ConditionFailed

    api.send(event("a"))
    stack.hook.before = cancel_once
    body = {"matching": "record_ids", "record_ids": ["a"]}
    assert [api.raw("DELETE", "/v1/events", body, headers=KEY).json() for _ in range(2)] == [1, 1]
    assert stack.hook.before is None
