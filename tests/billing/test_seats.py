"""Licensed records have a past. The figures of other systems are from Lago's and Polar's tests and docs."""

from contextlib import suppress
from decimal import Context, Decimal
from itertools import accumulate

import pytest

from meterline.base.clock import DAY, HOUR
from meterline.base.storage import Delete, Key, Table
from meterline.base.values.instants import iso, parse
from meterline.metering.usage import level as level_read
from tests.support.audits import audit
from tests.support.client import amounts, event, group, tiers, where
from tests.support.inprocess import Crash

ACTIVE = where("gone", "isNull")


def ratio(numerator, denominator):
    return Context(prec=38).divide(numerator, denominator)


def level(api, aggregator, start, end, customer="acme"):
    return api.usage(aggregator, customer, start_date=start, end_date=end)["level"]


def sell_seats(api, *prices, operation="sum", starts_at="2025-01-01", **terms):
    api.customer()
    seats = api.aggregator(operation, type="licensed", where=ACTIVE)
    return seats, api.subscribe(api.product(seats, *prices, type="seat"), starts_at=starts_at, **terms)


def amount(api, subscription, at):
    return api.charges(subscription, at)["amount_excluding_tax"]


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize(
    ("start", "end", "versions", "average", "unit_hours"),
    [
        ("2023-08-01", "2023-09-01", {"2023-03-01T22:22:22Z": 10}, 10, 7440),
        ("2023-03-01", "2023-04-01", {"2023-03-05": 2500}, ratio(67500, 31), 1_620_000),
        ("2022-03-01", "2022-04-01", {"2022-03-16": 20, "2022-03-17": 30}, ratio(470, 31), 11_280),
        ("2025-06-01", "2025-07-01", {"2025-06-01": 1, "2025-06-06": 3}, ratio(8, 3), 1920),
    ],
)
def test_a_level_is_averaged_by_exact_time(api, together, start, end, versions, average, unit_hours):
    seats, sent = api.aggregator(type="licensed"), [event("a", at, v=v) for at, v in versions.items()]
    api.batch(sent) if together else api.send(*sent)
    found = level(api, seats, start, end)
    assert (found["average"], found["unit_hours"]) == (average, unit_hours)
    assert found["closing"] == found["peak"] == api.total(seats) == sent[-1]["record"]["v"]


@pytest.mark.parametrize(
    ("start", "at", "v", "expected"),
    [("2023-03-01", "2023-03-05", 2500, 217_742), ("2024-02-01", "2024-02-23T01:02Z", 1, 24)],
)
def test_a_seat_pays_for_its_part_of_the_period(local, start, at, v, expected):
    _, subscription = sell_seats(
        local.api, tiers((None, 100)), starts_at=start, calculation_method="pro_rata"
    )
    local.api.send(event("a", at, v=v))
    assert amount(local.api, subscription, at) == expected


def test_tiers_apply_to_the_level_at_each_instant_and_event_prices_add_up(local):
    steps = [(5, 1000, 10_000), (15, 500, 5000), (None, 200, 0)]
    prices = [{"type": "volume", "to": to, "amount": unit, "flat_amount": flat} for to, unit, flat in steps]
    api = local.api
    _, subscription = sell_seats(api, prices, starts_at="2023-09-01", calculation_method="pro_rata")
    found, priced = [amount(api, subscription, "2023-09-02")], []
    for day, v in zip((10, 16, 20, 25, 26), accumulate([2, 5, -6, 10, 4]), strict=True):
        sent = event("a", f"2023-09-{day}", v=v)
        simulated = amounts(api.simulate(sent))
        assert simulated == amounts(api.price(sent))
        priced += simulated
        found.append(amount(api, subscription, "2023-09-02"))
    assert found == list(accumulate([10_000, *priced])) == [10_000, 11_400, 18_400, 16_567, 17_967, 18_300]


@pytest.mark.parametrize(
    ("method", "expected"), [(None, 200), ("pro_rata", 333), ("pay_in_full", 700), ("do_not_charge", 100)]
)
def test_each_method_bills_its_own_level(local, method, expected):
    _, subscription = sell_seats(local.api, tiers((None, 100)), calculation_method=method)
    versions = {"2025-03-20": 1, "2025-04-11": 7, "2025-04-21": 2, "2025-05-01": 50}
    local.api.batch([event("a", at, v=v) for at, v in versions.items()])
    assert amount(local.api, subscription, "2025-04-02") == expected


@pytest.mark.parametrize(("operation", "expected"), [("max", 7), ("min", 2), ("latest", 7), ("average", 5)])
def test_any_operation_has_a_past(local, operation, expected):
    _, subscription = sell_seats(local.api, tiers((None, 1)), operation=operation)
    versions = [
        ("a", "01-01", 9),
        ("b", "01-02", 2),
        ("a", "01-03", 7),
        ("a", "02-01", 100),
        ("b", "02-02", 0),
    ]
    local.api.send(*(event(name, f"2025-{day}", v=v) for name, day, v in versions))
    assert amount(local.api, subscription, "2025-01-05") == expected


def test_a_seat_that_ends_in_february_stays_in_january(api):
    _, subscription = sell_seats(api, tiers((None, 1)))
    api.batch([event(name, v=v) for name, v in zip("abc", (115, 200, 115), strict=True)])
    api.send(event("c", "2025-02-01", v=115, gone=True))
    assert [amount(api, subscription, at) for at in ("2025-01-20", "2025-02-20")] == [430, 315]


def test_a_seat_that_is_dated_ahead_is_billed_from_then(local):
    _, subscription = sell_seats(local.api, tiers((None, 1)))
    local.api.send(event("a", "2025-08-24", v=5), event("b", "2025-06-20", v=1))
    assert [amount(local.api, subscription, at) for at in ("2025-06-15", "2025-07-15", "2025-08-15")] == [
        0,
        1,
        6,
    ]


def test_a_change_that_keeps_its_timestamp_holds_from_its_arrival(local):
    seats = local.api.aggregator(type="licensed")
    local.api.send(event("a", "2025-01-01", v=1))
    local.api.batch([event("a", "2025-01-01", v=v) for v in (50, 4)])
    found = level(local.api, seats, "2025-06-01", "2025-07-01")
    assert (found["opening"], found["peak"], found["closing"]) == (1, 4, 4)
    local.api.send(event("a", "2025-03-01", v=9))
    assert [level(local.api, seats, "2025-02-01", "2025-07-01")[name] for name in ("opening", "peak")] == [
        1,
        9,
    ]
    assert level(local.api, seats, "2025-03-01", "2025-07-01")["average"] == 9


def test_a_record_is_with_one_customer_at_a_time(local):
    api = local.api
    seats = api.aggregator("count", type="licensed")
    api.send(event("a", "2025-01-01"), event("a", "2025-01-01", "globex"))
    assert [
        level(api, seats, "2025-05-01", "2025-06-01", each)["average"] for each in ("acme", "globex")
    ] == [1, 0]
    api.send(event("a", "2025-05-01", "initech"))
    assert [
        level(api, seats, "2025-05-01", "2025-06-01", each)["peak"] for each in ("acme", "globex", "initech")
    ] == [0, 0, 1]


def test_changes_at_one_instant_make_no_peak(local):
    seats = local.api.aggregator("count", type="licensed", where=ACTIVE)
    local.api.send(event("a", "2025-01-01"), event("b", "2025-01-10"), event("a", "2025-01-10", gone=True))
    assert level(local.api, seats, "2025-01-01", "2025-02-01")["peak"] == 1


def test_a_delete_takes_a_record_out_of_the_past_for_good(local):
    api = local.api
    seats, local.automatic = api.aggregator(type="licensed"), False
    api.send(
        event("a", "2025-01-01", "globex", v=1, secret="hunter2"),
        event("a", "2025-02-01", v=2, secret="hunter2"),
    )
    api.batch([event("a", f"2025-0{month}-01", v=3, secret="hunter2") for month in (3, 4)])
    api.erase("a")
    api.send(event("a", "2025-05-01", v=8))
    records = local.take_records()
    for again in (records[:3], records[3:], records[1:3], records):
        local.deliver(again)
    assert "hunter2" not in str([list(local.store.pages(table)) for table in Table])
    assert level(api, seats, "2025-01-01", "2025-05-01")["peak"] == 0
    assert audit(local) == []


def test_the_past_outlives_the_usage_table_and_a_lost_record(local):
    api = local.api
    seats = api.aggregator(type="licensed")
    api.batch([event("a", f"2025-0{month}-01", v=month) for month in (1, 2, 3)])
    local.automatic = False
    api.send(event("a", "2025-04-01", v=4))
    local.take_records()
    audit(local, repair=True)
    for item in [item for page in local.store.pages(Table.USAGE) for item in page]:
        local.store.write(Delete(Key(Table.USAGE, item["pk"], item["sk"])))
    audit(local, repair=True)
    closing = [level(api, seats, "2025-01-01", f"2025-0{month}-15")["closing"] for month in (1, 2, 3, 4)]
    assert closing == [1, 2, 3, 4]


def test_a_full_batch_of_one_records_versions_is_kept_and_can_be_sent_again(local):
    seats, start = local.api.aggregator(type="licensed"), parse("2024-01-01")
    batch = [event("a", iso(start + number * HOUR), v=number % 7) for number in range(5000)]
    for _ in range(2):
        local.api.batch(batch)
        found = level(local.api, seats, iso(start), iso(start + 5000 * HOUR))
        assert found["unit_hours"] == sum(number % 7 for number in range(5000))


def test_a_read_in_the_middle_of_a_change_sees_it_whole_or_not_at_all(local):
    api = local.api
    seats = api.aggregator(type="licensed")
    api.send(event("a", "2024-01-01", v=1), event("b", "2024-01-01", v=10))
    local.automatic = False
    for calls in range(16):
        api.send(event("a", iso(parse("2025-03-01") + calls * DAY), v=1))
        api.send(event("b", "2024-01-01", v=11 + calls))
        local.hook.after_calls(calls, lambda: local.drain("rollup"))
        found = level(api, seats, "2025-01-01", "2025-06-01")
        assert found["average"] == found["peak"] == 11
        local.hook.before = None
        local.drain()


def test_a_commitment_and_price_groups_hold_at_each_instant(local):
    admins = group("Admins", where("role", "equals", "admin"), tiers((None, 300)))
    terms = {"calculation_method": "pro_rata", "min_committed_count": 2}
    _, subscription = sell_seats(local.api, admins, tiers((None, 30)), operation="count", **terms)
    local.api.batch([event(n, "2025-04-16", role="admin") for n in range(3)])
    assert [line["amount_exact"] for line in local.api.charges(subscription, "2025-04-02")["lines"]] == [
        "450",
        "30",
    ]


def test_a_level_past_the_limit_is_refused_and_the_total_is_not(local, monkeypatch):
    monkeypatch.setattr(level_read, "MAX_VERSIONS", 3)
    seats = local.api.aggregator(type="licensed")
    local.api.batch([event(n, v=Decimal("0.5")) for n in range(4)])
    usage = local.api.usage(seats)
    assert (usage["total"], "level" in usage, "over 3" in usage["level_refused"]) == (2, False, True)
    assert level(local.api, seats, "2025-02-01", "2025-03-01")["average"] == 2


def test_a_record_deleted_before_seats_were_measured_is_not_brought_back_by_a_repeated_stream(local):
    api, local.automatic = local.api, False
    api.send(event("seat", "2025-01-01", v=3), event("seat", "2025-03-01", "globex", v=3))
    api.erase("seat")
    records = local.take_records()
    local.deliver(records)
    seats = api.aggregator(type="licensed")
    local.drain()
    local.deliver(records[:2])
    assert set(level(api, seats, "2025-02-01", "2025-03-01").values()) == {0}
    assert audit(local) == []


@pytest.mark.parametrize("calls", range(10))
def test_a_deleted_record_stays_gone_if_that_repeat_is_cut_short(local, calls):
    api, local.automatic = local.api, False
    api.send(event("seat", "2025-01-01", v=3), event("seat", "2025-03-01", "globex", v=3))
    api.erase("seat")
    records = local.take_records()
    local.deliver(records)
    api.aggregator(type="licensed")
    local.drain()
    local.hook.crash_after(calls)
    with suppress(Crash):
        local.deliver(records[1:2])
    local.hook.before = None
    assert audit(local) == []


def test_a_seat_that_leaves_and_comes_back_dated_before_the_range_is_counted_once(api):
    seats = api.aggregator("count", entity="seat", type="licensed")
    for at, customer in (("2025-01-30", "acme"), ("2025-01-30", "globex"), ("2025-04-11", "acme")):
        api.send(event("ann", at, customer, "seat"))
    level = api.usage(seats, start_date="2025-05-01", end_date="2025-06-01")["level"]
    assert (level["opening"], level["peak"]) == (1, 1)
