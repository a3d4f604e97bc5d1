"""The price types and their checks, through the preview route."""

import re
from decimal import Decimal

import pytest
import simplejson

from meterline_cli.local.template import ROOT
from tests.support.client import tiers

TWO = ((10, 100), (None, 10))
BPS = {"type": "bps", "percentage": 1}


def curve(api, prices, *quantities, **bounds):
    reply = api.post("/v1/prices/preview", {"prices": prices, "quantities": quantities, **bounds}, 200)
    return [point["amount"] for point in reply["points"]]


@pytest.mark.parametrize(
    ("prices", "expected"),
    [
        ([{"type": "fee", "amount": 500}], [500, 500, 500, 500, 500]),
        (tiers(*TWO), [-100, 0, 100, 1000, 1010]),
        (tiers(*TWO, unit_count=4), [-25, 0, 25, 250, 253]),
        (tiers(*TWO, on_tier_incomplete="pay_in_full"), [-100, 0, 1000, 1000, 1010]),
        (tiers(*TWO, on_tier_incomplete="do_not_charge"), [-100, 0, 0, 1000, 1010]),
        (tiers(*TWO, flat_amount=7), [-93, 7, 107, 1007, 1024]),
        (tiers(*TWO, type="bulk"), [-100, 0, 100, 1000, 110]),
        (tiers(*TWO, type="bulk", flat_amount=7), [-93, 7, 107, 1007, 117]),
        (tiers(*TWO, type="bulk", on_tier_incomplete="pay_in_full"), [-100, 0, 1000, 1000, 110]),
        (tiers(*TWO, type="packaged", unit_count=4), [-25, 0, 25, 250, 253]),
        (
            tiers(*TWO, type="packaged", unit_count=4, on_bucket_incomplete="pay_in_full"),
            [0, 0, 100, 300, 310],
        ),
        (
            tiers(*TWO, type="packaged", unit_count=4, on_bucket_incomplete="do_not_charge"),
            [0, 0, 0, 200, 200],
        ),
        ([{**BPS, "to": 10, "percentage": 50}, {**BPS, "percentage": 200}], [-1, 0, 1, 5, 7]),
        ([{**BPS, "percentage": 100, "per_unit_fee": 2, "per_unit_cap": 12}], [1, 0, 3, 12, 12]),
    ],
)
def test_below_zero_at_zero_at_one_at_a_bound_and_just_past_it(local, prices, expected):
    assert curve(local.api, prices, -1, 0, 1, 10, 11) == expected


@pytest.mark.parametrize(("type", "expected"), [("volume", 1050), ("bulk", 550)])
@pytest.mark.parametrize("start", [5, 6])
def test_a_quantity_between_two_whole_bounds_belongs_to_the_upper_tier(local, type, expected, start):
    low, high = tiers((5, 200), (None, 100), type=type)
    assert curve(local.api, [{**low, "from": 0}, {**high, "from": start}], 5.5) == [expected]


def test_usage_is_raised_then_priced_then_clamped(local):
    bounds = {"min_committed_count": 5, "min_amount": 600, "max_amount": 1020}
    assert curve(local.api, tiers(*TWO), 0, 7, 99, **bounds) == [600, 700, 1020]
    assert curve(local.api, tiers(*TWO), 0, min_committed_count=5) == [500]


def test_an_amount_is_rounded_once_and_half_up(local):
    thirds = tiers((1, 1), (2, 1), (None, Decimal("2.5")), unit_count=3)
    (point,) = local.api.post("/v1/prices/preview", {"prices": thirds, "quantities": [3]}, 200)["points"]
    assert (point["amount"], point["amount_exact"]) == (2, "1.5")
    assert point["tiers"][1] == {
        "tier": 2,
        "above": 1,
        "up_to": 2,
        "quantity": 1,
        "amount_exact": "0.333333333333",
        "price": {**thirds[1], "from": None, "on_tier_incomplete": "pro_rata", "flat_amount": None},
        "charged_quantity": 1,
        "flat_share": "1",
        "event_fees": None,
        "weight": "1",
    }


@pytest.mark.parametrize(
    ("prices", "path", "cause"),
    [
        (
            [*tiers((5, 1)), {"type": "volume", "from": 7, "amount": 1}],
            "prices.1.from",
            "tier 2 leaves a gap",
        ),
        ([{"type": "volume", "from": 2, "amount": 1}], "prices.0.from", "tier 1 leaves a gap"),
        ([*tiers((5, 1)), {"type": "volume", "from": 4, "amount": 1}], "prices.1.from", "tier 2 overlaps"),
        (tiers((5, 1), (5, 1), (None, 1)), "prices.1.to", "tier 2 overlaps"),
        (tiers((None, 1), (None, 1)), "prices.0.to", "tier 1 is unbounded"),
        (tiers((5, 1)), "prices.0.to", "tier 1 is the last"),
        (tiers((5, 1)) + tiers((None, 1), type="bulk"), "prices.1.type", "cannot be mixed"),
        (tiers((None, 1), unit_count=0), "prices.0.unit_count", "tier 1: must be above zero"),
        ([{**BPS, "per_unit_floor": 9, "per_unit_cap": 5}], "prices.0.per_unit_floor", "above per_unit_cap"),
        ([{**BPS, "to": 5, "per_unit_fee": 1}, BPS], "prices.0", "single tier"),
        (tiers((None, -1)), "prices.0.amount", "negative"),
        (tiers((None, 1), percentage=2), "prices.0.percentage", "no meaning"),
        (tiers((None, 1), unit_cuont=2), "prices.0.unit_cuont", "spelling"),
        ([{"type": "volume"}], "prices.0.amount", "required"),
    ],
)
def test_an_invalid_price_names_the_tier_and_the_cause(local, prices, path, cause):
    (error,) = local.api.post("/v1/prices/preview", {"prices": prices, "quantities": [1]}, 400)["errors"]
    assert error["path"] == path
    assert cause in error["message"]


EXAMPLES = re.findall(
    r"### `(\w+)`\n.*?```json\n(.*?)```.*?\*\*([\d,]+)\*\*", (ROOT / "docs/pricing.md").read_text(), re.DOTALL
)


@pytest.mark.parametrize("type", ["fee", "volume", "bulk", "packaged", "bps"])
def test_the_worked_example_in_the_docs(local, type):
    ((request, amount),) = [(request, amount) for name, request, amount in EXAMPLES if name == type]
    (point,) = local.api.post("/v1/prices/preview", simplejson.loads(request, use_decimal=True), 200)[
        "points"
    ]
    assert f"{point['amount']:,}" == amount
