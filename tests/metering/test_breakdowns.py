from decimal import Decimal

import pytest

from meterline.base.storage import chunks
from meterline.metering.meters.groups import MAX_GROUPS
from tests.support.client import EVER, event, group, tiers, where


def groups_of(api, aggregator, by, **query):
    found = api.usage(aggregator, path="/breakdown", by=by, **query)["data"]
    return [(*each["key"].values(), each["total"], each["count"]) for each in found]


def test_events_without_the_property_form_a_null_group(api):
    """Lago's case."""
    total = api.aggregator()
    api.batch([event(n, v=n, **({"region": "europe"} if n % 2 else {})) for n in range(1, 6)])
    assert groups_of(api, total, "region") == [("europe", 9, 3), (None, 6, 2)]


@pytest.mark.parametrize(
    ("operation", "sent", "prices", "expected", "amounts"),
    [
        (
            "count",
            [("us", 1), ("us", 1), ("eu", 1)],
            {"us": 1000, "eu": 1000},
            [("us", 2, 2), ("eu", 1, 1)],
            [2000, 1000],
        ),
        (
            "sum",
            [("aws", 100), ("gcp", 200)],
            {"aws": 8, "gcp": 10},
            [("gcp", 200, 1), ("aws", 100, 1)],
            [800, 2000],
        ),
    ],
    ids=["Lago, a line for each region", "Lago, a price for each value"],
)
def test_groups_agree_with_price_groups(local, operation, sent, prices, expected, amounts):
    api = local.api
    priced = [group(k, where("k", "equals", k), tiers((None, amount))) for k, amount in prices.items()]
    subscription = api.sell(*priced, tiers((None, 12)), operation=operation)
    api.batch([event(n, k=k, v=v) for n, (k, v) in enumerate(sent)])
    aggregator, lines = api.get("/v1/aggregators")["data"][0]["id"], api.charges(subscription)["lines"]
    assert groups_of(api, aggregator, "k") == expected
    assert [each["amount_excluding_tax"] for each in lines] == [*amounts, 0]
    only = groups_of(api, aggregator, "k", aggregator_filter_id=lines[0]["price_group"]["id"])
    assert [each[0] for each in only] == list(prices)[:1]


def test_each_event_is_in_one_group_and_none_is_raised_to_zero(local):
    api, total = local.api, local.api.aggregator()
    keys = [485, "485", Decimal("485.0"), True, ["a", 1], "null", None, ""]
    api.batch([event(n, v=-n, **{"k": key, "a,b": n % 2}) for n, key in enumerate(keys)])
    api.send(event("invalid", v="x", k=485))
    assert groups_of(api, total, "k") == [
        ("485", -3, 4), ("true", -3, 1), ('["a",1]', -4, 1), ("null", -5, 1), (None, -6, 1), ("", -7, 1)
    ]  # fmt: skip
    assert groups_of(api, total, '["a,b","x"]', skip=1, take=1) == [("0", None, -12, 4)]
    assert api.across(total, "breakdown", by="k")["data"][0]["invalid_count"] == 1


@pytest.mark.parametrize(
    ("operation", "other", "total"), [("sum", 3, 253), ("unique_count", 2, 22), ("max", 2, 22)]
)
def test_a_time_series_has_the_twenty_largest_groups_and_one_for_the_rest(local, operation, other, total):
    api, aggregator = local.api, local.api.aggregator(operation)
    api.batch([event(n, f"2025-05-0{n % 2 + 1}", f"c{n % 3}", v=n, k=f"k{23 - n:02}") for n in range(1, 23)])
    reply = api.across(
        aggregator, "timeseries", by="k", group_by="day", start_date="2025-05-01", end_date="2025-05-03"
    )
    *largest, rest = reply["series"]
    assert [(each["key"], each["other"]) for each in largest] == [
        ({"k": f"k{n:02}"}, False) for n in range(1, 21)
    ]
    assert (rest["key"], rest["other"], rest["total"], reply["total"]) == (None, True, other, total)
    assert [each["count"] for each in rest["timeseries"]] == (
        [1, 1] if operation == "unique_count" else [2, 1]
    )
    assert "series" not in api.across(aggregator, "timeseries")


@pytest.mark.parametrize(
    ("by", "cause"),
    [
        (None, "is required"),
        ("a,b,c,d", "at most 3"),
        ("a,a", "twice"),
        ("a,", "empty"),
        ('["a",1]', "string"),
    ],
)
def test_bad_properties_are_refused(local, by, cause):
    path = f"/v1/aggregators/{local.api.aggregator()}/usage/breakdown"
    assert cause in local.api.get(path, 400, by=by)["message"]


def test_every_group_up_to_the_limit_comes_in_one_reply_and_one_more_is_refused(local):
    api, count = local.api, local.api.aggregator("count")
    for some in chunks([event(n) for n in range(MAX_GROUPS)], 5000):
        api.batch(some)
    assert len(groups_of(api, count, "id", limit=MAX_GROUPS)) == MAX_GROUPS
    api.send(event("one more"))
    refusal = api.get(f"/v1/customers/acme/usage/{count}/breakdown", 400, by="id", **EVER)
    assert "over 20,000 groups" in refusal["message"]
