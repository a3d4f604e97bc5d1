from contextlib import suppress

import pytest

from meterline.clock import DAY, MINUTE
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
