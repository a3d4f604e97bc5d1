"""Small inputs that metering systems are known to get wrong."""

from decimal import Decimal

import pytest

from meterline.base.errors import Unavailable
from tests.support.client import event, where

JANUARY = {"start_date": "2025-01-01", "end_date": "2025-02-01"}
FEBRUARY = {"start_date": "2025-02-01", "end_date": "2025-03-01"}


def test_an_event_that_is_sent_again_after_a_storage_failure_counts_once(stack, api):
    total = api.aggregator()

    def fail_the_write(call, _):
        if call == "update":
            stack.hook.before = None
            raise Unavailable("Storage is busy")

    stack.hook.before = fail_the_write
    failed = api.raw("POST", "/v1/events", event("a", v=1))
    assert (failed.status_code, failed.headers["Retry-After"]) == (503, "2")
    assert api.send(event("a", v=1)) == ["created"]
    assert api.total(total) == 1


def test_a_stream_record_that_arrives_twice_counts_once(stack, api):
    total = api.aggregator()
    stack.automatic = False
    api.send(event("x", customer="other"), event("a", v=5), event("y", customer="other"))
    records = stack.take_records()
    stack.deliver(records[:2])
    stack.deliver(records[1:])
    usage = api.usage(total)
    assert (usage["total"], usage["count"]) == (5, 1)


def test_overlapping_batches_count_each_event_once(api):
    count = api.aggregator("count")
    api.batch([event("a")])
    assert api.batch([event("a"), event("b")])["events_created"] == [event("a"), event("b")]
    assert api.total(count) == 2


def test_a_bad_event_in_a_batch_fails_alone(api):
    count, bad = api.aggregator("count"), event("b")
    del bad["customer_id"]
    reply = api.batch([event("a"), event("a"), bad])
    assert reply["events_failed"] == [{**bad, "index": 2, "error": "customer_id: is required"}]
    assert api.total(count) == 1


def test_three_spellings_are_one_instant(api):
    spellings = ["2024-12-10T17:36:46Z", 1733852206000, "2024-12-10 18:36:46+01:00"]
    assert api.send(*(event("a", at) for at in spellings)) == ["created", "unchanged", "unchanged"]


@pytest.mark.parametrize(("at", "cause"), [(1733852206, "seconds"), ("2024-13-45", "month")])
def test_a_bad_timestamp_is_refused_with_its_cause(api, at, cause):
    (error,) = api.post("/v1/events", event("a", at), 400)["errors"]
    assert error["path"] == "timestamp"
    assert cause in error["message"]


def test_values_that_are_not_numbers_add_nothing_and_are_reported(api):
    total = api.aggregator()
    api.send(event("a", v=2), event("b", v="x"), event("c"), event("d", v="3"))
    usage = api.usage(total)
    assert (usage["count"], usage["total"], usage["invalid_count"]) == (4, 5, 2)


def test_decimals_add_exactly(api):
    total = api.aggregator()
    api.send(event("a", v=0.1), event("b", v=0.2))
    assert '"total":0.3,' in api.raw("GET", f"/v1/customers/acme/usage/{total}", **JANUARY).text


def test_the_largest_and_smallest_numbers_add_exactly(api):
    total = api.aggregator()
    api.send(event("a", v=Decimal("1e40")), event("b", v=Decimal("1e-40")))
    assert api.total(total) == Decimal("1" + "0" * 40 + "." + "0" * 39 + "1")


def test_a_replacement_moves_usage_to_its_period_and_a_stale_resend_does_not_move_it_back(api):
    total, first = api.aggregator(), event("a", "2025-01-31", v=10)
    assert api.send(first, event("a", "2025-02-01", v=4), first) == ["created", "updated", "stale"]
    assert (api.total(total, **JANUARY), api.total(total, **FEBRUARY)) == (0, 4)


def test_a_replacement_can_leave_a_filter(api):
    done = api.aggregator("count", where=where("s", "equals", "done"))
    api.send(event("a", s="done"))
    assert api.total(done) == 1
    api.send(event("a", "2025-01-16", s="void"))
    assert api.total(done) == 0


def test_licensed_usage_is_the_current_records_in_any_range(api):
    seats = api.aggregator("count", type="licensed", where=where("deleted_at", "isNull"))
    api.send(*(event(name, "2024-03-01", deleted_at=None) for name in "abc"))
    assert api.total(seats, **JANUARY) == 3
    api.send(event("a", "2024-04-01", deleted_at="2024-04-01"))
    assert (api.total(seats, **JANUARY), api.total(seats, end_date="2001-01-01")) == (2, 2)


def test_a_negative_total_is_zero_unless_allowed(api):
    clamped, allowed = api.aggregator(), api.aggregator(allow_negative_values=True)
    api.send(event("a", v=5), event("b", v=-8))
    assert (api.total(clamped), api.total(allowed)) == (0, -3)


def test_a_range_holds_its_start_and_not_its_end(api):
    count = api.aggregator("count")
    api.send(event("a", "2025-01-31T23:59:59.999Z"), event("b", "2025-02-01T00:00:00Z"))
    assert (api.total(count, **JANUARY), api.total(count, **FEBRUARY)) == (1, 1)


def test_a_month_is_that_of_the_time_zone(api):
    count = api.aggregator("count")
    api.send(event("a", "2025-05-31T22:30:00Z"))

    def month(**zone):
        ticks = api.across(count, "timeseries", start_date="2025-05-02", end_date="2025-06-30", **zone)[
            "timeseries"
        ]
        return [each["tick"] for each in ticks if each["count"]]

    assert (month(), month(timezone="Europe/Copenhagen")) == (
        ["2025-05-01T00:00:00Z"],
        ["2025-05-31T22:00:00Z"],
    )


def test_replacing_the_maximum_reveals_the_next(api):
    highest = api.aggregator("max")
    api.send(event("a", v=9), event("b", v=4))
    assert api.total(highest) == 9
    api.send(event("a", v=1))
    assert api.total(highest) == 4
