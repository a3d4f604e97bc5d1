from contextlib import suppress
from itertools import count

import pytest

from meterline.base.clock import HOUR, MINUTE, SECOND
from meterline.base.runtime import Answer
from tests.support.client import amounts, event, tiers
from tests.support.inprocess import Crash


def make_message(api):
    return api.put(f"/v1/aggregators/{api.aggregator()}", {"name": "New"})


def let_pass(stack, duration, step):
    for _ in range(duration // step):
        stack.clock.sleep(step)
        stack.drain()


def test_an_endpoints_secret_is_shown_once(api):
    made = api.listen(description="Billing")
    path = f"/v1/webhooks/endpoints/{made['id']}"
    assert made.pop("secret").startswith("whsec_")
    assert api.get(path) == api.get("/v1/webhooks/endpoints")["data"][0] == made
    assert "secret" not in api.put(path, {"event_types": ["aggregator.updated"]})
    api.delete(path)
    api.get(path, 404)


@pytest.mark.parametrize(
    "fields",
    [{"url": "http://hooks.example"}, {"url": "https://10.0.0.1"}, {"secret": "whsec_YQ=="}, {"secret": "é"}],
)
def test_a_bad_endpoint_is_400(local, fields):
    refused = local.api.post("/v1/webhooks/endpoints", {"url": "https://hooks.example", **fields}, 400)
    assert [each["path"] for each in refused["errors"]] == list(fields)


def test_an_endpoint_gets_its_own_workspaces_messages_of_the_types_it_wants(stack, api):
    api.listen("https://all.example")
    api.listen("https://prices.example", event_types=["event.price_calculated"])
    stack.client("other").listen("https://other.example")
    updated = make_message(api)
    assert [url for url, _, _ in stack.sender.requests] == ["https://all.example"]
    assert stack.sender.data("aggregator.updated") == [updated]
    assert stack.client("other").messages() == []


def test_a_price_follows_a_single_write_by_webhook(stack, api):
    api.sell(tiers((1, 0), (None, 200)), operation="count")
    api.listen()
    stack.automatic = False
    stack.hook.calls.clear()
    replies = [api.post("/v1/events", event(name), with_price_calculation="true") for name in "aba"]
    assert stack.hook.calls == ["get", "get", "update"] * 3 + ["query"] * 2  # a repeat looks for deletions
    assert replies[2] == {**replies[0], "status": "unchanged"}
    records = stack.take_records()
    stack.deliver(records)
    stack.deliver(records)
    stack.drain()
    sent = {each["id"]: each for each in stack.sender.data("event.price_calculated")}
    assert [amounts(sent[each["calculation_id"]]) for each in replies[:2]] == [[0], [200]]
    assert [sent[replies[1]["calculation_id"]]] == api.get("/v1/events/prices", record_id="b")
    assert len(stack.sender.requests) == 2
    stale = api.post("/v1/events", event("a", "2020-01-01"), with_price_calculation="true")
    assert stale == {"status": "stale", "calculation_id": None}


def test_retries_back_off_for_over_a_day_and_then_a_resend_starts_again(local):
    api = local.api
    api.listen()
    local.sender.answer = lambda _: Answer(302, "moved")
    make_message(api)
    let_pass(local, 30 * HOUR, MINUTE)
    (message,) = api.messages()
    times = [int(headers["webhook-timestamp"]) for _, headers, _ in local.sender.requests]
    assert len(times) == len(message["attempts"]) == 13
    assert times[-1] - times[0] > 24 * 3600
    assert (message["deliveries"][0]["status"], message["attempts"][0]["status_code"]) == ("failed", 302)
    local.sender.answer = lambda _: Answer(204)
    api.post(f"/v1/webhooks/messages/{message['id']}/resend", status=202)
    again = api.get(f"/v1/webhooks/messages/{message['id']}")
    assert (again["deliveries"][0]["status"], len(again["attempts"])) == ("succeeded", 14)
    assert {headers["webhook-id"] for _, headers, _ in local.sender.requests} == {message["id"]}


def test_an_endpoint_that_hangs_is_tried_once_a_minute_and_catches_up_later(local):
    api = local.api
    api.listen("https://dead.example")
    api.listen("https://live.example")

    def hang(url):
        if "live" in url:
            return Answer(200)
        local.clock.sleep(15 * SECOND)
        return Answer(error="No reply")

    local.sender.answer = hang
    for _ in range(30):
        make_message(api)
    let_pass(local, 5 * MINUTE, 10 * SECOND)
    tries = [url for url, _, _ in local.sender.requests]
    assert tries.count("https://live.example") == 30
    assert tries.count("https://dead.example") <= 6
    local.sender.answer = lambda _: Answer(200)
    let_pass(local, 10 * MINUTE, 10 * SECOND)
    assert {each["status"] for message in api.messages() for each in message["deliveries"]} == {"succeeded"}


def test_a_crash_at_any_point_of_delivery_loses_no_message(local):
    api, local.automatic = local.api, False
    api.listen()
    for calls in count():
        make_message(api)
        local.hook.crash_after(calls)
        finished = False
        with suppress(Crash):
            local.drain("outbox")
            local.drain("webhooks")
            finished = True
        local.hook.before = None
        let_pass(local, 2 * MINUTE, MINUTE)
        if finished:
            break
    messages = api.messages(take=100)
    assert len(messages) == calls + 1 > 15
    assert {each["deliveries"][0]["status"] for each in messages} == {"succeeded"}
    assert {headers["webhook-id"] for _, headers, _ in local.sender.requests} == {
        each["id"] for each in messages
    }


def test_messages_are_listed_newest_first(api):
    ids = [make_message(api)["id"] for _ in range(3)]
    newest, *older = api.messages()
    assert [each["data"]["id"] for each in (newest, *older)] == ids[::-1]
    assert api.messages(before=newest["id"]) == older
    assert api.messages(event_type="event.price_calculated") == []
