"""Balances, grants and allowances. The clock stands on 15 June 2025."""

from decimal import Decimal

import pytest

from meterline.base.clock import DAY, HOUR
from meterline.base.storage import Delete, Key, Put, Table
from meterline.metering.series.kept_folds import is_kept_fold
from tests.support.audits import audit
from tests.support.client import event
from tests.support.credits import Prepaid, allowance, messages
from tests.support.measures import usage_items

JANUARY = "2024-01-01"
MONTH = {"effective_at": JANUARY, "expires_at": "2024-01-31"}


@pytest.mark.parametrize(
    ("grants", "usage", "at", "balance", "remaining"),
    [
        pytest.param([], [("2024-01-01T01:00Z", 50)], "2024-01-31", -50, [], id="OpenMeter, no grants"),
        pytest.param(
            [
                (1000, {"effective_at": JANUARY, "expires_at": "2024-01-04"}),
                (1000, {"effective_at": "2024-01-01T02:00Z", "expires_at": "2024-01-04T01:00Z"}),
            ],
            [("2024-01-01T00:01Z", 100), ("2024-01-01T01:01Z", 100)],
            "2024-01-01T01:00Z",
            900,
            [900, 0],
            id="OpenMeter, what is later does not show",
        ),
        pytest.param(
            [(100, {**MONTH, "priority": 2}), (100, {**MONTH, "priority": 1})],
            [("2024-01-01T01:00Z", 120)],
            "2024-01-02",
            80,
            [80, 0],
            id="OpenMeter, priority",
        ),
        pytest.param(
            [
                (50, {"effective_at": JANUARY, "priority": 20}),
                (50, {"effective_at": "2024-01-02", "priority": 10}),
            ],
            [("2024-01-03", 60)],
            "2024-01-04",
            40,
            [40, 0],
            id="Lago, priority beats age",
        ),
        pytest.param(
            [(50, {"effective_at": JANUARY}), (50, MONTH), (50, {"effective_at": "2024-01-02"})],
            [("2024-01-03", 60)],
            "2024-01-04",
            90,
            [40, 0, 50],
            id="the sooner expiry, then the older",
        ),
        pytest.param(
            [(10, MONTH), (30, {"effective_at": "2024-02-05"})],
            [("2024-01-30T23:59:59.999999Z", 1), ("2024-01-31", 7)],
            None,
            23,
            [0, 23],
            id="not at its expiry, and the next grant pays first",
        ),
        pytest.param(
            [(10, MONTH), (10, {"effective_at": JANUARY})],
            [("2024-01-02", 15), ("2024-02-02", -3), ("2024-02-03", 1)],
            None,
            7,
            [0, 7],
            id="negative usage gives back",
        ),
    ],
)
def test_usage_burns_grants_down(api, grants, usage, at, balance, remaining):
    prepaid = Prepaid(api, starts_at=JANUARY)
    for count, fields in grants:
        prepaid.top_up(count, **fields)
    api.batch([event(n, when, v=v) for n, (when, v) in enumerate(usage)])
    found = prepaid.read(at=at)
    assert (found["current_balance"], [each["remaining"] for each in found["grants"]]) == (balance, remaining)


def test_late_replaced_and_deleted_events_correct_the_balance(local):
    api, prepaid = local.api, Prepaid(local.api, 100, weight=Decimal("0.5"), starts_at="2025-05-01")
    prepaid.top_up(10, effective_at="2025-05-10", expires_at="2025-05-20")
    api.batch(
        [event(n, f"2025-05-{n + 1:02}", v=2) for n in range(30)] + [event("before", "2025-04-30", v=99)]
    )
    assert prepaid.balance() == 80
    api.send(event("late", "2025-05-02", v=10))
    assert prepaid.balance() == 75
    api.send(event(12, "2025-05-25", v=2))
    assert prepaid.balance() == 74
    api.erase("late", 0)
    assert (prepaid.balance(), audit(local)) == (80, [])


def test_dates_are_read_in_the_customers_zone(local):
    local.api.customer(timezone="Asia/Tokyo")
    prepaid = Prepaid(local.api, 5, starts_at="2025-06-01")
    assert prepaid.top_up(1, expires_at="2025-07-01")["expires_at"] == "2025-06-30T15:00:00Z"
    local.api.send(event(1, "2025-05-31T15:00Z", v=1), event(2, "2025-05-31T14:59Z", v=1))
    assert [prepaid.read(at=each)["current_balance"] for each in ("2025-06-01", "2025-06-01T00:01")] == [5, 4]


def test_a_new_weight_applies_from_now_on_and_its_aggregators_are_held(local):
    api, prepaid = local.api, Prepaid(local.api, 100, starts_at="2025-06-01")
    api.send(event("before", "2025-06-10", v=10))
    weights = [{"aggregator_id": api.aggregator("count"), "weight": 3}]
    path = f"/v1/products/{prepaid.product}"
    api.put(path, api.put(path, {"credit_aggregators": weights}))
    api.send(event("after", "2025-06-16", v=10), event("late", "2025-06-11", v=1))
    assert prepaid.balance() == 86
    api.put(f"/v1/aggregators/{prepaid.aggregator}", {"operation": "max"}, 409)
    api.put(f"/v1/aggregators/{prepaid.aggregator}", {"type": "licensed"}, 409)
    api.delete(f"/v1/aggregators/{prepaid.aggregator}", status=409)
    api.delete(path, status=409)


def test_a_credit_product_without_balances_can_be_deleted(local):
    api, aggregator = local.api, local.api.aggregator()
    fields = {"name": "Credits", "type": "credit", "credit_aggregators": [{"aggregator_id": aggregator}]}
    api.delete(f"/v1/products/{api.post('/v1/products', fields)['id']}")
    api.delete(f"/v1/aggregators/{aggregator}")
    assert api.get("/v1/event-types")["data"] == ["call"]


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "cause"),
    [
        ("POST", "/topup", {"credit_count": 0}, 400, "above zero"),
        ("POST", "/topup", {"credit_count": 1, "expires_at": "2025-01-01"}, 400, "must be after"),
        ("POST", "/topup", {"credit_count": 1, "amount_excluding_tax": 5}, 400, "not a supported field"),
        ("POST", "/usage", {"usage_retained": -1}, 400, "above zero"),
        ("PUT", "", {"current_balance": 500}, 400, "read-only"),
        ("PUT", "", {"auto_topup": {"credit_count": 5}}, 400, "not supported"),
        ("PATCH", "/transactions/cdt_1", {"expires_at": None}, 404, "no grant"),
        ("GET", "x", None, 404, "no balance"),
    ],
)
def test_bad_requests_name_their_cause(local, method, path, body, status, cause):
    prepaid = Prepaid(local.api, 5)
    assert cause in local.api.call(method, prepaid.path + path, body, status=status)["message"]
    assert prepaid.balance() == 5


@pytest.mark.parametrize(
    "fields", [{"operation": "max"}, {"type": "licensed"}, {"operation": "unique_count"}]
)
def test_only_metered_counts_and_sums_draw(local, fields):
    weights = [{"aggregator_id": local.api.aggregator(**fields)}]
    refusal = local.api.post(
        "/v1/products", {"name": "C", "type": "credit", "credit_aggregators": weights}, 400
    )
    assert "metered count or sum" in refusal["message"]


def test_what_a_read_gave_can_be_sent_back_later_and_null_removes_the_threshold(local):
    prepaid = Prepaid(local.api, 5, low_count_threshold=2)
    read = prepaid.read()
    prepaid.draw(1)
    assert local.api.put(prepaid.path, {**read, "name": "Mine"})["current_balance"] == 4
    changed = local.api.put(prepaid.path, {"low_count_threshold": None})
    assert (changed["name"], changed["low_count_threshold"]) == ("Mine", None)
    local.api.post("/v1/customers/acme/credits", {"product_id": prepaid.product}, 409)


def test_repeats_grant_and_draw_nothing_more_and_a_key_is_for_one_customer(api):
    prepaid, key = Prepaid(api), {"Idempotency-Key": "one"}
    for _ in range(2):
        api.post(f"{prepaid.path}/topup", {"credit_count": 10}, headers=key)
    first, again = prepaid.draw(12, event_id="a"), prepaid.draw(1, event_id="a")
    assert (first, first["balance_after"], prepaid.balance()) == (again, -2, -2)
    api.post(f"{prepaid.path}/topup".replace("acme", "globex"), {"credit_count": 10}, 417, headers=key)


def test_transactions_tell_how_the_balance_came_about(local):
    api, prepaid = local.api, Prepaid(local.api, 100, starts_at="2025-06-01")
    prepaid.top_up(20, effective_at="2025-06-02", expires_at="2025-06-04")
    api.batch(
        [event(1, "2025-06-02T08:00Z", v=2), event(2, "2025-06-02T09:00Z", v=3), event(3, "2025-06-05", v=7)]
    )
    prepaid.draw(4, event_id="by hand")
    voided = prepaid.top_up(9)
    api.call("PATCH", f"{prepaid.path}/transactions/{voided['id']}", {"expires_at": "2025-01-01"}, status=200)
    found = api.get(f"{prepaid.path}/transactions")
    assert [(each["type"], each["credit_count"], each["balance_after"]) for each in found["data"][::-1]] == [
        ("topup", 100, 100),
        ("topup", 20, 120),
        ("usage", 5, 115),
        ("expiration", 15, 100),
        ("usage", 7, 93),
        ("usage", 4, 89),
        ("topup", 9, 98),
        ("expiration", 9, 89),
    ]
    page = api.get(f"{prepaid.path}/transactions", type="usage", take=1)
    assert (page["meta"]["total"], page["data"][0]["event_id"]) == (3, "by hand")
    assert api.get(f"{prepaid.path}/transactions", skip=2, take=3)["data"] == found["data"][2:5]


def test_an_allowance_is_granted_each_period_and_its_fee_is_billed(api):
    prepaid, subscription = allowance(api)
    api.send(event("may", "2025-05-10", v=100), event("june", "2025-06-10", v=40))
    grants = [(each["remaining"], each["expires_at"]) for each in prepaid.read()["grants"]]
    assert grants == [(0, "2025-06-01T00:00:00Z"), (260, "2025-07-01T00:00:00Z")]
    assert [each["total_amount"] for each in api.close(subscription)] == [3000]
    api.call(
        "PATCH",
        f"{prepaid.path}/transactions/{prepaid.read()['grants'][1]['id']}",
        {"expires_at": None},
        status=409,
    )


def test_an_allowance_follows_edits_and_cancellation_and_outlives_its_subscription(local):
    api = local.api
    prepaid, subscription = allowance(api)
    api.send(event("may", "2025-05-10", v=300), event("june", "2025-06-10", v=40))
    (held,) = api.get(f"/v2/subscriptions/{subscription}")["products"]
    api.amend(subscription, {**held, "credit_count": 600})
    assert prepaid.balance() == 560
    api.amend(subscription, {**held, "credit_count": 900}, apply_at="2025-06-11")
    assert prepaid.balance() == 600 + 200 - 40
    api.cancel(subscription, cancel_at="2025-06-16", pro_rata=True)
    assert prepaid.balance() == 300 + 50 - 40
    api.delete(f"/v2/subscriptions/{subscription}")
    assert (prepaid.balance(), prepaid.read(at="2025-06-12")["current_balance"], audit(local)) == (0, 310, [])


def test_credit_count_goes_with_credit_products_alone(local):
    api, prepaid = local.api, Prepaid(local.api)
    fee = {"prices": [{"type": "fee", "amount": 1}]}
    for product in ({"id": prepaid.product}, {"id": api.product(None, type="flat_fee"), "credit_count": 1}):
        refusal = api.post("/v2/subscriptions", {"customer_id": "acme", "products": [product | fee]}, 400)
        assert refusal["errors"][0]["path"] == "products.0.credit_count"


def test_each_crossing_is_announced_once_whatever_causes_it(local):
    api = local.api
    api.listen()
    prepaid = Prepaid(api, low_count_threshold=10, starts_at="2025-06-01")
    prepaid.top_up(20)
    local.automatic = False
    api.send(event(1, "2025-06-15", v=11), event(2, "2025-06-15", v=1))
    for records in [local.take_records()] * 2:
        local.deliver(records)
    assert messages(local) == [[8], []]
    prepaid.spend("all", 8, at="2025-06-15T09:00Z")
    prepaid.top_up(50, expires_at="2025-06-16")
    assert messages(local) == [[8], [0]]
    for _ in range(2):
        local.clock.sleep(DAY)
        local.stack.run_schedules()
    assert messages(local) == [[8, 0], [0, 0]]


def test_the_end_of_an_allowance_is_announced_but_not_its_renewal(local):
    local.api.listen()
    _, subscription = allowance(local.api)
    local.api.cancel(subscription, cancel_at="2025-07-20")
    for day, expected in (("2025-06-16", []), ("2025-07-02", []), ("2025-07-21", [0])):
        local.clock.move_to(day)
        local.stack.run_schedules()
        assert messages(local) == [[], expected]


@pytest.mark.logs("A balance could not be looked at")
def test_a_balance_that_cannot_be_looked_at_stops_no_event_and_is_left_to_the_schedule(local, monkeypatch):
    local.api.listen()
    prepaid = Prepaid(local.api, 5, starts_at="2025-06-01")
    with monkeypatch.context() as broken:
        broken.setattr("meterline.billing.credits.standing.Replay", None)
        local.api.send(event(1, "2025-06-15", v=5))
    assert (local.api.total(prepaid.aggregator), messages(local)) == (5, [[], []])
    local.stack.run_schedules()
    assert messages(local) == [[], [0]]


def test_the_audit_finds_and_mends_what_is_saved_of_a_balance(local):
    api, prepaid = local.api, Prepaid(local.api, 100, starts_at="2025-05-01")
    prepaid.top_up(10, effective_at="2025-05-10", expires_at="2025-05-20")
    prepaid.top_up(1, expires_at="2025-07-01")
    api.batch([event(n, f"2025-05-{n + 1:02}", v=1) for n in range(30)])
    (old,) = filter(is_kept_fold, usage_items(local))
    api.erase(12)
    (new,) = filter(is_kept_fold, usage_items(local))
    local.store.write(Put(Key(Table.USAGE, new["pk"], new["sk"]), {**new, "sums": old["sums"]}))
    for item in (each for page in list(local.store.pages(Table.CONTROL)) for each in page):
        if "credits due" in item["pk"]:
            local.store.write(Delete(Key(Table.CONTROL, item["pk"], item["sk"])))
    assert prepaid.balance() != 81
    assert len(audit(local, repair=True)) == 2
    assert (prepaid.balance(), audit(local)) == (81, [])


def test_grants_and_manual_draws_outlive_the_usage_table_and_nothing_is_spent_meanwhile(local):
    local.api.listen()
    prepaid = Prepaid(local.api, 10)
    prepaid.draw(3)
    prepaid.spend("a", 7)
    local.clock.sleep(HOUR)
    for item in usage_items(local):
        local.store.write(Delete(Key(Table.USAGE, item["pk"], item["sk"])))
    assert "being rebuilt" in prepaid.spend("b", 1, 503)["message"]
    audit(local, repair=True)
    prepaid.spend("b", 1, 402)
    assert messages(local) == [[], [0]]


@pytest.mark.parametrize("bought", [10, 20, 30, 40])
def test_an_allowance_is_drawn_on_before_a_grant_with_the_same_terms(local, bought):
    prepaid, _ = allowance(local.api)
    same = {"effective_at": "2025-06-01", "expires_at": "2025-07-01"}
    grant = local.api.post(f"{prepaid.path}/topup", {"credit_count": bought, **same})["id"]
    local.api.send(event("june", "2025-06-10", v=40))
    left = {each["id"]: each["remaining"] for each in prepaid.read()["grants"]}
    assert (left[grant], prepaid.balance()) == (bought, 260 + bought)
