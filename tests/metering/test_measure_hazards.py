"""Distinct values together with commits under way, the limits, and lost rows."""

import pytest

from meterline.base.clock import HOUR, SECOND
from meterline.base.storage import Delete, Key, Table
from meterline.metering.meters import groups
from meterline.metering.series import totals, wide
from tests.support.audits import audit
from tests.support.client import EVER, event, group, tiers, where
from tests.support.measures import MAY, slow_rows, spread, usage_items, users


def test_an_adjustment_takes_no_event_of_the_next_period_that_lands_meanwhile(local, monkeypatch):
    api = local.api
    api.customer()
    aggregator = api.aggregator()
    subscription = api.subscribe(api.product(aggregator, tiers((None, 1))), starts_at="2025-05-10")
    api.send(event("own", "2025-06-05", v=1))
    assert [each["total_amount"] for each in api.close(subscription)] == [1]
    api.put(f"/v1/aggregators/{aggregator}", {"property": "w"})
    api.send(event("late", "2025-05-20", v=2))
    local.automatic = False
    api.batch([event(f"next {n}", "2025-06-12", v=100) for n in range(40)])
    records, fold = local.take_records(), totals.WideFold

    def after_a_commit(*given):
        if records:
            local.deliver([records.pop() for _ in list(records)])
        return fold(*given)

    monkeypatch.setattr(totals, "WideFold", after_a_commit)
    assert [each["total_amount"] for each in api.close(subscription)] == [2]


@pytest.mark.parametrize("route", ["customers/acme/usage/{}", "aggregators/{}/usage"], ids=["one", "all"])
def test_a_first_read_of_small_ticks_is_finished_by_the_next(local, monkeypatch, route):
    """With 240 events to a tick, 10,000 ticks or 50 customers' year of days are millions of rows."""
    monkeypatch.setattr(wide, "CROWDED", 32)
    api, aggregator = local.api, users(local.api)
    api.batch(spread(900, 100))
    local.clock.sleep(10 * SECOND)
    slow_rows(monkeypatch, local, SECOND // 25)
    path = f"/v1/{route.format(aggregator)}/timeseries"
    assert 200 in [api.raw("GET", path, group_by="day", **MAY).status_code for _ in range(10)]


def test_a_past_month_can_be_read_while_events_of_this_one_are_moved(local, monkeypatch):
    """One event moves each second, and opening a saved fold takes longer, as one of a million values does."""
    api, aggregator, from_text = local.api, users(local.api), groups.Groups.from_text
    api.batch([*spread(300, 100), event("moving", "2025-06-01", v="x")])
    assert api.total(aggregator, **MAY) == 100
    local.automatic = False
    for n in range(1, 60):
        api.send(event("moving", f"2025-06-01T00:{n:02}Z", v="x"))
    moves = local.take_records()

    def slowly(*given):
        local.clock.sleep(SECOND)
        local.deliver([moves.pop(0)])
        return from_text(*given)

    monkeypatch.setattr(groups.Groups, "from_text", slowly)
    assert api.total(aggregator, **MAY) == 100


def test_two_unique_counts_that_are_each_within_the_limit_reach_a_statement(local, monkeypatch):
    monkeypatch.setattr(groups, "MAX_VALUES", 10)
    api = local.api
    aggregators = [users(api, property=name) for name in ("user", "device")]
    products = [{"id": api.product(each, tiers((None, 1)))} for each in aggregators]
    fields = {"customer_id": api.customer(), "starts_at": "2025-05-01", "products": products}
    subscription = api.post("/v2/subscriptions", fields)["id"]
    api.batch([event(n, "2025-05-09", user=n, device=n) for n in range(6)])
    assert [api.total(each) for each in aggregators] == [6, 6]
    assert [each["total_amount"] for each in api.close(subscription)] == [12]


def test_a_backtest_of_price_groups_takes_as_many_values_as_their_charges(local, monkeypatch):
    monkeypatch.setattr(groups, "MAX_VALUES", 10)
    api = local.api
    prices = [group(k, where("k", "equals", k), tiers((None, 1))) for k in "ab"]
    subscription = api.sell(*prices, operation="unique_count", starts_at="2025-05-01")
    api.batch([event(n, "2025-05-09", v=n, k="ab"[n % 2]) for n in range(6)])
    product = api.charges(subscription, "2025-05-09")["lines"][0]["product_id"]
    request = {"product_id": product, "prices": tiers((None, 7)), **MAY}
    assert api.post("/v1/prices/backtest", request, 200)["total"]["candidate_amount"] == 42


def test_a_crossing_is_announced_after_a_name_has_come_and_gone(local):
    api = local.api
    api.listen()
    customer = api.customer()
    local.clock.move_to("2025-05-31T23:00Z")
    users(api, thresholds=[{"threshold_value": 5}])
    local.clock.move_to("2025-06-01T00:10Z")
    api.send(*(event(n, "2025-05-31", v="same") for n in range(5)))
    api.put(f"/v1/customers/{customer}", {"previous_external_ids": ["other"]})
    api.send(*(event(n, "2025-05-31", v=n) for n in range(3)))
    api.put(f"/v1/customers/{customer}", {"previous_external_ids": []})
    api.send(event("fifth", "2025-05-31", v="fifth"))
    assert [each["total"] for each in local.sender.data()] == [5]


def test_a_threshold_message_past_the_limit_gives_no_false_total(local, monkeypatch):
    monkeypatch.setattr(groups, "MAX_VALUES", 10)
    api = local.api
    api.listen()
    api.batch([event(n, "2025-06-09", v=n) for n in range(15)])
    users(api, thresholds=[{"threshold_value": 5}])
    assert [each["total"] for each in local.sender.data()] == [None]


def test_a_product_of_four_quotients_is_counted(local):
    api = local.api
    aggregator = api.aggregator(property=None, expression="round((a/60) * (b/60) * (c/60) * (d/60), 2)")
    api.send(event(1, a=100, b=100, c=100, d=100))
    usage = api.usage(aggregator)
    assert (str(usage["total"]), usage["invalid_count"]) == ("7.72", 0)


def test_a_unique_count_of_coalesced_names_counts_them(local):
    api = local.api
    aggregator = users(api, property=None, expression="coalesce(user, visitor)")
    api.send(event(1, user="ann"), event(2, visitor="v-17"), event(3, user="007"), event(4, user="7"))
    assert api.total(aggregator) == 4


def test_by_given_twice_is_honoured(local):
    api, aggregator = local.api, local.api.aggregator()
    api.send(event(1, v=1, a="x", b="z"), event(2, v=1, a="y", b="z"))
    reply = api.raw("GET", f"/v1/customers/acme/usage/{aggregator}/breakdown", by=["a", "b"], **EVER)
    assert len(reply.json()["data"]) == 2


def test_a_move_crosses_the_thresholds_of_as_many_unique_counts_as_may_have_them(local):
    api = local.api
    api.listen()
    for name in "ab":
        api.customer(name, previous_external_ids=[f"{name}{n}" for n in range(5)])
    thresholds = [{"threshold_value": 1, "comparison_operator": each} for each in ("gte", "lt")]
    for _ in range(20):
        users(api, thresholds=thresholds)
    api.send(event(1, "2025-03-01", "a", v=1), event(1, "2025-04-01", "b", v=1))
    assert len(local.sender.data()) == 60


def test_no_statement_is_made_from_fewer_rows_than_the_buckets_count(local):
    api = local.api
    subscription = api.sell(tiers((None, 1)), operation="unique_count", starts_at="2025-05-01")
    api.batch(spread(200, 200))
    local.clock.sleep(HOUR)
    page = next(each for each in usage_items(local) if each["sk"].startswith("r#"))
    local.store.write(Delete(Key(Table.USAGE, page["pk"], page["sk"])))
    api.post(f"/v1/subscriptions/{subscription}/close", {}, 503)
    audit(local, repair=True)
    assert [each["total_amount"] for each in api.close(subscription)] == [200]


@pytest.mark.logs("A statement cannot be adjusted")
def test_a_closed_period_that_outgrows_the_limit_holds_up_no_later_one(local, monkeypatch):
    monkeypatch.setattr(groups, "MAX_VALUES", 10)
    api = local.api
    subscription = api.sell(tiers((None, 1)), operation="unique_count", starts_at="2025-04-01")
    api.batch([event(n, "2025-04-09", v=n) for n in range(10)])
    api.close(subscription, until="2025-05-02")
    api.send(event("late", "2025-04-09", v="late"), event("may", "2025-05-09", v="may"))
    assert api.close(subscription)[0]["lines"][0]["amount_excluding_tax"] == 1
