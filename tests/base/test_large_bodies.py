"""A body that is past a limit is refused before work or memory is spent on all of it."""

import json
import tracemalloc

import pytest

from meterline.base.values.nesting import leaves
from tests.support.client import tiers

MANY = 20_000
CLOUD_EVENT = {"specversion": "1.0", "id": "1", "source": "app", "type": "call", "subject": "acme"}
LAGO_EVENT = {"transaction_id": "1", "external_subscription_id": "acme", "code": "call"}
COUNT = {"entity": "call", "operation": "count"}
EMPTY_OBJECTS = [{}] * MANY
UNDER_A_LONG_KEY = {"k" * MANY: EMPTY_OBJECTS}
UNDER_ONE_PATH = {"k" * 240: [{}, *[0] * MANY]}

CASES = {
    "a long key": ("/api/v1/events", {**CLOUD_EVENT, "data": UNDER_A_LONG_KEY}, "256 bytes"),
    "a long key further in": (
        "/api/v1/events",
        {**CLOUD_EVENT, "data": {"a": UNDER_A_LONG_KEY}},
        "256 bytes",
    ),
    "Lago's long key": ("/api/v1/events", {"event": {**LAGO_EVENT, "properties": UNDER_A_LONG_KEY}}, "256"),
    "one path for many values": ("/api/v1/events", {**CLOUD_EVENT, "data": UNDER_ONE_PATH}, "at most 25"),
    "comparisons": ("/v1/aggregators", {**COUNT, "where": {"fields": EMPTY_OBJECTS}}, "16 KiB"),
    "inner comparisons": (
        "/v1/aggregators",
        {**COUNT, "where": {"fields": [{"fields": [0] * MANY}]}},
        "16 KiB",
    ),
    "thresholds": ("/v1/aggregators", {**COUNT, "thresholds": EMPTY_OBJECTS}, "at most 20"),
    "tiers": ("/v1/prices/preview", {"prices": EMPTY_OBJECTS, "events": [1]}, "at most 50"),
    "events": ("/v1/prices/preview", {"prices": tiers((None, 1)), "events": EMPTY_OBJECTS}, "at most 10000"),
    "products": ("/v2/subscriptions", {"customer_id": "acme", "products": EMPTY_OBJECTS}, "at most 12"),
    "a product's own tiers": (
        "/v2/subscriptions",
        {"customer_id": "acme", "products": [{"id": "itm_1", "prices": EMPTY_OBJECTS}]},
        "at most 50",
    ),
    "message types": (
        "/v1/webhooks/endpoints",
        {"url": "https://a.example", "event_types": [0] * MANY},
        "event_types.0",
    ),
    "unknown fields": (
        "/v1/aggregators",
        {**COUNT, **{f"{n}": 0 for n in range(MANY)}},
        "not a supported field",
    ),
}


def reply_and_peak(api, path, content, **options):
    api.raw("POST", path, content=content, **options)  # modules and validators are loaded at first use
    tracemalloc.start()
    try:
        return api.raw("POST", path, content=content, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("path", "body", "cause"), CASES.values(), ids=CASES)
def test_a_refusal_names_the_limit_and_takes_little_more_memory_than_parsing(local, path, body, cause):
    content = json.dumps(body)
    reply, peak = reply_and_peak(local.api, path, content)
    assert reply.status_code == 400
    assert cause in reply.json()["message"]
    assert peak < 30 * len(content)


@pytest.mark.parametrize(
    "number", ["1e999999", "1e-999999", "1e9999999", "1." + "1" * 600], ids=lambda n: n[:10]
)
def test_an_idempotency_key_does_not_write_out_a_number_that_is_ignored(local, number):
    content, headers = f'{{"note": [{", ".join([number] * 10)}]}}', {"Idempotency-Key": "once"}
    reply, peak = reply_and_peak(local.api, "/v1/customers", content, headers=headers)
    assert reply.status_code == 201
    assert peak < 500_000
    assert len(local.api.get("/v1/customers")["data"]) == 1
    other = local.api.raw("POST", "/v1/customers", content=content.replace("[1", "[2"), headers=headers)
    assert other.is_client_error


def test_a_files_line_does_not_repeat_a_long_key_for_each_value_under_it():
    assert list(leaves([("k" * MANY, [{}, 1, 2]), ("a", {"b": 1})])) == [("k" * MANY, [{}, 1, 2]), ("a.b", 1)]


def test_the_longest_key_is_still_taken(local):
    body = {**CLOUD_EVENT, "data": {"k" * 254: {"v": 1}, "e" * MANY: {}}}
    local.api.post("/api/v1/events", body, 204)
    (stored,) = local.api.get("/v1/events", event_type="call")["data"]
    assert stored["record"].keys() == {"id", "k" * 254 + ".v"}
