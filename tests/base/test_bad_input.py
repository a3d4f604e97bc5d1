"""Bad input never gives a 500, and its message names the cause."""

import gzip
import json

import pytest

from meterline_cli import openapi
from tests.support.client import event

GOOD = json.dumps(event("a", v=1))
WITH_BODY = [(route.method, route.path) for _, route in openapi.routes() if "body" in route.hints]


def with_value(text):
    return GOOD.replace('"v": 1', f'"v": {text}')


@pytest.mark.parametrize(
    ("content", "status", "cause"),
    [
        (b"{", 400, "not valid JSON"),
        (b"\xff\xfe{\0}\0", 400, "UTF-8"),
        (b"[" * 100_000, 400, "nested"),
        (b"\x1f\x8bnonsense", 400, "gzip"),
        (b"7", 400, "must be"),
        (b" " * (4 * 2**20 + 1), 413, "4 MiB"),
        (b" " * 11 * 2**20, 413, "4 MiB"),
        (gzip.compress(b" " * 50 * 2**20, 1), 413, "4 MiB"),
    ],
    ids=["malformed", "utf-16", "deep", "bad gzip", "a number", "large", "huge", "gzip bomb"],
)
def test_a_bad_body_is_refused_on_every_route(local, content, status, cause):
    for method, path in WITH_BODY:
        assert cause in local.api.call(method, path, content=content, status=status)["message"], path


@pytest.mark.parametrize("path", ["/v1/events", "/v1/events/batch", "/v1/aggregators"])
def test_an_empty_body_is_refused(local, path):
    assert "empty" in local.api.post(path, status=400)["message"]


BAD_EVENTS = {
    "nan": (with_value("NaN"), "record.v", "finite"),
    "infinity": (with_value("-Infinity"), "record.v", "finite"),
    "huge exponent": (with_value("1e999999999"), "record.v", "range"),
    "exponent past any decimal": (with_value("1e" + "9" * 30), "record.v", "range"),
    "tiny": (with_value("1e-41"), "record.v", "range"),
    "long integer": (with_value("9" * 5000), "record.v", "range"),
    "39 digits": (with_value("1" * 39), "record.v", "38 significant digits"),
    "object": (with_value('{"a": 1}'), "record.v", "nested"),
    "deep array": (with_value("[" * 300 + "]" * 300), "record.v", "nested"),
    "surrogate": (with_value('"\\ud800"'), "record.v", "surrogate"),
    "surrogate in a name": (GOOD.replace('"v"', '"\\udc00"'), "record.\udc00", "surrogate"),
    "surrogate in a customer": (GOOD.replace("acme", "\\ud800"), "customer_id", "surrogate"),
    "26 properties": (json.dumps(event("a", **{f"p{n}": n for n in range(25)})), "record", "25"),
    "33 KiB": (json.dumps(event("a", v="x" * 33 * 1024)), "record", "32 KiB"),
    "long id": (json.dumps(event("é" * 129)), "record.id", "256 bytes"),
    "empty id": (json.dumps(event("")), "record.id", "empty"),
    "boolean id": (json.dumps(event(True)), "record.id", "string or a number"),
    "no id": (GOOD.replace('"id"', '"other"'), "record.id", "required"),
    "far future": (json.dumps(event("a", "2026-07-01")), "timestamp", "a year ahead"),
}


@pytest.mark.parametrize(("text", "path", "cause"), BAD_EVENTS.values(), ids=BAD_EVENTS)
def test_a_bad_event_is_refused_alone_and_in_a_batch(local, text, path, cause):
    (error,) = local.api.post("/v1/events", content=text, status=400)["errors"]
    assert error["path"] == path
    assert cause in error["message"]
    reply = local.api.post("/v1/events/batch", content=f"[{text}, {GOOD}]")
    assert len(reply["events_created"]) == 1
    assert cause in reply["events_failed"][0]["error"]


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbf" + GOOD.encode(),
        gzip.compress(GOOD.encode(), mtime=0),
        with_value("0e-999999999"),
        with_value("1." + "0" * 500),
        json.dumps({**event("a", **{f"p{n}": n for n in range(24)}), "unknown": {"x": 1}, "\ud800": 1}),
    ],
    ids=["byte-order mark", "gzip", "zero", "trailing zeros", "25 properties and unknown fields"],
)
def test_unusual_but_valid_input_is_accepted_without_a_content_type(local, content):
    assert local.api.post("/v1/events", content=content) == {"status": "created"}


@pytest.mark.parametrize("size", [0, 5001])
def test_a_batch_holds_1_to_5000_events(local, size):
    assert "1 to 5000" in local.api.batch([event(n) for n in range(size)], 400)["message"]


@pytest.mark.parametrize(
    ("query", "path"),
    [
        ({"event_type": None}, "event_type"),
        ({"take": 101}, "take"),
        ({"skip": -1}, "skip"),
        ({"order": "up"}, "order"),
        ({"cursor": "é"}, "cursor"),
        ({"timestamp_gte": "1733852206"}, "timestamp_gte"),
        ({"timestamp_gte": "2025-02-01", "timestamp_lte": "2025-01-01"}, "timestamp_lte"),
    ],
)
def test_a_bad_query_names_its_parameter(local, query, path):
    assert local.api.get("/v1/events", 400, **{"event_type": "call", **query})["errors"][0]["path"] == path
