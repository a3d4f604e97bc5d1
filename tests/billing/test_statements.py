"""A statement never changes, and statements add up to a recount. The clock stands on 15 June 2025."""

import json
from contextlib import suppress
from itertools import count

import pytest

from meterline.base.auth import Scope
from meterline.base.clock import DAY, HOUR, MINUTE, SECOND
from meterline.base.storage import Delete, Key, Put, Table
from meterline.base.values.instants import LATEST
from meterline.billing.statements import next_statement
from meterline.billing.subscriptions import due
from meterline.metering.series import wide
from meterline_cli import workspace_admin
from tests.support.audits import audit
from tests.support.client import event, group, tiers, where
from tests.support.inprocess import Crash

UNIT = tiers((None, 100))


def run_schedule(stack, after=0):
    stack.clock.sleep(after)
    stack.stack.run_schedules()
    stack.drain()


def adjusted(statement):
    return [
        (each["quantity"], each["amount_excluding_tax"], each["tax_amount"])
        for each in statement["adjustments"]
    ]


def stored(stack, table, kind=""):
    items = [item for page in stack.store.pages(table) for item in page]
    return {
        Key(table, each["pk"], each["sk"]): each
        for each in items
        if not kind or each["pk"].startswith(f"{len(kind)}:{kind}")
    }


def test_closing_gives_a_statement_for_each_period_end_and_a_repeat_gives_none(stack, api):
    api.listen()
    customer = api.customer(tax_rate_custom=20)
    yearly = api.product(
        None,
        {"prices": [{"type": "fee", "amount": 900}], "billing_interval": {"period": "quarters"}},
        type="flat_fee",
    )
    products = [{"id": api.product(api.aggregator(), UNIT)}, {"id": yearly}]
    subscription = api.post(
        "/v2/subscriptions", {"customer_id": "acme", "starts_at": "2025-01-01", "products": products}
    )["id"]
    api.send(event("a", v=2))
    made = api.close(subscription, until="2025-04-30")
    assert [(each["number"], each["period_end"][:10], each["total_amount"]) for each in made] == [
        (1, "2025-02-01", 240),
        (2, "2025-03-01", 0),
        (3, "2025-04-01", 1080),
    ]
    assert api.close(subscription, until="2025-04-30") == []
    assert (made[0]["customer_id"], api.get(f"/v1/statements/{made[0]['id']}")) == (customer, made[0])
    assert api.charges(subscription)["lines"] == [made[0]["lines"][0], made[2]["lines"][1]]
    assert api.charges(subscription, "2025-04-15")["lines"][0]["statement_id"] is None
    assert sorted(stack.sender.data("statement.closed"), key=lambda each: each["number"]) == made
    api.delete(f"/v2/subscriptions/{subscription}")
    assert api.statements(subscription_id=subscription) == api.statements(customer_id="acme") == made


def test_one_more_unit_can_lower_a_closed_bill(api):
    subscription = api.sell(tiers((15, 1000), (None, 500), type="bulk"))
    api.send(event("a", v=15))
    (first,) = api.close(subscription, until="2025-02-01")
    api.send(event("late", v=1))
    (second,) = api.close(subscription, until="2025-03-01")
    assert (adjusted(second), second["total_amount"]) == ([(1, -7000, 0)], -7000)
    assert second["adjustments"][0]["statement_id"] == first["id"]
    assert api.statements()[0] == first


def test_adjustments_keep_to_the_terms_that_the_period_was_closed_with(api):
    api.customer(tax_rate_custom=10)
    total = api.aggregator(where=where("r", "equals", "eu"))
    product = api.product(total, UNIT)
    subscription = api.subscribe(product)
    api.send(event("a", v=1, r="eu"), event("b", v=50, r="us"))
    before = api.close(subscription)
    api.put("/v1/customers/acme", {"tax_rate_custom": 50})
    api.put(f"/v1/aggregators/{total}", {"where": None, "operation": "max"})
    api.amend(subscription, {"id": product, "prices": tiers((None, 7))})
    assert api.close(subscription) == []
    api.send(event("c", v=2, r="eu"), event("d", v=60, r="us"))
    (alone,) = api.close(subscription)
    assert (alone["lines"], adjusted(alone), alone["total_amount"]) == ([], [(2, 200, 20)], 220)
    assert api.statements() == [*before, alone]


def test_tax_on_many_small_adjustments_adds_up(local):
    api = local.api
    api.customer(tax_rate_custom=20)
    subscription = api.subscribe(
        api.product(
            api.aggregator(), group("EU", where("r", "equals", "eu"), tiers((None, 1))), tiers((None, 1))
        ),
        min_amount=3,
    )
    api.close(subscription)
    for number in range(9):
        api.send(event(number, v=1, r="eu" if number % 2 else "us"))
        api.close(subscription)
    assert sum(each["total_amount"] for each in api.statements()) == 4 * 4 + 11


def test_a_name_that_joins_the_customer_and_a_late_seat_are_adjusted(local):
    api = local.api
    subscription = api.sell(UNIT, starts_at="2025-05-01")
    seats = api.product(
        api.aggregator("count", entity="user", type="licensed"), tiers((None, 7)), type="seat"
    )
    other = api.subscribe(seats, starts_at="2025-04-01")
    api.send(event("a", "2025-05-02", "old", v=1))
    api.close(subscription)
    api.close(other)
    api.put("/v1/customers/acme", {"previous_external_ids": ["old"]})
    assert adjusted(*api.close(subscription)) == [(1, 100, 0)]
    assert api.close(other) == []
    api.send(event("u", "2025-03-01", event_type="user"))
    assert adjusted(*api.close(other)) == [(1, 7, 0), (1, 7, 0)]
    api.erase("u")
    assert adjusted(*api.close(other)) == [(-1, -7, 0), (-1, -7, 0)]


@pytest.mark.parametrize(("adjusts", "days", "expected"), [(True, 399, 100), (True, 401, 0), (False, 1, 0)])
def test_a_statement_is_adjusted_for_400_days_unless_that_is_turned_off(local, adjusts, days, expected):
    subscription = local.api.sell(UNIT)
    local.api.amend(subscription, adjust_closed_periods=adjusts)
    local.api.close(subscription)
    local.clock.sleep(days * DAY)
    local.api.send(event("late", v=1))
    assert sum(each["total_amount"] for each in local.api.close(subscription)) == expected


def test_the_schedule_closes_after_the_workspaces_delay(stack, api):
    api.sell(UNIT, starts_at="2025-05-01")
    run_schedule(stack, 71 * HOUR)
    assert api.statements() == []
    run_schedule(stack, 2 * HOUR)
    assert len(api.statements()) == 1
    workspace_admin.update(stack.store, "default", close_after=None)
    stack.clock.move_to("2025-07-01T13:00Z")
    run_schedule(stack)
    workspace_admin.update(stack.store, "default", close_after=14 * HOUR)
    run_schedule(stack)
    assert len(api.statements()) == 1
    run_schedule(stack, HOUR)
    assert len(api.statements()) == 2


def test_an_ended_subscription_gets_adjustments_alone_and_is_forgotten_in_the_end(local):
    api = local.api
    api.cancel(api.sell(UNIT), cancel_at="2025-02-01")
    run_schedule(local, 4 * DAY)
    api.send(event("late", v=1))
    run_schedule(local, DAY)
    assert [each["total_amount"] for each in api.statements()] == [0, 100]
    run_schedule(local, 401 * DAY)
    assert list(due.STATEMENTS.due(local.store, "default", LATEST)) == []


def test_a_run_reads_no_subscription_that_is_not_due(local):
    api = local.api
    api.customer()
    product = api.product(api.aggregator(), UNIT)
    for _ in range(30):
        api.subscribe(product, starts_at="2025-06-01")
    run_schedule(local, 4 * DAY)
    run_schedule(local, 4 * DAY)
    local.hook.calls.clear()
    local.stack.run_schedules()
    with_thirty = list(local.hook.calls)
    for subscription in api.get("/v2/subscriptions")["data"][1:]:
        api.delete(f"/v2/subscriptions/{subscription['id']}")
    local.hook.calls.clear()
    local.stack.run_schedules()
    assert with_thirty == local.hook.calls
    assert len(with_thirty) <= 8 + 7 + 2  # seven for the stream; two for migrations and prepaid periods


def test_two_runs_at_once_and_crashes_anywhere_make_each_statement_once(local):
    api = local.api
    product = api.product(api.aggregator(), UNIT)
    for calls in count():
        api.customer(name := f"c{calls}")
        api.send(event(name, "2025-01-15", name, v=1))
        api.cancel(subscription := api.subscribe(product, name), cancel_at="2025-03-01")
        api.amend(subscription, adjust_closed_periods=False)
        local.clock.sleep(4 * DAY)
        local.hook.after_calls(calls, local.stack.run_schedules) if calls % 2 else local.hook.crash_after(
            calls
        )
        finished = False
        with suppress(Crash):
            local.stack.run_schedules()
            finished = not calls % 2
        local.hook.before = None
        run_schedule(local)
        assert [(each["number"], each["total_amount"]) for each in api.statements(customer_id=name)] == [
            (1, 100),
            (2, 0),
        ]
        if finished:
            break
    assert calls > 30
    assert audit(local) == []


@pytest.mark.logs("A subscription could not be closed")
def test_a_subscription_that_cannot_be_closed_holds_up_no_other(local, monkeypatch, capsys):
    monkeypatch.setenv("STACK_NAME", "test")
    api = local.api
    broken = api.sell(UNIT, starts_at="2025-05-01")
    api.customer("globex")
    api.subscribe(api.get("/v1/products")["data"][0]["id"], "globex", "2025-05-01")
    ((key, item),) = (
        each for each in stored(local, Table.CONTROL, "subscription").items() if each[0].sk == broken
    )
    local.store.write(Put(key, {**item, "doc": "{"}))
    run_schedule(local, 4 * DAY)
    assert len(api.statements()) == 1
    assert any("SubscriptionsNotClosed" in json.loads(line) for line in capsys.readouterr().out.splitlines())
    local.store.write(Put(key, item))
    run_schedule(local, 10 * MINUTE)
    assert len(api.statements()) == 2


def refusal(api, subscription):
    return api.post(f"/v1/subscriptions/{subscription}/close", status=503)["message"]


def test_nothing_is_closed_while_the_rollup_is_behind(local):
    api, sender = local.api, local.client(scopes=[Scope.INGEST])
    subscription, local.automatic = api.sell(UNIT), False
    api.send(event("a", v=1))
    local.clock.sleep(90 * SECOND)
    local.hook.crash_after(2)
    with suppress(Crash):
        local.drain("rollup")
    local.hook.before = None
    assert sender.get("/v1/status") == {
        "rollup_lag_seconds": 90,
        "rollup_silent_seconds": 0,
        "audit_needed": False,
        "records_set_aside": 0,
    }
    assert "90 seconds behind" in refusal(api, subscription)
    local.drain()
    assert api.close(subscription)[0]["total_amount"] == 100


@pytest.mark.logs("was set aside")
def test_nothing_is_closed_for_a_customer_whose_event_is_set_aside(local):
    api = local.api
    subscription = api.sell(UNIT)
    api.customer("globex")
    other, local.automatic = api.subscribe(api.get("/v1/products")["data"][0]["id"], "globex"), False
    api.send(event("a", v=1))
    (record,) = local.take_records()
    record["dynamodb"]["NewImage"]["record"] = {"S": "{"}
    local.deliver([record])
    assert [each.get("/v1/status")["records_set_aside"] for each in (api, local.client("other"))] == [1, 0]
    assert "set aside" in refusal(api, subscription)
    assert api.close(other)
    audit(local, repair=True)
    assert api.close(subscription)[0]["total_amount"] == 100


def test_nothing_is_closed_while_a_meter_is_being_built(local):
    local.automatic = False
    assert "being built" in refusal(local.api, local.api.sell(UNIT))


def test_an_emptied_usage_table_is_credited_to_nobody(local):
    subscription = local.api.sell(UNIT)
    local.api.send(event("a", v=1))
    local.api.close(subscription)
    for key in stored(local, Table.USAGE):
        local.store.write(Delete(key))
    assert "audit --repair" in refusal(local.api, subscription)
    audit(local, repair=True)
    assert local.api.close(subscription) == []


def test_an_old_definition_is_folded_in_steps_that_resume(local, monkeypatch):
    monkeypatch.setattr(wide, "CROWDED", 3)
    api = local.api
    subscription = api.sell(UNIT, starts_at="2025-05-01")
    api.close(subscription)
    api.put(f"/v1/aggregators/{api.get('/v1/aggregators')['data'][0]['id']}", {"operation": "max"})
    api.batch([event(n, f"2025-05-{n % 30 + 1:02}", v=1) for n in range(120)])
    local.automatic = False
    local.hook.before = lambda *_: local.clock.sleep(SECOND // 4)
    statuses = []
    while 200 not in statuses and len(statuses) < 20:
        statuses.append(api.raw("POST", f"/v1/subscriptions/{subscription}/close").status_code)
    local.hook.before = None
    assert (statuses[0], statuses[-1]) == (503, 200)
    api.erase(0)
    local.drain()
    assert adjusted(*api.close(subscription)) == [(-1, -100, 0)]
    assert sum(each["total_amount"] for each in api.statements()) == 11_900


def test_a_long_backlog_and_many_adjustments_come_in_parts(local, monkeypatch):
    monkeypatch.setattr(next_statement, "MAX_ADJUSTMENTS", 60)
    api = local.api
    subscription = api.sell({"prices": UNIT, "billing_interval": {"period": "days"}})
    replies = [api.post(f"/v1/subscriptions/{subscription}/close", status=200) for _ in range(2)]
    assert [(len(each["statements"]), each["has_more"]) for each in replies] == [(100, True), (65, False)]
    api.batch([event(n, 1735689600000 + n * 86_400_000, v=1) for n in range(150)])
    assert [each["total_amount"] for each in api.close(subscription)] == [6000, 6000, 3000]


def many_groups(api, aggregator, name="API"):
    groups = [group(f"g{number}", where("r", "equals", number), UNIT) for number in range(49)]
    product = api.product(aggregator, *groups, UNIT)
    api.put(f"/v1/products/{product}", {"name": name})
    return product


def test_time_that_many_other_subscriptions_bill_is_listed_once_for_all_price_groups(local):
    api = local.api
    api.customer()
    product = many_groups(api, api.aggregator())
    for day in range(1, 21):
        other = api.subscribe(product, starts_at=f"2025-05-{day:02}", prices=UNIT)
        api.cancel(other, cancel_at=f"2025-05-{day:02}T12:00")
    (statement,) = api.close(api.subscribe(product, starts_at="2025-05-01"))
    assert [len(each["billed_elsewhere"]) for each in statement["lines"]] == [20, *[0] * 49]


def test_the_most_terms_that_are_accepted_can_be_closed_and_adjusted_whatever_their_names(local):
    api = local.api
    api.customer()
    product = many_groups(api, api.aggregator(), name="\x01" * 256)
    subscription, pieces = api.subscribe(product, starts_at="2025-05-01"), ["2025-05-01"]
    for hour in range(1, 60):
        at = f"2025-05-{hour // 24 + 1:02}T{hour % 24:02}:00"
        change = {"apply_at": at, "products": [{"id": product, "max_amount": 100_000 + hour}]}
        if api.raw("PUT", f"/v2/subscriptions/{subscription}", change).status_code != 200:
            break
        pieces.append(at)
    api.cancel(subscription, cancel_at="2025-07-01")
    assert len(api.close(subscription)[0]["lines"]) == 50 * len(pieces) >= 400
    api.batch([event(f"{at} {number}", at, v=1, r=number) for at in pieces for number in range(50)])
    local.clock.move_to("2025-07-01")
    assert api.close(subscription)[0]["total_amount"] == 5000 * len(pieces)


def test_the_list_pages_and_filters_and_refuses_other_filters(local):
    api = local.api
    made = api.close(api.sell(UNIT))
    first = api.get("/v1/statements", take=3)
    rest = api.get("/v1/statements", take=3, cursor=first["next_cursor"])
    assert (first["data"] + rest["data"], rest["meta"]["total"], rest["next_cursor"]) == (made[::-1], 5, None)
    assert (
        api.statements(closed_at__gte=made[1]["closed_at"], closed_at__lt=made[3]["closed_at"]) == made[1:3]
    )
    assert api.get("/v1/statements", skip=4)["data"] == made[:1]
    assert api.statements(customer_id="nobody") == local.client("other").statements() == []
    local.client("other").get(f"/v1/statements/{made[0]['id']}", 404)
    api.get("/v1/statements", 400, period_end__gte="2025-01-01")


def test_the_audit_finds_what_a_closing_would_overlook(local):
    api = local.api
    subscription = api.sell(UNIT)
    api.send(event("a", v=1))
    api.close(subscription)
    run_schedule(local)
    api.send(event("late", v=2))
    assert audit(local) == []
    api.close(subscription)
    key, item = max(stored(local, Table.CONTROL, "statement").items())
    local.store.write(
        Put(key, {**item, "doc": item["doc"].replace(":200,", ":150,").replace(":200}", ":150}")})
    )
    for kind in ("statement due", "statement index"):
        for key in stored(local, Table.CONTROL, kind):
            local.store.write(Delete(key))
    found = " ".join(audit(local, repair=True))
    assert all(each in found for each in ("differs from a recount", "nothing reminds", "missing from a list"))
    assert adjusted(*api.close(subscription)) == [(0, 50, 0)]
    assert audit(local) == []
    local.store.write(Delete(min(stored(local, Table.CONTROL, "statement"))))
    assert "lacks one of its statements" in " ".join(audit(local))
