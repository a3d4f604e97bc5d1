import random
from decimal import Decimal

import pytest

from meterline.base.values.instants import iso, parse
from tests.support.client import event, tiers, where


def ticks(reply):
    return {each["tick"]: each["count"] for each in reply["timeseries"]}


def test_a_customer_without_events_has_zeros_for_the_current_period(api):
    total = api.aggregator(default_interval_period="weeks", thresholds=[{"id": "t", "threshold_value": 1}])
    assert api.get(f"/v1/customers/nobody/usage/{total}") == {
        "aggregator_id": total,
        "total": 0,
        "count": 0,
        "invalid_count": 0,
        "period_start": "2025-06-09T00:00:00Z",
        "period_end": "2025-06-16T00:00:00Z",
        "thresholds": [{"id": "t", "name": None, "threshold_value": 1, "reached": False}],
    }
    assert api.get(f"/v1/aggregators/{total}/usage")["thresholds"] == [{"id": "t", "name": None, "value": 1}]


def test_the_summary_lists_aggregators_with_usage_and_those_enabled_for_all(api):
    used = api.aggregator(name="Tokens", unit_name="tokens")
    api.aggregator(entity="other")
    always = api.aggregator(entity="other", aggregate_on_customers_enabled=True)
    api.send(event("a", "2025-06-01", v=3), event("b", "2025-05-31", v=4))
    assert api.get("/v1/customers/acme/usage") == [
        {"aggregator_id": used, "name": "Tokens", "unit_name": "tokens", "total": 3, "count": 1},
        {"aggregator_id": always, "name": None, "unit_name": None, "total": 0, "count": 0},
    ]


def test_a_time_series_includes_empty_ticks_and_only_the_range(api):
    total = api.aggregator()
    api.send(
        event("a", "2025-01-10", v=1), event("b", "2025-01-20", v=2), event("c", "2025-03-01", "globex", v=4)
    )
    dates = {"start_date": "2025-01-15", "end_date": "2025-03-02"}
    reply = api.across(total, "timeseries", **dates)
    assert ticks(reply) == {"2025-01-01T00:00:00Z": 2, "2025-02-01T00:00:00Z": 0, "2025-03-01T00:00:00Z": 4}
    assert reply["total"] == 6
    by_day = ticks(api.usage(total, path="/timeseries", group_by="day", **dates))
    assert (len(by_day), by_day["2025-01-20T00:00:00Z"], sum(by_day.values())) == (46, 2, 2)


def test_customers_are_listed_largest_first(api):
    total = api.aggregator()
    api.send(event("a", v=1), event("b", customer="globex", v=5), event("c", v=2))
    listed = api.across(total, "group-by-customer")["data"]
    assert [(each["customer_id"], each["total"], each["count"], each["registered"]) for each in listed] == [
        ("globex", 5, 1, False),
        ("acme", 3, 2, False),
    ]


def test_an_aggregators_events_are_filtered_named_and_trimmed(api):
    total = api.aggregator(where=where("v", "gt", 1), exposed_event_keys=["v"], custom_event_name="Call")
    api.send(event("a", v=1), event("b", v=2, private="x"), event("c", "2025-02-01", "globex", v=3))
    everyone = api.across(total, "events")
    assert [(each["name"], each["payload"]) for each in everyone["data"]] == [
        ("Call", {"v": 3}),
        ("Call", {"v": 2}),
    ]
    assert api.usage(total, path="/events")["meta"]["total"] == 1


@pytest.mark.parametrize(
    ("query", "path"),
    [
        ({"start_date": "2200-01-01"}, "end_date"),
        ({"group_by": "hour"}, "group_by"),
        ({"group_by": "x"}, "group_by"),
        ({"timezone": "Paris"}, "timezone"),
        ({"timezone": "America/Lima", "start_date": "0001-01-01"}, "timezone"),
    ],
)
def test_a_bad_range_is_400(local, query, path):
    assert (
        local.api.across(local.api.aggregator(), "timeseries", status=400, **query)["errors"][0]["path"]
        == path
    )


def test_the_widest_and_the_empty_range_work(api):
    total = api.aggregator()
    api.send(event("a", "0001-01-01", v=1), event("b", v=2))
    assert api.total(total, start_date="0001-01-01", end_date="9999-12-31T23:59:59.999999Z") == 3
    assert api.across(total, "timeseries", start_date="2025-01-15", end_date="2025-01-15")["timeseries"] == []


def test_a_read_is_repeated_if_an_event_moves_under_it(local):
    api = local.api
    total = api.aggregator()
    api.send(
        event("edge", "2025-01-01", v=100), event("a", "2025-01-20", v=1), event("b", "2025-02-10", v=10)
    )
    local.automatic = False
    for calls in range(4, 9):
        api.erase("a")
        api.send(event("a", "2025-01-20", v=1))
        local.drain()
        api.send(event("a", "2025-02-11", v=1))
        local.hook.after_calls(calls, lambda: local.drain("rollup"))
        assert api.total(total, start_date="2025-01-02") == 11
        local.hook.before = None


def test_any_range_over_many_customers_equals_a_recount(local):
    dice, origin, api = random.Random(7), parse("2025-01-30"), local.api

    def instant():
        return origin + dice.choice([0, 47 * 3600 * 10**6]) + dice.randrange(2 * 3600 * 10**6)

    sent = [(n, instant(), f"c{dice.randrange(25)}", dice.randrange(100)) for n in range(3000)]
    total = api.aggregator(where=where("v", "gte", 90))
    api.batch([event(n, iso(at), customer, v=v) for n, at, customer, v in sent])
    for _ in range(15):
        start, end = sorted([instant(), instant()])
        dates = {"start_date": iso(start), "end_date": iso(end)}
        inside = sorted(
            (each for each in sent if start <= each[1] < end and each[3] >= 90), key=lambda e: -e[1]
        )
        assert api.across(total, "timeseries", group_by="hour", **dates)["total"] == sum(
            each[3] for each in inside
        )
        assert api.total(total, "c3", **dates) == sum(each[3] for each in inside if each[2] == "c3")
        page = api.across(total, "events", skip=(skip := len(inside) // 2), **dates)
        assert [each["payload"]["id"] for each in page["data"]] == [
            each[0] for each in inside[skip : skip + 50]
        ]


def test_a_rare_match_is_found_in_a_crowded_hour(local):
    rare = local.api.aggregator("count", where=where("id", "in", "7,1400"))
    local.api.batch([event(n, 1735689600000 + n * 2000) for n in range(1500)])
    assert [each["payload"]["id"] for each in local.api.across(rare, "events")["data"]] == [1400, 7]


@pytest.mark.parametrize(
    ("operation", "by_month", "whole"),
    [("max", [8, 3], 8), ("min", [1, 3], 1), ("average", [5, 3], Decimal("4.5")), ("latest", [6, 3], 3)],
)
def test_a_ranges_value_is_that_of_its_events_and_not_of_its_ticks(api, operation, by_month, whole):
    aggregator = api.aggregator(operation)
    api.batch([event("z", v=6), event("b", v=8), event("c", "2025-01-02", v=1), event("zz", v="x")])
    api.send(event("d", "2025-02-01", "globex", v=3))
    reply = api.across(aggregator, "timeseries", start_date="2025-01-01", end_date="2025-03-01")
    assert (list(ticks(reply).values()), reply["total"]) == (by_month, whole)
    subscription = api.subscribe(api.product(aggregator, tiers((None, 10))), api.customer())
    assert api.charges(subscription)["total_amount"] == 10 * by_month[0]


@pytest.mark.parametrize(
    ("zone", "start", "end", "group_by", "lengths"),
    [
        ("Europe/Paris", "2025-03-28T23:00Z", "2025-03-31T22:00Z", "day", [24, 23, 24]),
        ("Europe/Paris", "2024-10-25T22:00Z", "2024-10-28T23:00Z", "day", [24, 25, 24]),
        ("Europe/Paris", "2024-10-26T23:00Z", "2024-10-27T03:00Z", "hour", [1, 1, 1, 1]),
        ("America/Santiago", "2024-09-07T04:00Z", "2024-09-10T03:00Z", "day", [24, 23, 24]),
        ("Asia/Kathmandu", "2025-01-01T18:15Z", "2025-01-03T18:15Z", "day", [24, 24]),
        ("Asia/Kathmandu", "2025-01-01T18:00Z", "2025-01-01T20:00Z", "hour", [0.25, 1, 0.75]),
        ("Australia/Lord_Howe", "2024-10-05T14:30Z", "2024-10-05T17:00Z", "hour", [1, 0.5, 1]),
    ],
)
def test_ticks_follow_the_zones_wall_clock(local, zone, start, end, group_by, lengths):
    """With an event every quarter of an hour for each of 10 customers, a tick's count gives its length."""
    api, quarter = local.api, 15 * 60 * 10**6
    count = api.aggregator("count")
    instants = range(parse(start) - quarter, parse(end) + quarter, quarter)
    api.batch([event(f"{at} {n}", iso(at), f"c{n}") for at in instants for n in range(10)])
    query = {"start_date": start, "end_date": end, "group_by": group_by, "timezone": zone}
    assert list(ticks(api.usage(count, "c0", "/timeseries", **query)).values()) == [
        4 * each for each in lengths
    ]
    assert list(ticks(api.across(count, "timeseries", **query)).values()) == [40 * each for each in lengths]
