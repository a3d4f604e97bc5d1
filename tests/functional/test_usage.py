import random

import pytest

from meterline.values.instants import iso, parse
from tests.support.client import event, where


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
