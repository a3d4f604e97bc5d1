import pytest

from meterline.base.clock import DAY, SECOND
from meterline.base.storage import Delete, Key, Table
from meterline.metering.meters.builds import BUILDS
from meterline.metering.meters.registry import Registry
from meterline.metering.thresholds.watcher import ThresholdWatcher
from tests.support.audits import audit
from tests.support.client import event, where

NOW = "2025-06-10"


def limit(api, *values, operation="sum", **fields):
    api.listen()
    return api.aggregator(
        operation, thresholds=[{"id": f"t{each}", "threshold_value": each} for each in values], **fields
    )


def crossed(stack):
    return [(each["threshold"]["id"], each["total"]) for each in stack.sender.data()]


def test_a_metered_threshold_is_announced_once_for_each_customer_and_period(stack, api):
    total = limit(api, 8, 10)
    api.send(event("a", v=7), event("b", v=1))
    assert stack.sender.data() == [
        {
            "aggregator_id": total,
            "customer_id": "acme",
            "external_id": None,
            "threshold": {"id": "t8", "name": None, "threshold_value": 8, "comparison_operator": "gte"},
            "total": 8,
            "period_start": "2025-01-01T00:00:00Z",
            "period_end": "2025-02-01T00:00:00Z",
        }
    ]
    assert [each["reached"] for each in api.usage(total)["thresholds"]] == [True, False]
    api.erase("b")
    api.send(event("c", v=2), event("d", "2025-02-01", v=8), event("e", customer="globex", v=8))
    assert crossed(stack) == [("t8", 8)] * 3


def test_a_licensed_threshold_is_announced_each_time(stack, api):
    limit(api, 2, operation="count", type="licensed", where=where("gone", "isNull"))
    api.send(event("a"), event("b"), event("c"), event("c", gone=True), event("b", gone=True), event("b"))
    assert crossed(stack) == [("t2", 2)] * 2


def test_a_lower_bound_is_announced_on_the_way_down_only(stack, api):
    api.listen()
    api.aggregator("latest", thresholds=[{"id": "low", "threshold_value": 5, "comparison_operator": "lt"}])
    api.send(event("a", NOW, v=1), event("b", NOW, v=9), event("c", NOW, v=4))
    assert crossed(stack) == [("low", 4)]


def test_a_customers_names_count_together_and_registering_repeats_nothing(stack, api):
    limit(api, 2, 5)
    api.send(event("a", NOW, v=3))
    customer = api.customer()
    api.send(event("b", NOW, customer, v=2))
    assert [(each["customer_id"], each["total"]) for each in stack.sender.data()] == [
        ("acme", 3),
        (customer, 5),
    ]


def test_gaining_an_external_id_can_cross_a_threshold(stack, api):
    limit(api, 5)
    customer = api.customer(None)
    api.send(event("a", NOW, v=3), event("b", NOW, customer, v=2))
    api.put(f"/v1/customers/{customer}", {"external_id": "acme"})
    assert crossed(stack) == [("t5", 5)]


def test_building_over_history_announces_only_the_current_period(stack, api):
    api.send(event("past", v=100), event("now", NOW, v=50))
    total = limit(api, 10)
    api.send(event("late", v=1))
    assert crossed(stack) == [("t10", 50)]
    api.put(f"/v1/aggregators/{total}", {"thresholds": [{"id": "t10", "threshold_value": 60}]})
    api.send(event("more", NOW, v=10))
    assert crossed(stack) == [("t10", 50), ("t10", 60)]


def test_two_workers_on_a_customers_two_names_announce_one_crossing(local):
    api = local.api
    limit(api, 2)
    local.automatic = False
    for calls in range(12):
        api.send(
            event(f"a{calls}", customer=api.customer(f"x{calls}"), v=1),
            event(f"b{calls}", customer=f"x{calls}", v=1),
        )
        first, second = local.take_records()
        local.hook.after_calls(calls, lambda second=second: local.deliver([second]))
        local.deliver([first])
        local.hook.before = None
        local.deliver([second, first])
    local.drain()
    assert crossed(local) == [("t2", 2)] * 12


def test_a_threshold_that_is_added_while_the_rollup_works_is_not_missed(local):
    api = local.api
    api.listen()
    total, local.automatic = api.aggregator(), False
    api.send(event("a", NOW, v=5))

    def add_and_review_first(call, _):
        if call == "transact":
            local.hook.before = None
            api.put(f"/v1/aggregators/{total}", {"thresholds": [{"id": "t", "threshold_value": 5}]})
            local.drain("backfill")

    local.hook.before = add_and_review_first
    local.drain()
    assert crossed(local) == [("t", 5)]


def test_many_crossings_in_one_batch_are_all_announced(local):
    limit(local.api, *range(1, 21), operation="count", type="licensed", where=where("on", "equals", True))
    local.automatic = False
    local.api.batch([event(n, on=True) for n in range(20)])
    for flip in range(240):
        local.api.send(event(0, on=bool(flip % 2)))
    local.drain()
    assert len(crossed(local)) == 20 + 120


def test_the_audit_announces_a_lost_crossing_but_not_a_rebuilt_one(local):
    api = local.api
    api.send(event("history", v=100))
    limit(api, 2)
    limit(api, 3, operation="count", type="licensed")
    api.send(event("a", NOW, v=2), event("b", NOW, v=0))
    announced = len(crossed(local))
    local.automatic = False
    api.send(event("c", NOW, "globex", v=2))
    local.take_records()
    local.clock.sleep(20 * DAY)
    for item in [item for page in local.store.pages(Table.USAGE) for item in page]:
        local.store.write(Delete(Key(Table.USAGE, item["pk"], item["sk"])))
    audit(local, repair=True)
    local.take_records("outbox")
    audit(local, repair=True)
    local.drain()
    assert {(each["customer_id"], each["total"]) for each in local.sender.data()[announced:]} == {
        ("globex", 2)
    }
    assert len(api.messages()) == 3


def test_removing_one_maximum_after_another_reads_their_minute_once(local):
    highest = limit(local.api, 1000, operation="max")
    local.api.batch([event(n, v=n) for n in range(100)])
    row_queries = []
    local.hook.before = lambda call, asked: (
        call == "query" and "r#" in str(asked) and row_queries.append(asked)
    )
    local.api.erase(*range(99, 49, -1))
    assert len(row_queries) == 2  # one finds their pages, and one folds the rest
    assert local.api.total(highest) == 49


def test_creating_the_customer_that_joins_two_names_can_cross_a_threshold(stack, api):
    limit(api, 100)
    api.send(event("a", NOW, v=60), event("b", NOW, "old", v=60))
    api.customer(previous_external_ids=["old"])
    assert crossed(stack) == [("t100", 120)]


def test_joining_names_is_reviewed_for_any_number_of_event_types(local):
    api = local.api
    api.listen()
    for kind in map(str, range(110)):
        api.aggregator(entity=kind, thresholds=[{"threshold_value": 2}])
        api.batch([event(name, NOW, name, kind, v=1) for name in ("acme", "old")])
    api.put(f"/v1/customers/{api.customer()}", {"previous_external_ids": ["old"]})
    assert len(crossed(local)) == 110


@pytest.mark.parametrize("kind", ["metered", "licensed"])
def test_a_customer_that_is_deleted_and_created_again_is_announced_once(local, kind):
    api = local.api
    limit(api, 100, type=kind)
    api.customer()
    for number in range(8):
        api.send(event(number, NOW, v=120))
        api.delete("/v1/customers/acme")
        api.send(event(f"between {number}", NOW, v=1))
        api.customer()
    assert crossed(local) == [("t100", 120)]


def test_a_name_of_a_deleted_customer_can_still_cross_by_itself(local):
    api = local.api
    limit(api, 100)
    api.customer(previous_external_ids=["old"])
    api.send(event("a", NOW, v=120))
    api.delete("/v1/customers/acme")
    api.customer("old")
    api.send(event("b", NOW, "old", v=101))
    assert crossed(local) == [("t100", 120), ("t100", 101)]


def test_joining_a_name_of_a_deleted_customer_can_cross(local):
    api = local.api
    api.listen()
    api.aggregator(thresholds=[{"threshold_value": 100}])
    api.customer(previous_external_ids=["old"])
    api.send(event("a", NOW, v=120))
    api.delete("/v1/customers/acme")
    api.send(event("b", NOW, "old", v=60), event("c", NOW, "other", v=60))
    api.customer("other", previous_external_ids=["old"])
    assert [each["external_id"] for each in local.sender.data()] == ["acme", "other"]


def test_a_recreated_customer_with_a_late_review_is_announced_once(local):
    api = local.api
    api.listen()
    api.aggregator(type="licensed", thresholds=[{"threshold_value": 10}])
    local.automatic = False
    api.customer()
    api.send(event("a", NOW, v=12))
    local.drain("rollup")
    api.delete("/v1/customers/acme")
    api.customer()
    local.drain()
    assert len(local.sender.data()) == 1


def test_a_recreated_customer_with_seats_under_its_id_is_announced_once(local):
    api = local.api
    api.listen()
    api.aggregator(type="licensed", thresholds=[{"threshold_value": 10}])
    api.send(event("a", NOW, api.customer(), v=1), event("b", NOW, v=12))
    api.delete("/v1/customers/acme")
    audit(local, repair=True)
    api.customer()
    assert len(local.sender.data()) == 1


def test_slow_reads_of_marks_do_not_put_a_crossing_off(local):
    api = local.api
    api.listen()
    for _ in range(10):
        api.aggregator(thresholds=[{"comparison_operator": "gte", "threshold_value": 5}])
    api.send(event("first", "2025-06-15T09:00:00Z", v=1))
    local.automatic = False

    def slow(name, arguments):
        if name == "get_many" and any("threshold mark" in key.pk for key in arguments[0]):
            local.clock.sleep(SECOND // 10)

    local.hook.before = slow
    api.send(event("second", "2025-06-15T09:01:00Z", v=9))
    local.drain("rollup")
    put_off = list(BUILDS.all(local.store))
    local.drain()
    assert len(local.sender.data()) == 10
    assert not put_off


def test_threads_that_read_the_thresholds_around_a_change_go_by_one_reading(stack):
    api = stack.api
    first, second = (api.aggregator(thresholds=[{"threshold_value": each}]) for each in (1, 2))
    watcher = ThresholdWatcher(stack.store, Registry(stack.store, "default", "call"))
    seen = []

    def other_thread():
        seen.append([each.id for each in watcher.aggregators])
        api.delete(f"/v1/aggregators/{second}")

    stack.hook.after_calls(0, other_thread)
    seen.append([each.id for each in watcher.aggregators])
    assert [sorted(each) for each in seen] == [[first, second]] * 2
