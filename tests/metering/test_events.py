from decimal import Decimal

import pytest

from meterline.base.auth import Caller
from meterline.base.storage import Table
from meterline.metering.events.ingest import ingest
from meterline.metering.events.schema import SentEvent, accept
from tests.support.client import event


def listed(api, **query):
    return [each["record_id"] for each in api.get("/v1/events", event_type="call", **query)["data"]]


def test_on_equal_timestamps_the_later_arrival_wins(api):
    total = api.aggregator()
    assert api.send(event("a", v=1), event("a", v=2)) == ["created", "updated"]
    assert api.total(total) == 2


def test_a_resend_in_another_spelling_writes_nothing(stack, api):
    api.send(event(485, v=1, w=2))
    stack.automatic = False
    assert api.send(event("485", w=Decimal("2.0"), v=1)) == ["unchanged"]
    api.batch([event(Decimal("485.0"), w=2, v=1)])
    assert stack.take_records() == []


def test_identifiers_are_any_text_and_cannot_collide(api):
    count = api.aggregator("count")
    names = ["a", "A", "a#b", "a/b", "a%2Fb", "1:a", "a b+c?", "é😀", "\0", "<b>", "x" * 256]
    api.batch([event(name, customer=name) for name in names])
    assert [api.total(count, name) for name in names] == [1] * len(names)
    assert sorted(listed(api)) == sorted(names)


def test_a_replacement_can_move_to_another_customer(api):
    total = api.aggregator()
    api.send(event("a", v=3), event("a", customer="globex", v=4))
    assert (api.total(total), api.total(total, "globex")) == (0, 4)


def test_repeats_in_a_batch_act_as_if_sent_in_order(api):
    total = api.aggregator()
    reply = api.batch([event("a", "2025-02-01", v=1), event("a", "2025-02-01", v=2), event("a", v=3)])
    assert (len(reply["events_created"]), api.total(total)) == (3, 2)


def test_a_batch_loses_no_write_that_comes_between_its_read_and_its_commit(stack, api):
    def race(call, _):
        if call == "transact":
            stack.hook.before = None
            ingest(
                stack.store,
                accept(
                    SentEvent(**event("a", "2025-03-01", v=10)),
                    Caller("default", frozenset()),
                    stack.clock.now(),
                ),
            )

    total = api.aggregator()
    stack.hook.before = race
    api.batch([event("a", v=1), event("b", v=2)])
    assert api.total(total) == 12


def test_a_batch_without_a_valid_event_is_400(api):
    assert [each["path"] for each in api.batch([event(None), 7], 400)["errors"]] == ["0.record.id", "1"]


def test_a_batch_reply_that_would_not_fit_lambda_is_abridged(local):
    reply = local.api.batch([event(n, text='"' * 16_000) for n in range(125)])
    assert reply["abridged"]
    assert [each["record"]["id"] for each in reply["events_created"]] == list(range(125))


def test_a_delete_lowers_usage_erases_the_record_and_frees_the_id(stack, api):
    total = api.aggregator()
    api.send(event("a", v=1, secret="hunter2"), event("b", v=2))
    assert (api.erase("a", "a", "nothing"), api.erase("a"), api.total(total)) == (1, 0, 2)
    assert "hunter2" not in str([list(stack.store.pages(table)) for table in Table])
    assert api.send(event("a", "2020-01-01", v=4)) == ["created"]
    assert api.total(total) == 6


def test_a_delete_can_be_limited_to_a_type_or_a_customer(api):
    api.send(*(event(1, event_type=kind) for kind in "abc"), event(2, customer="globex"))
    assert api.erase(1, event_type="a") == 1
    assert api.erase(1, 2, customer_id="globex") == 1
    assert api.erase("1") == 2


def test_the_list_filters_orders_and_pages(api):
    api.batch([event(f"e{n}", f"2025-01-0{n}", ["acme", "globex"][n % 2], v=n) for n in range(1, 7)])
    page = api.get("/v1/events", event_type="call", take=1, skip=2, unknown="ignored")
    assert page["meta"] == {"total": 6, "taken": 1, "skipped": 2}
    assert page["data"][0].pop("id").startswith("evt_")
    assert page["data"] == [
        {
            "event_type": "call",
            "timestamp": "2025-01-04T00:00:00Z",
            "customer_id": "acme",
            "record_id": "e4",
            "record": {"id": "e4", "v": 4},
        }
    ]
    assert listed(api, take=2, cursor=page["next_cursor"]) == ["e3", "e2"]
    assert listed(api, customer_id="globex", order="asc") == ["e1", "e3", "e5"]
    assert listed(api, timestamp_gte="2025-01-02", timestamp_lte="2025-01-03") == ["e3", "e2"]
    assert listed(api, record_id__in="e1,e2,e9", customer_id="acme") == ["e2"]
    assert listed(api, take=0) == []
    assert api.get("/v1/event-types")["data"] == ["call"]


def test_a_look_up_by_record_id_sees_a_write_at_once(stack, api):
    stack.automatic = False
    api.send(event("a,b"))
    assert (listed(api), listed(api, record_id__in="a,b")) == ([], ["a,b"])


@pytest.mark.parametrize("order", ["asc", "desc"])
def test_a_cursor_walks_through_events_that_share_a_timestamp(local, order):
    local.api.batch([event(f"{n:03}", customer=f"c{n % 12}") for n in range(230)])
    seen, cursor = [], None
    while cursor or not seen:
        page = local.api.get("/v1/events", event_type="call", order=order, take=100, cursor=cursor)
        seen, cursor = seen + [each["record_id"] for each in page["data"]], page["next_cursor"]
    assert seen == sorted((f"{n:03}" for n in range(230)), reverse=order == "desc")
