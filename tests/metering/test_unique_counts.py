import zlib
from contextlib import suppress
from decimal import Decimal

import pytest

from meterline.base.clock import SECOND
from meterline.base.storage import EXPIRES, Delete, Key, Table, chunks
from meterline.metering.meters import groups
from meterline.metering.series import Series, kept_folds
from meterline.metering.series.tallies import Bucket
from tests.support.audits import audit
from tests.support.client import EVER, amounts, event, group, tiers, where
from tests.support.layouts import shrink_folds
from tests.support.measures import MAY, slow_rows, spread, usage_items, users
from tests.support.work import WorkingStack


@pytest.mark.parametrize(
    ("values", "total"),
    [
        pytest.param([("05-15", "a"), ("05-15", "b"), ("05-15", "a"), ("05-15", "c")], 3, id="Flexprice"),
        pytest.param([("05-15", 10), ("05-15", 20), ("05-15", 30), ("05-15", 30)], 3, id="Polar, numbers"),
        pytest.param([("05-16", "a"), ("05-17", "a")], 1, id="Lago, two days"),
        pytest.param([("04-09", "a"), ("05-19", "b")], 1, id="Lago, an earlier period"),
    ],
)
def test_published_cases_give_their_totals(api, values, total):
    aggregator = users(api)
    api.batch([event(n, f"2025-{day}", v=value) for n, (day, value) in enumerate(values)])
    assert api.total(aggregator, **MAY) == total


def test_values_compare_as_record_ids_do(local):
    api, long = local.api, "x" * 5000
    aggregator = users(api)
    values = [
        485,
        "485",
        Decimal("485.0"),
        "485.0",
        ["a", "a", 485, None],
        [],
        "",
        True,
        long,
        long,
        long + "y",
        None,
    ]
    api.batch([*(event(n, v=each) for n, each in enumerate(values)), event("missing")])
    usage = api.usage(aggregator)
    assert (usage["total"], usage["count"], usage["invalid_count"]) == (7, 13, 2)
    assert api.usage(aggregator, path="/events")["meta"]["total"] == 13


def test_a_value_counts_once_over_names_customers_and_a_zones_day(local):
    api, aggregator = local.api, users(local.api)
    acme = api.customer(previous_external_ids=["old"])
    api.send(
        event(1, "2025-05-01T19:00Z", "acme", v="a"),
        event(2, "2025-05-02T01:00Z", "old", v="a"),
        event(3, "2025-05-02T19:00Z", acme, v="b"),
        event(4, "2025-05-02T19:00Z", "globex", v=["b", "c"]),
    )
    days = {"start_date": "2025-05-01T18:15Z", "end_date": "2025-05-03T18:15Z", "timezone": "Asia/Kathmandu"}
    series = api.across(aggregator, "timeseries", group_by="day", **days)
    assert ([each["count"] for each in series["timeseries"]], series["total"]) == ([1, 2], 3)
    totals = {
        each["customer_id"]: each["total"] for each in api.across(aggregator, "group-by-customer")["data"]
    }
    assert (api.total(aggregator), totals) == (2, {acme: 2, "globex": 2})


def test_a_value_in_two_price_groups_is_billed_in_each(local):
    """Lago's case."""
    api = local.api
    prices = [group(k, where("k", "equals", k), tiers((None, 100))) for k in ("08", "06")]
    subscription = api.sell(*prices, operation="unique_count")
    api.send(event(1, v="001", k="08"), event(2, v="001", k="06"), event(3, v="002", k="06"))
    assert [each["amount_excluding_tax"] for each in api.charges(subscription)["lines"]] == [100, 200]
    (aggregator,) = (each["id"] for each in api.get("/v1/aggregators")["data"])
    by_k = api.usage(aggregator, path="/breakdown", by="k")["data"]
    assert [(each["key"]["k"], each["total"]) for each in by_k] == [("06", 2), ("08", 1)]
    assert api.total(aggregator) == 2


def test_only_a_new_value_has_a_price_and_statements_and_backtests_agree(local):
    api = local.api
    subscription = api.sell(tiers((None, 100)), operation="unique_count", starts_at="2025-05-01")
    api.batch(spread(600, 50))
    sent = [("a", "user 3"), ("b", "new"), ("c", "new"), ("b", "newer"), ("c", "user 4")]
    assert amounts(api.simulate(event("b", "2025-05-09", v="new"))) == [100]
    assert [amounts(api.price(event(id, "2025-05-09", v=v))) for id, v in sent] == [
        [0],
        [100],
        [0],
        [100],
        [-100],
    ]
    (statement,) = api.close(subscription)
    request = {"product_id": statement["lines"][0]["product_id"], "prices": tiers((None, 7)), **MAY}
    total = api.post("/v1/prices/backtest", request, 200)["total"]
    assert (statement["total_amount"], total["current_amount"], total["candidate_amount"]) == (
        5100,
        5100,
        357,
    )
    api.erase("b")
    assert ([each["total_amount"] for each in api.close(subscription)], audit(local)) == ([-100], [])


def test_a_deleted_value_can_be_read_from_nothing_that_is_stored(local, monkeypatch):
    shrink_folds(monkeypatch)
    api, aggregator = local.api, users(local.api)
    api.batch([*spread(300, 50), *spread(9, 9, "globex"), event("gone", "2025-05-09T10:00Z", v="private")])

    def readable():
        """With every key that can be made of a series' buckets."""
        items, texts = usage_items(local), []
        buckets = [Bucket.of(Series.of(each), each) for each in items if each["sk"][:2] in ("M#", "d#", "h#")]
        for item in (each for each in items if kept_folds.is_kept_fold(each)):
            assert (EXPIRES in item, b"private" in item["data"]) == (True, False)
            with suppress(zlib.error):
                texts.append(zlib.decompress(item["data"]).decode())
            for start, first in enumerate(buckets):
                slot = kept_folds.Slot(first.series, "", "")
                texts += (slot.opened(local.store, buckets[start:], item) or ())[1:]
        return "private" in "".join(texts)

    api.usage(aggregator, path="/breakdown", by="v")
    assert (api.total(aggregator), api.across(aggregator, "timeseries")["total"], readable()) == (
        51,
        51,
        True,
    )
    api.erase("gone")
    assert not readable()
    assert (api.total(aggregator), audit(local)) == (50, [])


def test_a_saved_fold_that_has_lost_a_part_is_made_again(stack, monkeypatch):
    monkeypatch.setattr(kept_folds, "PART_BYTES", 200)
    api, aggregator = stack.api, users(stack.api)
    api.batch([event(n, "2025-05-09", v=n) for n in range(260)])
    assert [api.total(aggregator) for _ in range(2)] == [260, 260]
    (part,) = (each for each in usage_items(stack) if each["pk"].endswith(" 1"))
    stack.store.write(Delete(Key(Table.USAGE, part["pk"], part["sk"])))
    assert api.total(aggregator) == 260


@pytest.mark.parametrize(
    "events",
    [
        spread(6000, 1000),
        [event(n, "2025-05-09", v=n % 1000, note=str(n**9)) for n in range(6000)],
        [each for n in range(150) for each in spread(40, 1000, f"c{n}")],
    ],
    ids=["spread", "one date", "many customers"],
)
def test_a_first_read_that_runs_out_of_time_is_finished_by_the_next(local, monkeypatch, events):
    api, aggregator = local.api, users(local.api)
    for some in chunks(events, 3000):
        api.batch(some)
    local.clock.sleep(10 * SECOND)
    slow_rows(monkeypatch, local, SECOND // 200)
    replies = []
    while len(replies) < 8 and not (replies and replies[-1].is_success):
        replies.append(api.raw("GET", f"/v1/aggregators/{aggregator}/usage/timeseries", **MAY))
    assert (replies[0].status_code, replies[-1].status_code) == (503, 200)
    assert replies[-1].json()["total"] == len({each["record"]["v"] for each in events})


def test_the_rollup_counts_on_while_values_are_first_read_for_a_price_and_a_threshold(local, monkeypatch):
    api = local.api
    api.listen()
    api.customer()
    local.clock.move_to("2025-05-31")
    aggregator = users(api, thresholds=[{"threshold_value": 1001}])
    api.subscribe(api.product(aggregator, tiers((None, 5))), starts_at="2025-05-01")
    api.batch(spread(5000, 1000))
    for item in filter(kept_folds.is_kept_fold, usage_items(local)):
        local.store.write(Delete(Key(Table.USAGE, item["pk"], item["sk"])))
    slow_rows(monkeypatch, local, SECOND // 200)
    api.post("/v1/events", event("new", "2025-05-31", v="new"), with_price_calculation="true")
    assert amounts(*api.get("/v1/events/prices", record_id="new")) == [5]
    assert [each["total"] for each in local.sender.data()] == [1001]


def test_a_second_read_folds_only_what_is_new():
    stack = WorkingStack()
    api, aggregator = stack.api, users(stack.api)
    for some in (events := spread(9000, 3000))[:4500], events[4500:]:
        api.batch(some)
    first = stack.work_of(lambda: api.total(aggregator))
    api.batch([event(f"new {n}", "2025-05-31", v=n) for n in range(100)])
    totals = []
    second = stack.work_of(lambda: totals.append(api.total(aggregator)))
    assert (totals, second["calls"] < first["calls"] / 4) == ([3100], True)


def test_far_from_a_threshold_no_values_are_read_and_the_crossing_is_exact():
    stack = WorkingStack()
    api = stack.api
    api.listen()
    api.batch(spread(3000, 1000))
    stack.clock.move_to("2025-05-31")
    users(api, thresholds=[{"threshold_value": 1100}])
    read = []
    stack.hook.before = lambda call, given: read.extend(
        key for key in (given[0] if call == "get_many" else ()) if key.sk == "fold"
    )
    api.batch([event(f"new {n}", "2025-05-31", v=n) for n in range(50)])
    api.batch([event(f"acme {n}", "2025-05-31", v=f"other {n}") for n in range(20)])
    assert (read, stack.sender.data()) == ([], [])
    api.batch([event(f"more {n}", "2025-05-31", v=f"more {n}") for n in range(50)])
    assert [each["total"] for each in stack.sender.data()] == [1100]


def test_past_the_limit_a_read_is_refused_and_events_still_count(local, monkeypatch):
    api = local.api
    api.customer()
    aggregator, count = users(api, thresholds=[{"threshold_value": 5}]), api.aggregator("count")
    api.subscribe(api.product(aggregator, tiers((None, 1))))
    monkeypatch.setattr(groups, "MAX_VALUES", 10)
    api.batch([event(n, v=n) for n in range(11)])
    refusal = api.get(f"/v1/customers/acme/usage/{aggregator}", 400, **EVER)
    assert "over 10 distinct values" in refusal["message"]
    assert "distinct values" in api.price(event("priced", v="x"))["reason"]
    assert api.total(count) == 12
    fields = {"thresholds": [{"threshold_value": 2_000_000}]}
    assert "must be below" in api.put(f"/v1/aggregators/{aggregator}", fields, 400)["message"]
