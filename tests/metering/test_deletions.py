"""Deleting by customer, by event type, and everything."""

from contextlib import suppress
from itertools import count

import pytest

from meterline.base.auth import Scope
from meterline.base.clock import MINUTE
from meterline.base.storage import Delete, Key, Table
from meterline.billing.rating.erasing import erase_calculations
from meterline.metering.deletions import requests, steps, work
from meterline.metering.events import Event, Identity
from meterline.metering.events.delete import Deletion
from meterline.metering.rollup import lag
from meterline.metering.rollup.repairs import break_seal
from meterline.metering.series import Series, pages
from meterline_cli.commands.restore import _copy
from meterline_cli.local.engines import sqlite_engine
from tests.support.audits import audit
from tests.support.client import event, tiers
from tests.support.credits import Prepaid
from tests.support.inprocess import Crash, FakeClock, Harness
from tests.support.senders import cloud_event

JANUARY = {"start_date": "2025-01-01", "end_date": "2025-02-01"}


def items(stack, table):
    return [item for page in stack.store.pages(table) for item in page]


def stored_ids(stack):
    return sorted(item["pk"].rpartition(":")[2] for item in items(stack, Table.EVENTS) if "ts" in item)


def holds(stack, text):
    """Whether the text is anywhere in the tables, packed rows included."""
    found = [item for table in Table for item in items(stack, table)]
    rows = [row for item in found if "rows" in item for row in pages.unpacked("", item["rows"])]
    return text in str([found, rows])


def erase_acme(api):
    return api.erase_matching("customer_id", customer_id="acme")


def outcome(api, deletion):
    found = api.deletion(deletion)
    return found["status"], found["events_deleted"]


def seat_days(api, seats, customer):
    return api.usage(seats, customer, **JANUARY)["level"]["unit_hours"] / 24


@pytest.mark.parametrize(
    ("body", "left"),
    [
        ({"matching": "customer_id", "customer_id": "acme"}, "de"),
        ({"matching": "customer_id", "customer_id": "acme", "event_type": "call"}, "cde"),
        ({"matching": "event_type", "event_type": "call"}, "ce"),
        ({"matching": "event_type", "event_type": "login", "customer_id": "globex"}, "abcd"),
        ({"matching": "all", "customer_id": None}, ""),
        ({"matching": "customer_id", "customer_id": "nobody"}, "abcde"),
    ],
)
def test_what_matches_goes_and_the_rest_stays(stack, api, body, left):
    other, total = stack.client("other"), api.aggregator()
    other.send(event("z", v=1))
    api.send(event("a", v=1), event("b", "2024-03-01", v=1), event("c", event_type="login"))
    api.send(event("d", customer="globex", v=1), event("e", customer="globex", event_type="login"))
    deletion = api.erase_matching(**body)
    assert outcome(api, deletion) == ("completed", 5 - len(left))
    assert stored_ids(stack) == [*left, "z"]
    assert api.total(total) + api.total(total, "globex") == len(set(left) & set("abd"))
    other.get(f"/v1/events/deletions/{deletion}", 404)
    assert audit(stack) == []


@pytest.mark.parametrize(
    ("body", "path"),
    [
        ({"matching": "record_ids"}, "record_ids"),
        ({"matching": "customer_id", "event_type": "call"}, "customer_id"),
        ({"matching": "customer_id", "customer_id": ""}, "customer_id"),
        ({"matching": "event_type", "event_type": None}, "event_type"),
        ({"matching": "all", "customer_id": "globex"}, "customer_id"),
        ({"matching": "all", "event_type": "login"}, "event_type"),
        ({"matching": "customer_id", "customer_id": "acme", "record_ids": []}, "record_ids"),
        ({"matching": "event_type", "event_type": "call", "timestamp_lt": "2020-01-01"}, "timestamp_lt"),
    ],
)
def test_a_field_that_is_missing_or_would_be_dropped_is_refused(local, body, path):
    local.api.send(event("a"))
    assert local.api.delete("/v1/events", body, 400)["errors"][0]["path"] == path
    assert stored_ids(local) == ["a"]


def test_a_filter_in_the_query_string_or_a_key_without_admin_deletes_nothing(local):
    local.api.send(event("a"))
    local.api.delete("/v1/events", {"matching": "all"}, 400, event_type="login")
    local.client(scopes=(Scope.READ,)).delete("/v1/events", {"matching": "all"}, 403)
    assert local.api.erase("a", unknown="as released") == 1


def test_all_of_a_customers_names_go_with_its_draws_and_priced_records(local):
    api, credits = local.api, Prepaid(local.api, 100)
    customer = api.put("/v1/customers/acme", {"previous_external_ids": ["old"]})["id"]
    credits.draw(7)
    credits.spend("spent", 3, note="SECRET")
    api.price(event("priced", customer="old", v=0, note="SECRET"))
    api.send(event("by id", customer=customer, event_type="login", note="SECRET"))
    local.clock.move_to("2025-06-16")
    assert (credits.balance(), holds(local, "SECRET")) == (90, True)
    assert outcome(api, api.erase_matching("customer_id", customer_id="old")) == ("completed", 4)
    assert (credits.balance(), holds(local, "SECRET")) == (100, False)
    assert audit(local) == []


@pytest.mark.parametrize("moved_at", ["2025-01-11", "2025-01-01"])
def test_a_record_that_has_moved_on_loses_only_this_customers_past(local, moved_at):
    api = local.api
    local.clock.move_to("2025-01-11")
    seats = api.aggregator("count", type="licensed")
    api.price(event("seat", "2025-01-01", note="SECRET"))
    api.price(event("seat", moved_at, "globex", note="first"))
    api.send(event("seat", "2025-01-21", "globex", note="second"))
    local.clock.move_to("2025-03-01")
    theirs = seat_days(api, seats, "globex")
    assert (round(seat_days(api, seats, "acme")), round(theirs)) == (10, 21)
    assert outcome(api, erase_acme(api)) == ("completed", 0)
    assert (seat_days(api, seats, "acme"), seat_days(api, seats, "globex")) == (0, theirs)
    assert not holds(local, "SECRET")
    assert [each["record"].get("note") for each in api.get("/v1/events/prices", record_id="seat")] == [
        None,
        "first",
    ]


def test_a_metered_record_that_has_moved_on_leaves_no_calculation_behind(local):
    local.api.price(event("a", note="SECRET"))
    local.api.send(event("a", customer="globex"))
    erase_acme(local.api)
    assert (stored_ids(local), holds(local, "SECRET")) == (["a"], False)


def test_what_is_sent_after_the_request_stays_with_its_own_past(local):
    api, seats = local.api, local.api.aggregator("count", type="licensed")
    local.automatic = False
    api.send(event("gone", "2025-01-01"), event("kept", "2025-01-01", note="SECRET"))
    deletion = erase_acme(api)
    api.send(event("kept", "2025-01-11"), event("kept", "2025-01-21"), event("new", "2025-01-31"))
    local.drain()
    assert (outcome(api, deletion), stored_ids(local)) == (("completed", 1), ["kept", "new"])
    assert (seat_days(api, seats, "acme"), holds(local, "SECRET")) == (21 + 1, False)


@pytest.mark.parametrize("body", [{"matching": "customer_id", "customer_id": "acme"}, {"matching": "all"}])
def test_it_does_not_complete_ahead_of_a_stream_that_stands_still(local, body):
    local.automatic = False
    local.api.send(event("a", event_type="never seen"))
    deletion = local.api.erase_matching(**body)
    local.clock.sleep(60 * MINUTE)
    local.drain("backfill")
    assert local.api.deletion(deletion)["waiting_for"] == "rollup"
    local.drain()
    assert (outcome(local.api, deletion), stored_ids(local)) == (("completed", 1), [])


@pytest.mark.parametrize("at", ["2025-01-15", "2025-01-14"], ids=["identical", "older"])
@pytest.mark.parametrize("path", ["", "/batch", "/prices"])
def test_an_event_that_is_sent_again_before_the_job_reaches_it_stays(local, monkeypatch, path, at):
    monkeypatch.setattr(steps, "STEP_ROWS", 1)
    monkeypatch.setattr(work, "SHIFT_EVENTS", 1)
    api, total = local.api, local.api.aggregator()
    for name in "abc":
        api.price(event(name, "2025-01-15", v=2))
    local.automatic = False
    api.erase_matching("event_type", event_type="call")
    assert stored_ids(local) == ["b", "c"]
    again = event("c", at, v=2)
    api.post(f"/v1/events{path}", [again] if path == "/batch" else again)
    local.drain()
    assert (stored_ids(local), api.total(total), audit(local)) == (["c"], 2, [])


@pytest.mark.parametrize("event_type", ["call", "renamed"])
def test_a_cloud_event_that_is_sent_again_during_the_job_stays(local, monkeypatch, event_type):
    monkeypatch.setattr(steps, "STEP_ROWS", 1)
    monkeypatch.setattr(work, "SHIFT_EVENTS", 1)
    api, total = local.api, local.api.aggregator(entity=event_type)
    api.post("/api/v1/events", [cloud_event(name, {"v": 2}) for name in "abc"], 204)
    local.automatic = False
    api.erase_matching("event_type", event_type="call")
    api.post("/api/v1/events", [cloud_event(name, {"v": 3}, type=event_type) for name in "abc"], 204)
    local.drain()
    assert (api.total(total), audit(local)) == (9, [])


def test_a_spend_that_is_sent_again_during_the_job_stays(local, monkeypatch):
    monkeypatch.setattr(steps, "STEP_ROWS", 1)
    monkeypatch.setattr(work, "SHIFT_EVENTS", 1)
    prepaid = Prepaid(local.api, 6)
    for name in "abc":
        prepaid.spend(name, 2)
    local.automatic = False
    local.api.erase_matching("event_type", event_type="call")
    prepaid.spend("c", 2)
    local.drain()
    assert (prepaid.balance(), audit(local)) == (4, [])


def test_an_event_from_a_shard_that_was_silently_behind_starts_it_again(local):
    local.automatic = False
    local.api.send(event("a"))
    held = local.take_records()
    deletion = erase_acme(local.api)
    local.drain()
    assert outcome(local.api, deletion) == ("completed", 0)
    local.deliver(held)
    assert outcome(local.api, deletion) == ("running", 0)
    local.drain()
    assert (outcome(local.api, deletion), stored_ids(local)) == (("completed", 1), [])


def test_the_audit_finds_an_event_whose_stream_record_was_lost(local):
    local.automatic = False
    local.api.send(event("a"))
    local.take_records()
    deletion = erase_acme(local.api)
    local.drain()
    assert any(deletion in each for each in audit(local, repair=True))
    local.drain()
    assert (stored_ids(local), audit(local)) == ([], [])


@pytest.mark.parametrize(
    "resume", [lambda stack: audit(stack, True), lambda stack: stack.stack.run_schedules()]
)
@pytest.mark.parametrize("lost", ["rollup", "backfill"])
def test_a_lost_wake_up_is_made_good(local, resume, lost):
    local.automatic = False
    deletion = erase_acme(local.api)
    local.drain("backfill" if lost == "rollup" else "rollup")
    local.take_records(lost)
    local.drain()
    assert outcome(local.api, deletion)[0] == "running"
    resume(local)
    local.drain()
    assert outcome(local.api, deletion)[0] == "completed"


@pytest.mark.soak
@pytest.mark.parametrize("body", [{"matching": "customer_id", "customer_id": "acme"}, {"matching": "all"}])
def test_a_crash_at_any_storage_call_changes_neither_the_result_nor_the_count(monkeypatch, body):
    monkeypatch.setattr(steps, "STEP_ROWS", 2)
    monkeypatch.setattr(work, "_PAUSE", MINUTE)
    for calls in count():
        engine = sqlite_engine(":memory:", FakeClock())
        stack = Harness(engine)
        api = stack.api
        api.aggregator("count", type="licensed")
        api.batch([event(n, f"2025-0{n}-01", note="SECRET") for n in (1, 2, 3)])
        api.price(event("moved", note="SECRET"))
        api.send(event("moved", "2025-02-01", "globex"))
        stack.automatic = False
        stack.hook.crash_after(calls)
        crashed = True
        with suppress(Crash):
            api.erase_matching(**body)
            stack.drain()
            crashed = False
        stack.hook.before = None
        stack.drain()
        started = [item["sk"] for item in items(stack, Table.CONTROL) if item["sk"].startswith("del_")]
        if started:
            left = [] if body["matching"] == "all" else ["moved"]
            assert (outcome(api, started[0]), stored_ids(stack)) == (("completed", 4 - len(left)), left), (
                calls
            )
            assert not holds(stack, "SECRET"), calls
        else:
            assert len(stored_ids(stack)) == 4
        engine.store.close()
        if not crashed:
            break
    assert calls > 50


def test_a_job_puts_one_shift_into_the_stream_and_waits_for_it_to_be_counted(local, monkeypatch):
    monkeypatch.setattr(steps, "STEP_ROWS", 10)
    monkeypatch.setattr(work, "SHIFT_EVENTS", 20)
    local.api.batch([event(n) for n in range(100)])
    local.automatic = False
    deletion = erase_acme(local.api)
    for deleted in (40, 60, 80):
        local.drain("backfill")
        assert outcome(local.api, deletion) == ("running", deleted)
        local.drain("rollup")
    local.drain()
    assert outcome(local.api, deletion) == ("completed", 100)


def test_nothing_is_added_to_a_stream_that_is_behind(local):
    local.api.send(event("a"))
    local.automatic = False
    late = Event(Identity("other", "call", "b"), 1, None, written=local.clock.now() - MINUTE)
    lag.note_waiting(local.store, late, MINUTE)
    deletion = erase_acme(local.api)
    for _ in range(3):
        local.drain("backfill")
        local.drain("rollup")
    assert outcome(local.api, deletion) == ("running", 0)
    local.drain()
    assert outcome(local.api, deletion) == ("completed", 1)


@pytest.mark.parametrize("customers", [1, 40])
def test_storage_calls_grow_no_faster_than_the_events_and_nothing_scans(customers):
    def calls(events):
        stack = Harness(engine := sqlite_engine(":memory:", FakeClock()))
        sent = [event(n, f"2025-0{n % 3 + 1}-01", f"c{n % customers}") for n in range(events)]
        stack.api.batch(sent)
        stack.hook.calls.clear()
        assert outcome(stack.api, stack.api.erase_matching("all")) == ("completed", events)
        engine.store.close()
        assert "scan" not in stack.hook.calls
        return len(stack.hook.calls)

    assert calls(2400) < 4 * calls(600)


def test_no_period_closes_for_the_customer_until_it_has_completed(local):
    api = local.api
    subscription = api.sell(tiers((None, 100)))
    api.customer("globex")
    other = api.subscribe(api.product(api.aggregator(), tiers((None, 1))), "globex")
    api.send(event("a", v=3))
    (january,) = api.close(subscription, until="2025-02-01")
    local.automatic = False
    deletion = erase_acme(api)
    assert deletion in api.post(f"/v1/subscriptions/{subscription}/close", {}, 503)["message"]
    assert api.close(other)
    local.drain()
    (february,) = api.close(subscription, until="2025-03-01")
    assert api.get(f"/v1/statements/{january['id']}")["amount_excluding_tax"] == 300
    assert february["amount_excluding_tax"] == -300


def test_a_deletion_that_begins_while_a_period_is_counted_stops_the_closing(local):
    api = local.api
    subscription = api.sell(tiers((None, 100)))
    api.send(event("a", v=3))
    local.automatic = False
    head = Series("default", "call", "acme").head_key

    def begin(name, arguments):
        if name == "get_many" and head in arguments[0]:
            local.hook.before = None
            requests.start(local.store.inner, "default", asked, None, erase_calculations)

    asked = Deletion(matching="customer_id", customer_id="acme")
    local.hook.before = begin
    api.post(f"/v1/subscriptions/{subscription}/close", {}, 503)
    assert api.statements() == []


def test_it_waits_for_the_audit_when_usage_has_been_lost(local):
    local.api.send(event("a"))
    for item in items(local, Table.USAGE):
        local.store.write(Delete(Key(Table.USAGE, item["pk"], item["sk"])))
    break_seal(local.store)
    deletion = erase_acme(local.api)
    assert local.api.deletion(deletion)["waiting_for"] == "audit"
    audit(local, repair=True)
    local.drain()
    assert (outcome(local.api, deletion), stored_ids(local)) == (("completed", 1), [])


def test_a_restore_finishes_a_pending_deletion_and_keeps_what_came_after(local):
    local.automatic = False
    local.api.send(event("a"))
    deletion = erase_acme(local.api)
    local.api.send(event("later"))
    restored = Harness(engine := sqlite_engine(":memory:", local.clock))
    break_seal(restored.store)
    _copy(local.store, restored.store, lambda _: restored.drain())
    assert restored.api.deletion(deletion)["waiting_for"] == "audit"
    audit(restored, repair=True)
    restored.drain()
    assert (outcome(restored.api, deletion), stored_ids(restored)) == (("completed", 1), ["later"])
    engine.store.close()
