"""The preview of closing, one-offs, waived adjustments, and the safeguard."""

import csv
import io
from functools import partial

import pytest

from meterline.base.auth import Scope
from meterline.base.clock import DAY
from meterline.base.storage import Table, commit
from meterline.billing.rating.contracts import Contract
from meterline.billing.statements import adjustments, closing
from meterline.billing.subscriptions import one_offs
from meterline.billing.subscriptions.schema import OneOffFields
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS
from tests.support.audits import audit
from tests.support.client import event, tiers
from tests.support.money.laws import fee
from tests.support.naive import accountant

UNIT = tiers((None, 100))
MAY = "2025-05-01"


@pytest.fixture
def subscription(api):
    """May has 10 units, and is closed at 1,000 and 200 of tax."""
    api.customer(tax_rate_custom=20)
    made = api.subscribe(api.product(api.aggregator(), UNIT, unit_name="calls"), starts_at=MAY)
    api.send(event("a", MAY, v=10))
    assert totals(api.close(made)) == [1200]
    return made


def totals(statements):
    for each in statements:
        accountant.check_statement(each)
    return [each["total_amount"] for each in statements]


def adjust(api, subscription, amount, description="Setup", status=201, **options):
    fields = {"amount_excluding_tax": amount, "description": description}
    return api.post(f"/v1/subscriptions/{subscription}/adjustments", fields, status, **options)


def waiting(api, subscription):
    return api.get(f"/v1/subscriptions/{subscription}/adjustments")["data"]


def test_a_preview_shows_what_closing_then_makes_and_stores_nothing(stack, api, subscription):
    api.send(event("late", MAY, v=1), event("june", "2025-06-02", v=2))
    adjust(api, subscription, 50)
    stack.clock.move_to("2025-08-02")
    reader, path = stack.client(scopes=[Scope.READ]), f"/v1/subscriptions/{subscription}/upcoming-statements"
    before = list(stack.store.pages(Table.CONTROL))
    shown = reader.get(path)
    assert (totals(shown["statements"]), shown["has_more"]) == ([420, 0], False)
    assert [
        (each["id"], each["number"], each["lines"][0]["statement_id"]) for each in shown["statements"]
    ] == [
        (None, 2, None),
        (None, 3, None),
    ]
    assert totals(reader.get(path, until="2025-07-15", waive_adjustments=True)["statements"]) == [300]
    assert list(stack.store.pages(Table.CONTROL)) == before
    assert totals(api.close(subscription)) == [420, 0]
    assert reader.get(path) == {"statements": [], "has_more": False}
    assert "waive" in reader.get(path, 400, waive=True)["message"]


def test_a_one_off_is_carried_once_and_can_be_deleted_until_then(stack, api, subscription):
    key = {"Idempotency-Key": "once"}
    charge, again, mistake = (
        *(adjust(api, subscription, 5000, headers=key) for _ in range(2)),
        adjust(api, subscription, 7),
    )
    path = f"/v1/subscriptions/{subscription}/adjustments/"
    api.delete(path + mistake["id"])
    note = adjust(api, subscription, -333, "Outage")
    api.amend(subscription, name="An edit keeps them")
    assert (waiting(api, subscription), again) == ([charge, note], charge)
    stack.clock.move_to("2025-07-05")
    stack.run_schedules()
    statement = api.statements()[-1]
    assert totals([statement]) == [6000 - 400]
    assert [
        (each["type"], each["id"], each["description"], each["tax_rate"]) for each in statement["adjustments"]
    ] == [
        ("one_off", charge["id"], "Setup", 20),
        ("one_off", note["id"], "Outage", 20),
    ]
    assert "opposite amount" in api.delete(path + charge["id"], status=404)["message"]
    assert (waiting(api, subscription), api.close(subscription), audit(stack)) == ([], [], [])


def test_the_schedule_makes_a_statement_for_a_credit_note_after_a_cancellation(stack, api, subscription):
    api.amend(subscription, adjust_closed_periods=False)
    api.cancel(subscription, cancel_at="2025-06-01")
    stack.clock.sleep(9 * DAY)
    stack.run_schedules()
    adjust(api, subscription, -500)
    stack.clock.sleep(4 * DAY)
    stack.run_schedules()
    assert totals(api.statements()) == [1200, -600]


def test_a_one_off_that_comes_while_a_statement_is_made_is_not_lost(stack, api, subscription):
    stack.clock.move_to("2025-07-02")
    fields = OneOffFields(amount_excluding_tax=50, description="Setup")
    stack.hook.after_calls(
        12,
        lambda: commit(stack.store, partial(one_offs.adding, stack.store, "default", subscription, fields)),
    )
    assert sum(totals(api.close(subscription) + api.close(subscription))) == 60


@pytest.mark.parametrize(
    ("amount", "description", "field"),
    [
        (0, "x", "amount"),
        (1.5, "x", "amount"),
        (True, "x", "amount"),
        (10**16, "x", "amount"),
        (1, " ", "description"),
    ],
)
def test_a_bad_one_off_is_refused(local, amount, description, field):
    subscription = local.api.sell(UNIT)
    assert adjust(local.api, subscription, amount, description, 400)["message"].startswith(field)


def test_at_most_100_one_offs_wait(local):
    subscription = local.api.sell(UNIT, starts_at="2025-07-01")
    for _ in range(100):
        adjust(local.api, subscription, 1, "é" * 128)
    assert "100" in adjust(local.api, subscription, 1, status=400)["message"]
    assert totals(local.api.close(subscription)) == [100]


def test_erased_events_are_not_refunded_if_their_adjustment_is_waived(stack, api, subscription):
    api.erase("a")
    (statement,) = api.close(subscription, waive_adjustments=True)
    assert [(each["amount_excluding_tax"], each["waived"]) for each in statement["adjustments"]] == [
        (-1000, True)
    ]
    assert (totals([statement]), api.close(subscription), audit(stack)) == ([0], [], [])
    api.send(event("late", MAY, v=1))
    assert totals(api.close(subscription)) == [120]


@pytest.mark.parametrize(("erased", "expected"), [(["late"], 0), (["late", "a"], -1200), (["a"], -600)])
def test_what_was_waived_is_never_credited(api, subscription, erased, expected):
    api.send(event("late", MAY, v=5))
    assert totals(api.close(subscription, waive_adjustments=True)) == [0]
    api.erase(*erased)
    assert sum(totals(api.close(subscription))) == expected
    assert api.close(subscription) == []
    api.send(event("later", MAY, v=3))
    assert totals(api.close(subscription)) == [360]


def test_a_waived_charge_is_not_paid_back_after_a_waived_refund(api, subscription):
    api.erase("a")
    api.close(subscription, waive_adjustments=True)
    api.send(event("late", MAY, v=5))
    api.close(subscription, waive_adjustments=True)
    api.erase("late")
    assert totals(api.close(subscription)) == [0]


def test_the_csv_adds_up_with_one_offs_and_waived_adjustments(api, subscription):
    api.erase("a")
    adjust(api, subscription, -50, "=Outage")
    api.close(subscription, waive_adjustments=True)
    rows = list(csv.DictReader(io.StringIO(api.raw("GET", "/v1/statements/export").text)))
    assert (rows[-1]["product_id"], rows[-1]["corrects_statement_id"]) == ("", "")
    names = ("type", "product_name", "quantity", "unit_name", "tax_rate", "total_amount", "waived_amount")
    assert [[each[name] for name in names] for each in rows] == [
        ["usage", "API", "10", "calls", "20", "1200", ""],
        ["usage", "API", "-10", "calls", "20", "0", "-1000"],
        ["one_off", "'=Outage", "1", "", "20", "-60", ""],
    ]


def test_differences_that_come_to_nothing_wait_for_a_statement_with_another_reason(stack, api):
    subscription = api.sell(tiers((100, 0), (None, 1)), starts_at=MAY)
    api.close(subscription)
    api.send(event("late", MAY, v=5))
    for amount in (70, -70):
        adjust(api, subscription, amount)
    assert (api.close(subscription), audit(stack)) == ([], [])
    stack.clock.move_to("2025-07-02")
    (june,) = api.close(subscription)
    assert [each["quantity"] for each in june["adjustments"]] == [5, 1, 1]


@pytest.fixture
def alarms(monkeypatch):
    raised = []
    monkeypatch.setattr(closing, "emit_metrics", lambda **counts: raised.append(counts))
    return raised


def refusal(api, subscription, alarms):
    before = api.statements()
    message = api.post(f"/v1/subscriptions/{subscription}/close", status=409)["message"]
    assert api.get(f"/v1/subscriptions/{subscription}/upcoming-statements", 409)["message"] == message
    assert (api.statements(), alarms) == (before, [{"StatementsRefused": 1}])
    return message


@pytest.mark.logs("A statement was refused")
@pytest.mark.parametrize("kind", ["dynamic", "flat_fee"])
def test_a_period_that_has_forgotten_its_statement_is_not_billed_again(stack, api, alarms, kind):
    api.customer()
    product = api.product(api.aggregator() if kind == "dynamic" else None, fee(5), type=kind)
    subscription = api.subscribe(product, starts_at=MAY)
    open_items = SUBSCRIPTIONS.get(stack.store, "default", subscription).value.items
    api.close(subscription)
    stored = SUBSCRIPTIONS.get(stack.store, "default", subscription)
    stack.store.write(stored.replace(stored.value.model_copy(update={"items": open_items})))
    assert "from 2025-05-01T00:00:00Z to 2025-06-01T00:00:00Z a second time" in refusal(
        api, subscription, alarms
    )


@pytest.mark.logs("A statement was refused")
def test_usage_that_another_subscription_has_billed_is_not_billed_again(
    api, subscription, alarms, monkeypatch
):
    monkeypatch.setattr(Contract, "_ahead_of", lambda *_: ())
    second = api.subscribe(api.get("/v1/products")["data"][0]["id"], starts_at=MAY)
    assert "a second time" in refusal(api, second, alarms)


@pytest.mark.logs("A statement was refused")
def test_no_more_is_credited_than_was_billed(api, subscription, alarms, monkeypatch):
    compared = adjustments._compared
    monkeypatch.setattr(adjustments, "_compared", lambda billed, lines: compared(billed * 2, lines))
    api.erase("a")
    assert "credit 2000" in refusal(api, subscription, alarms)
