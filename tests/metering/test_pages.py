"""Pages and tails at their edges: expiry, clocks that differ, and the largest states."""

import pytest

from meterline.base.clock import DAY, MINUTE, SECOND
from meterline.base.storage import Delete
from meterline.metering.events import Identity
from meterline.metering.rollup import refold
from meterline.metering.series import totals
from tests.support.audits import audit
from tests.support.client import amounts, event, tiers, where
from tests.support.layouts import allow_format_2, keep_format_1, noise

DATE = "2025-06-02"


@pytest.mark.logs("was set aside")
def test_an_event_that_was_removed_by_hand_counts_when_it_is_sent_again(local):
    api, total = local.api, local.api.aggregator()
    api.send(event("a", f"{DATE}T09:00:00Z", v=1), event("b", f"{DATE}T11:00:00Z", v=10))
    api.send(sent := event("c", f"{DATE}T10:00:00Z", v=100))
    local.store.write(Delete(Identity("default", "call", "c").key))
    local.drain()
    audit(local, repair=True)
    assert audit(local) == []
    local.clock.sleep(10 * MINUTE)
    assert api.send(sent) == ["created"]
    assert api.total(total, start_date=f"{DATE}T09:30:00Z") == 110
    assert audit(local) == []


def test_a_page_of_tombstones_that_expires_during_a_commit_hides_no_row(local, sqlite):
    api, total = local.api, local.api.aggregator()
    api.send(event("first", f"{DATE}T08:00:00Z", v=1))
    api.send(event("large", f"{DATE}T09:00:00Z", v=1, note=noise(2000)))
    api.send(event("gone", f"{DATE}T10:00:00Z", v=1, note=noise(2000)))
    api.send(event("moved", f"{DATE}T07:00:00Z", v=10))
    api.erase("large", "gone")
    local.clock.sleep(31 * DAY)
    api.send(event("in the tail", f"{DATE}T10:30:00Z", v=100))

    def expire_before_the_tail_is_emptied(call, arguments):
        if call == "query" and arguments[0].between[1].endswith("in the tail"):
            sqlite.store.expire()

    local.hook.before = expire_before_the_tail_is_emptied
    api.send(event("moved", f"{DATE}T10:15:00Z", v=10))
    local.hook.before = None
    assert api.erase("in the tail") == 1
    assert api.total(total) == 11


def test_a_page_that_expires_just_after_its_commit_stops_nothing(local, sqlite):
    api, total = local.api, local.api.aggregator()
    api.batch([event("kept", f"{DATE}T08:00:00Z", v=1), event("gone", f"{DATE}T10:00:00Z", v=1)])
    api.erase("gone")
    local.clock.sleep(30 * DAY - 10 * SECOND)
    api.send(event("large", f"{DATE}T09:00:00Z", v=10, note=noise(2000)))
    local.clock.sleep(20 * SECOND)
    sqlite.store.expire()
    local.automatic = False
    api.erase("kept")
    assert local.deliver(local.take_records())["batchItemFailures"] == []
    assert api.total(total) == 10


def test_a_read_of_all_customers_misses_no_tail_when_the_rollups_clock_is_behind(local):
    api, total = local.api, local.api.aggregator()
    api.send(event("paged", DATE, v=1), event("in the tail", DATE, v=10))
    local.clock.sleep(DAY)
    local.automatic = False
    api.send(event("large", DATE, v=0, note=noise(2000)))

    def commit_before_the_tails_are_read(call, arguments):
        if call == "get_many" and arguments[0][0].sk == "tail":
            local.hook.before = None
            local.clock.time -= 6 * SECOND
            local.drain()
            local.clock.time += 6 * SECOND

    local.hook.before = commit_before_the_tails_are_read
    assert api.across(total, "group-by-customer")["data"][0]["total"] == 11


def test_a_priced_correction_of_the_maximum_on_a_crowded_date_has_a_price(local, monkeypatch):
    monkeypatch.setattr(refold, "MAX_ROWS", 100)
    monkeypatch.setattr(totals, "UNBUILT_ROWS", 50)
    api = local.api
    api.sell(tiers((None, 1)), operation="max")
    api.batch([event(n, DATE, v=n) for n in range(201)])
    quote = api.price(event(200, DATE, v=10_200))
    assert (quote.get("reason"), amounts(quote)) == (None, [10_000])


def test_a_tail_that_filled_without_meters_can_be_emptied_with_them(local):
    api, days = local.api, [f"2025-06-{day:02}" for day in range(1, 15)]

    def latest():
        return [api.aggregator("latest", where=where("v", "gte", -n)) for n in range(100)]

    keep_format_1(local)
    aggregators = latest()
    api.batch([event(day + "\x01" * 246, f"{day}T00:00:30Z", v=1) for day in days])
    allow_format_2(local)
    api.send(event("upgrades", days[0], v=1))
    local.automatic = False
    for each in aggregators:
        api.delete(f"/v1/aggregators/{each}")
    api.send(*(event(day, day, v=1) for day in days))
    local.drain()
    aggregators = latest()
    api.send(event("last", "2025-06-15", v=7))
    local.drain("rollup")
    audit(local, repair=True)
    assert api.total(aggregators[0]) == 7


def test_paging_upwards_reaches_ids_with_the_last_code_point(local):
    ids = ["x" * 48 + "\U0010ffff" + each for each in "abc"]
    local.api.batch([event(each, DATE) for each in ids])
    first = local.api.get("/v1/events", event_type="call", order="asc", limit=1)
    rest = local.api.get("/v1/events", event_type="call", order="asc", cursor=first["next_cursor"])
    assert [each["record_id"] for each in rest["data"]] == ids[1:]
