"""CloudEvents and Lago's events, through the handlers."""

import base64
import gzip
from decimal import Decimal

import pytest
import simplejson

from meterline.base.auth import Caller, Scope
from meterline.base.errors import Unavailable
from meterline.metering.deletions.resends import make_way
from meterline.metering.senders.body import events_in
from meterline.metering.senders.first_versions import store_first_versions
from meterline_cli import workspace_admin
from meterline_cli.local.gateway import HttpRequest
from tests.support.audits import audit
from tests.support.client import event
from tests.support.inprocess import Harness
from tests.support.senders import cloud_event, lago_event

PATH = "/api/v1/events"
JUNE = {"start_date": "2025-06-01", "end_date": "2025-07-01"}
BINARY = {"ce-specversion": "1.0", "ce-id": "a", "ce-source": "app", "ce-type": "call", "ce-subject": "acme"}


def send(api, body=None, path=PATH, **options):
    assert api.post(path, body, 204, **options) is None


def stored(api):
    return api.get("/v1/events", event_type="call")["data"]


def data_of(api):
    (only,) = stored(api)
    return {name: value for name, value in only["record"].items() if name != "id"}


def problems(api, body=None, **options):
    reply = api.post(PATH, body, 400, **options)
    assert reply["detail"] == reply["message"]
    return {each["path"]: each["message"] for each in reply["errors"]}


@pytest.mark.parametrize("path", [PATH, PATH + "/batch"])
def test_every_form_is_counted_exactly_on_both_paths(stack, api, path):
    total = api.aggregator()
    send(api, cloud_event("b", {"v": Decimal("0.1")}), path)
    send(api, [cloud_event("c", {"v": Decimal("0.2")}), cloud_event("d", {"v": 4})], path)
    send(api, {"v": 10}, path, headers=BINARY)
    send(api, {"event": lago_event("a", {"v": "200"})}, path)
    send(api, {"events": [lago_event("b", {"v": 3000}), lago_event("c", {"v": 40000})]}, path)
    assert api.total(total, **JUNE) == Decimal("43214.3")
    assert audit(stack) == []


@pytest.mark.parametrize("body", [cloud_event("a", {"v": 1}), {"event": lago_event("a", {"v": 1})}])
def test_a_retry_without_a_time_stays_in_its_month(stack, api, body):
    total = api.aggregator()
    stack.clock.move_to("2025-06-30T23:59:59Z")
    send(api, body)
    stack.clock.move_to("2025-07-01T00:00:05Z")
    send(api, body)
    assert (api.total(total, **JUNE), api.total(total)) == (1, 1)


@pytest.mark.parametrize("together", [False, True], ids=["apart", "in one batch"])
@pytest.mark.parametrize(
    "change", [{}, {"time": "2025-06-03T00:00:00Z"}, {"subject": "globex"}, {"type": "other"}], ids=str
)
def test_the_first_version_wins(api, change, together):
    total, other = api.aggregator(), api.aggregator(entity="other")
    first = cloud_event("a", {"v": 1}, time="2025-06-02T00:00:00Z")
    versions = [first, {**first, "data": {"v": 50}, **change}]
    for body in [versions] if together else versions:
        send(api, body)
    assert (api.total(total), api.total(total, "globex"), api.total(other)) == (1, 0, 0)


@pytest.mark.parametrize("moment", ["query", "transact"])
def test_the_request_that_commits_first_wins_a_race_and_the_rest_of_the_other_is_stored(stack, api, moment):
    def race(call, _):
        if call == moment:
            stack.hook.before = None
            rival = events_in(
                {}, cloud_event("a", {"v": 1}), Caller("default", frozenset()), stack.clock.now()
            )
            store_first_versions(stack.store, rival, make_way)

    total = api.aggregator()
    stack.hook.before = race
    send(api, [cloud_event("a", {"v": 50}, time="2025-08-01T00:00:00Z"), cloud_event("b", {"v": 200})])
    assert api.total(total) == 201


def test_a_batch_that_storage_cut_short_is_completed_by_sending_it_again(local):
    def fail_second_commit(call, _):
        if call == "transact" and local.hook.calls.count("transact") == 2:
            raise Unavailable("Storage is down")

    total, batch = local.api.aggregator(), [cloud_event(str(n), {"v": 1}) for n in range(250)]
    local.hook.calls.clear()
    local.hook.before = fail_second_commit
    assert local.api.post(PATH, batch, 503)["detail"] == "Storage is down"
    local.hook.before = None
    local.drain()
    assert local.api.total(total) == 100
    send(local.api, batch)
    assert local.api.total(total) == 250


def test_identities_that_differ_are_never_taken_for_one(local):
    api, long = local.api, "\U0001f600" * 500
    count = api.aggregator("count")
    pairs = [
        ("app", "1"),
        ("web", "1"),
        ("a/b", "c"),
        ("a", "b/c"),
        ("acme", "1"),
        ("s", long),
        ("s", long + "2"),
    ]
    send(api, [cloud_event(name, source=source) for source, name in pairs])
    send(api, {"events": [lago_event("1"), lago_event("1", external_subscription_id="globex")]})
    api.send(event("1"))
    assert (api.total(count), api.total(count, "globex")) == (9, 1)


def test_a_record_id_is_the_same_in_every_release(local):
    send(local.api, cloud_event("a"))
    send(local.api, {"event": lago_event("a")})
    assert {each["record_id"] for each in stored(local.api)} == {
        "a~4312694d54417b61ced5f81d",
        "a~19bcc12933a4f7c05f808c6b",
    }


def test_a_deleted_event_can_be_sent_again(api):
    total = api.aggregator()
    send(api, cloud_event("a", {"v": 1}))
    assert api.erase(stored(api)[0]["record_id"]) == 1
    send(api, cloud_event("a", {"v": 7}, time="2025-01-01T00:00:00Z"))
    assert api.total(total) == 7


def test_nested_data_gets_dotted_keys_and_keeps_its_id(local):
    data = {"id": 7, "original_id": 8, "usage": {"prompt_tokens": 5}, "tags": ["x"], "items": [{"n": 2}]}
    send(local.api, cloud_event("a", data, traceparent="00-ab"))
    assert data_of(local.api) == {
        "original_original_id": 7,
        "original_id": 8,
        "usage.prompt_tokens": 5,
        "tags": ["x"],
        "items.0.n": 2,
    }
    assert "nested" in local.api.post("/v1/events", event("b", usage={"n": 1}), 400)["message"]


def test_data_may_come_as_base64(local):
    send(local.api, cloud_event("a", data_base64=base64.b64encode(b'{"v": 0.1}').decode()))
    assert data_of(local.api) == {"v": Decimal("0.1")}


def test_lagos_precise_amount_can_be_summed(local):
    total = local.api.aggregator(property="precise_total_amount_cents")
    send(local.api, {"event": lago_event("a", precise_total_amount_cents="1234.56")})
    assert local.api.total(total) == Decimal("1234.56")


@pytest.mark.parametrize(
    ("sent", "instant"),
    [
        (1741080600, "2025-03-04T09:30:00Z"),
        ("1741080600", "2025-03-04T09:30:00Z"),
        ("1741080600.123", "2025-03-04T09:30:00.123Z"),
        (Decimal("1743465599.9999999"), "2025-03-31T23:59:59.999999Z"),
        (0, "1970-01-01T00:00:00Z"),
    ],
)
def test_lagos_timestamp_is_in_seconds(local, sent, instant):
    send(local.api, {"event": lago_event("a", timestamp=sent)})
    assert stored(local.api)[0]["timestamp"] == instant


@pytest.mark.parametrize("time", [None, "0001-01-01T00:00:00Z"])
def test_an_unset_time_is_the_arrivals(local, time):
    send(local.api, cloud_event("a", time=time))
    assert stored(local.api)[0]["timestamp"].startswith("2025-06-15T10:00")


def test_binary_mode_decodes_its_headers_and_names_the_same_event_as_structured_mode(local):
    total = local.api.aggregator()
    headers = {"ce-subject": "m%C3%BCller", "ce-id": r'"a \"b\""', "ce-time": "2025-03-04T10%3A30:00+01:00"}
    send(local.api, content=gzip.compress(b'{"v": 1, "specversion": "data"}'), headers=BINARY | headers)
    send(local.api, cloud_event('a "b"', {"v": 50}, subject="müller"))
    assert local.api.total(total, "müller") == 1
    assert stored(local.api)[0]["timestamp"] == "2025-03-04T09:30:00Z"


def test_binary_mode_needs_no_body_and_takes_headers_in_any_case(local):
    request = HttpRequest("POST", PATH, {name.title(): value for name, value in BINARY.items()})
    assert local.stack.gateway.forward(request, {"workspace": "default", "scopes": "ingest"}).status == 204
    local.drain()
    assert data_of(local.api) == {}


def test_a_structured_event_may_repeat_its_attributes_in_headers(local):
    headers = {**BINARY, "content-type": "application/cloudevents+json; charset=utf-8"}
    send(local.api, cloud_event("a", {"v": 1}), headers=headers)
    assert data_of(local.api) == {"v": 1}


BAD_CLOUD_EVENTS = [
    ({"subject": None}, "subject", "must be a string"),
    ({"id": ""}, "id", "empty"),
    ({"source": "\ud800"}, "source", "surrogate"),
    ({"specversion": "0.3"}, "specversion", "1.0"),
    ({"time": "yesterday"}, "time", "not a time"),
    ({"time": "2030-01-01T00:00:00Z"}, "time", "a year ahead"),
    ({"data": "text"}, "data", "JSON object"),
    ({"data": {"a.b": 1, "a": {"b": 2}}}, "data.a.b", "twice"),
    ({"data": {"a": {"b": Decimal("1e99")}}}, "data.a.b", "range"),
    ({"data": {"text": "x" * 33_000}}, "data", "32 KiB"),
    ({"data": {"a": dict.fromkeys(map(str, range(25)), 1)}}, "data", "26 properties"),
    ({"data_base64": "é"}, "data_base64", "base64"),
    ({"data": {}, "data_base64": "e30="}, "data_base64", "one of them"),
]
BAD_LAGO_EVENTS = [
    ({"timestamp": 1741080600000}, "timestamp", "not milliseconds"),
    ({"timestamp": "2025-03-04T09:30:00Z"}, "timestamp", "epoch seconds"),
    ({"timestamp": True}, "timestamp", "epoch seconds"),
    ({"timestamp": -1}, "timestamp", "epoch seconds"),
    ({"code": ""}, "code", "empty"),
    ({"external_subscription_id": "x" * 257}, "external_subscription_id", "256 bytes"),
    ({"properties": {"v": Decimal("1e99")}}, "properties.v", "range"),
    (
        {"precise_total_amount_cents": 1, "properties": {"precise_total_amount_cents": 2}},
        "precise_total_amount_cents",
        "rename",
    ),
]


@pytest.mark.parametrize(("change", "path", "cause"), BAD_CLOUD_EVENTS)
def test_a_bad_cloud_event_refuses_the_whole_request(local, change, path, cause):
    assert cause in problems(local.api, [cloud_event("a"), cloud_event("b") | change])[f"1.{path}"]
    local.drain()
    assert stored(local.api) == []


@pytest.mark.parametrize(("change", "path", "cause"), BAD_LAGO_EVENTS)
def test_a_bad_lago_event_refuses_the_whole_request(local, change, path, cause):
    body = {"events": [lago_event("a"), lago_event("b") | change]}
    assert cause in problems(local.api, body)[f"events.1.{path}"]
    local.drain()
    assert stored(local.api) == []


@pytest.mark.parametrize(
    ("body", "headers", "path", "cause"),
    [
        (None, {}, "body", "empty"),
        (event("a"), {}, "body", "/v1/events"),
        ([7], {}, "0", "JSON object"),
        ({"event": []}, {}, "event", "JSON object"),
        ({"events": {}}, {}, "events", "array"),
        ({"event": lago_event("a"), "events": []}, {}, "events", "one of them"),
        ([{}] * 5001, {}, "body", "at most 5000"),
        ([1], BINARY, "data", "JSON object"),
        ({}, {"ce-id": "a"}, "ce-specversion", "required"),
        ({}, BINARY | {"ce-subject": "%ff"}, "ce-subject", "UTF-8"),
        ({}, BINARY | {"ce-subject": "müller".encode()}, "ce-subject", "percent-encode"),
    ],
)
def test_a_request_in_no_known_form_says_what_is_wrong(local, body, headers, path, cause):
    assert cause in problems(local.api, body, headers=headers)[path]


def test_a_batch_may_be_empty_or_full(local):
    count = local.api.aggregator("count")
    send(local.api, [])
    send(local.api, content=simplejson.dumps([cloud_event(str(n)) for n in range(5000)]))
    assert local.api.total(count) == 5000


def test_refusals_of_the_key_and_the_rate_carry_detail(sqlite):
    stack = Harness(sqlite, rate_limit=1)
    assert "scope" in stack.client(scopes=[Scope.READ]).post(PATH, cloud_event("a"), 403)["detail"]
    assert "API key" in stack.api.post(PATH, [], 401, headers={"Authorization": "Bearer no"})["detail"]
    *_, last = (stack.api.raw("POST", PATH, []) for _ in range(3))
    assert (last.status_code, last.headers["x-ratelimit-reset"]) == (429, "1")
    assert "rate limit" in last.json()["detail"]


def test_personal_data_is_masked_or_refused_also_in_nested_values_and_the_kept_id(local):
    sent = cloud_event("a", {"id": "ann@example.com", "user": {"mail": "ann@example.com"}})
    workspace_admin.update(local.store, "default", personal_data="reject")
    assert "email address" in problems(local.api, sent)["data.user.mail"]
    workspace_admin.update(local.store, "default", personal_data="mask")
    send(local.api, sent)
    assert data_of(local.api) == {"original_id": "[email]", "user.mail": "[email]"}


def test_a_raised_limit_of_properties_holds_on_every_route_of_that_workspace_only(stack, api):
    def wide(count):
        return {"v": 1, **{f"p{n}": n for n in range(count - 2)}}

    total = api.aggregator()
    workspace_admin.update(stack.store, "default", max_properties=200)
    send(api, cloud_event("a", wide(200)))
    api.send(event("b", **wide(200)))
    api.batch([event("c", **wide(200))])
    api.customer()
    api.simulate(event("d", **wide(200)))
    assert api.total(total) == 3
    assert "at most 200" in problems(api, cloud_event("e", wide(201)))["data"]
    assert "at most 200" in api.post("/v1/events", event("e", **wide(201)), 400)["message"]
    assert "at most 25" in problems(stack.client("other"), cloud_event("a", wide(26)))["data"]


def test_a_simulated_record_without_an_id_may_use_the_whole_limit(local):
    record = {f"p{n}": n for n in range(25)}
    local.api.simulate({"event_type": "call", "record": record})
    local.api.post("/v1/events/simulate-prices", {"event_type": "call", "record": {**record, "v": 1}}, 400)
