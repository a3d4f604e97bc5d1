"""Credits beside races, crashes and other features. The clock stands on 15 June 2025."""

from contextlib import suppress

from meterline.base.clock import HOUR, SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import Table
from meterline.metering.rollup import backfill
from meterline.metering.series import Series
from tests.support.audits import audit
from tests.support.client import event
from tests.support.credits import NOW, Prepaid, allowance, left, messages, status_of
from tests.support.inprocess import Crash

FEE = {"prices": [{"type": "fee", "amount": 3000}], "credit_count": 300}


def once(stack, when, action):
    """Runs `action` ahead of the first storage call for which `when` holds."""

    def before(call, arguments):
        if when(call, arguments[0]):
            stack.hook.before = None
            action()

    stack.hook.before = before


def reads(kind):
    return lambda call, keys: call == "get_many" and any(kind in each.pk for each in keys)


def test_a_subscription_that_never_began_does_not_put_off_the_next_ones_balance(local):
    api, prepaid = local.api, Prepaid(local.api, opened=False)
    api.delete(f"/v2/subscriptions/{api.subscribe(prepaid.product, starts_at='2025-09-01', **FEE)}")
    api.subscribe(prepaid.product, starts_at="2025-06-01", **FEE)
    api.send(event("plain", "2025-06-10", v=100))
    assert prepaid.balance() == 200
    assert left(prepaid.spend("a", 1)) == [199]


def test_a_top_up_can_be_spent_while_a_subscription_is_still_ahead(local):
    prepaid = Prepaid(local.api, opened=False)
    local.api.subscribe(prepaid.product, starts_at="2025-09-01", **FEE)
    prepaid.top_up(50)
    assert left(prepaid.spend("a", 1)) == [49]


def test_a_crossing_soon_after_a_renewal_is_announced(local):
    api = local.api
    api.listen()
    prepaid, _ = allowance(api)
    api.send(event("june", "2025-06-10", v=300))
    local.stack.run_schedules()
    local.clock.move_to("2025-07-01T00:02Z")
    assert prepaid.balance() == 300
    api.send(event("july", "2025-07-01T00:02Z", v=300))
    local.clock.sleep(HOUR)
    local.stack.run_schedules()
    assert messages(local) == [[], [0, 0]]


def test_a_spend_beside_the_deletion_of_a_subscription_keeps_its_past_allowances(local):
    """The deletion's last transaction lands between the spend's reads of customer and subscription."""
    api = local.api
    prepaid, subscription = allowance(api)
    api.send(event("may", "2025-05-10", v=300))
    prepaid.top_up(50)
    local.automatic, held = False, []
    transact = local.store.inner.transact

    def holding_back(writes):
        return (
            held.append(writes) if any(each.key.sk == subscription for each in writes) else transact(writes)
        )

    local.store.inner.transact = holding_back
    api.delete(f"/v2/subscriptions/{subscription}")
    local.store.inner.transact = transact
    once(local, reads("subscription"), lambda: transact(*held))
    reply = api.raw("POST", "/v1/events/spend", event("a", NOW, v=1))
    assert (reply.status_code, left(reply.json())) == (201, [49])


def test_the_id_of_another_customers_deleted_event_can_be_spent(local):
    prepaid = Prepaid(local.api, 10)
    local.api.send(event("a", NOW, customer="typo", v=1))
    local.api.erase("a")
    local.clock.sleep(HOUR)
    assert left(prepaid.spend("a", 1)) == [9]


def test_a_retry_that_overlaps_its_first_try_is_not_refused(local):
    """The retry has a fresh timestamp. In either order, both get a 201."""
    prepaid, local.automatic, first = Prepaid(local.api, 10), False, []
    once(local, reads("credit guard"), lambda: first.append(status_of(local.store, event("a", NOW, v=10))))
    retry = status_of(local.store, event("a", "2025-06-15T12:00:01Z", v=10))
    assert (first, retry, prepaid.balance()) == ([201], 201, 0)


def test_a_backfill_gets_its_turn_beside_spends(local):
    """A spend arrives during each step. One that waits for the lease runs out of time, which is fine."""
    api, prepaid = local.api, Prepaid(local.api, 1000)
    prepaid.spend("first", 1)
    local.automatic, statuses = False, []
    aggregator = api.aggregator("max")

    def meanwhile(call, arguments):
        if call == "transact" and any(each.key.table == Table.USAGE for each in arguments[0]):
            local.hook.before = None
            statuses.append(status_of(local.store.within(SECOND), event(len(statuses), NOW, v=1)))
            local.hook.before = meanwhile

    local.hook.before, built = meanwhile, False
    with suppress(Unavailable):
        backfill.build(local.store, Series("default", "call", "acme"))
        built = True
    assert built, f"{aggregator} lost to {len(statuses)} spends in a row"


def test_a_changed_balance_in_a_reply_that_is_sent_back_is_not_dropped(local):
    prepaid = Prepaid(local.api, 5)
    reply = local.api.raw("PUT", prepaid.path, {**prepaid.read(), "current_balance": 500})
    assert (reply.status_code, prepaid.balance()) == (400, 5)


def test_a_products_new_threshold_leaves_a_subscriptions_balance_alone(local):
    prepaid, _ = allowance(local.api)
    local.stack.run_schedules()
    local.api.put(f"/v1/products/{prepaid.product}", {"low_credits_threshold": 500})
    assert prepaid.read()["low_count_threshold"] is None


def test_a_spend_that_replaces_a_seat_keeps_its_past_at_once(local):
    api, prepaid = local.api, Prepaid(local.api, 100, starts_at="2025-06-01")
    seats = api.aggregator(type="licensed")
    prepaid.spend("a", 5, at="2025-06-02")
    local.automatic = False
    prepaid.spend("a", 3, at="2025-06-10")
    at_once = api.usage(seats, start_date="2025-06-03", end_date="2025-06-05")["level"]
    local.drain()
    assert at_once == api.usage(seats, start_date="2025-06-03", end_date="2025-06-05")["level"]


def test_filters_on_transactions_are_refused_and_not_ignored(local):
    reply = local.api.raw("GET", f"{Prepaid(local.api, 5).path}/transactions", created_at__gte="2030-01-01")
    assert reply.status_code == 400


def test_the_audit_passes_over_a_spends_lease(local):
    """The spend loses a race, takes the lease, and dies."""
    Prepaid(local.api, 10)
    local.automatic = False

    def commits(call, _):
        return call == "transact"

    def overtake():
        status_of(local.store, event("winner", NOW, v=1))
        once(local, commits, lambda: local.hook.crash_after(0))

    once(local, commits, overtake)
    with suppress(Crash):
        status_of(local.store, event("loser", NOW, v=1))
    local.hook.before = None
    local.drain()
    assert audit(local) == []
