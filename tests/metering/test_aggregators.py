import pytest

from meterline.base.clock import SECOND
from meterline.metering.series import totals
from tests.support.client import EVER, event, where


def nested(depth):
    return where("v", "isNull") if depth == 1 else {"conditional": "or", "fields": [nested(depth - 1)]}


def test_a_reply_carries_every_field(api):
    created = api.post("/v1/aggregators", {"entity": "call", "operation": "count"})
    assert created == api.get(f"/v1/aggregators/{created['id']}") == api.get("/v1/aggregators")["data"][0]
    assert created.pop("id").startswith("agg_")
    assert created.pop("created_at") == created.pop("updated_at")
    nulls = (
        "name description unit_name property expression default_interval_count default_interval_period "
        "custom_event_name code"
    )
    assert created == {
        **dict.fromkeys(nulls.split()),
        "entity": "call",
        "operation": "count",
        "type": "metered",
        "where": {"conditional": "and", "fields": []},
        "allow_negative_values": False,
        "aggregate_on_customers_enabled": False,
        "exposed_event_keys": [],
        "thresholds": [],
        "status": "ready",
    }


def test_put_changes_only_what_is_given_and_takes_a_get_reply_back(api):
    limits = [{"id": "mine", "threshold_value": 5}, {"threshold_value": 9}]
    path = f"/v1/aggregators/{api.aggregator(name='Old', unit_name='calls', thresholds=limits)}"
    before = api.get(path)
    renamed = api.put(path, {"name": "New", "unit_name": None, "thresholds": limits})
    assert renamed == {**before, "name": "New", "unit_name": None, "updated_at": renamed["updated_at"]}
    assert api.put(path, before)["name"] == "Old"
    assert api.put(path, {"thresholds": []})["thresholds"] == []
    assert api.put(path, {"property": None}, 400)["errors"][0]["path"] == "property"
    api.delete(path)
    api.get(path, 404)


@pytest.mark.parametrize(
    ("fields", "path", "cause"),
    [
        ({"allow_negative": True}, "allow_negative", "spelling"),
        ({"\ud800": 1}, "body", "surrogate"),
        ({"operation": "median"}, "operation", "'sum'"),
        ({"operation": "sum"}, "property", "required"),
        ({"where": {"feilds": []}}, "where.feilds", "spelling"),
        ({"where": where("v", "like", "x")}, "where.fields.0.operator", "'equals'"),
        ({"where": where("v", "equals")}, "where.fields.0.value", "isNull"),
        ({"where": where("v", "gt", "big")}, "where.fields.0.value", "number"),
        ({"where": nested(5)}, "where", "4 deep"),
        ({"where": nested(150)}, "where", "4 deep"),
        ({"where": where("v", "in", ["x" * 100] * 200)}, "where", "16 KiB"),
        ({"thresholds": [{"threshold_value": "many"}]}, "thresholds.0.threshold_value", "number"),
    ],
)
def test_a_mistake_is_400(local, fields, path, cause):
    (error,) = local.api.post("/v1/aggregators", {"entity": "call", "operation": "count", **fields}, 400)[
        "errors"
    ]
    assert error["path"] == path
    assert cause in error["message"]


def test_groups_may_nest_4_deep(api):
    assert api.get(f"/v1/aggregators/{api.aggregator(where=nested(4))}")["where"] == nested(4)


def test_a_new_or_changed_aggregator_covers_past_events_while_more_arrive(stack, api):
    api.send(event("a", v=1, s="x"), event("b", "2025-03-01", v=2), event("c", event_type="other", v=50))
    stack.automatic = False
    total = api.aggregator()
    path = f"/v1/aggregators/{total}"
    api.send(event("d", v=4, s="x"))
    stack.drain("rollup")
    assert (api.get(path)["status"], api.total(total)) == ("building", 7)
    stack.drain()
    assert (api.get(path)["status"], api.total(total)) == ("ready", 7)
    assert api.put(path, {"name": "Renamed"})["status"] == "ready"
    stack.automatic = True
    api.put(path, {"where": where("s", "equals", "x")})
    assert api.total(total) == 5
    api.put(path, {"entity": "other", "where": None})
    assert api.total(total) == 50


def test_a_read_that_would_fold_too_much_unbuilt_history_is_503(local, monkeypatch):
    monkeypatch.setattr(totals, "UNBUILT_ROWS", 10)
    local.api.batch([event(n, v=1) for n in range(11)])
    local.automatic = False
    total = local.api.aggregator()
    for path in (f"/v1/customers/acme/usage/{total}", f"/v1/aggregators/{total}/usage/timeseries"):
        refused = local.api.raw("GET", path, **EVER)
        assert (refused.status_code, refused.headers["Retry-After"]) == (503, "2")
    local.drain()
    assert local.api.total(total) == 11


def test_a_long_backfill_works_in_shifts_and_leaves_no_rows_to_fold(local):
    local.api.batch([event(n, 1735689600000 + n * 600_000, f"c{n % 3}", v=1) for n in range(900)])
    local.automatic = False
    total = local.api.aggregator()
    local.hook.before = lambda *_: local.clock.sleep(SECOND)
    shifts = 0
    while local.pumps["backfill"].step():
        shifts += 1
    local.hook.before = None
    assert shifts > 3
    assert local.api.get(f"/v1/aggregators/{total}")["status"] == "ready"
    local.hook.calls.clear()
    assert local.api.total(total, "c0") == 300
    assert "query" not in local.hook.calls


def test_a_backfill_gets_its_turn_on_a_series_that_is_always_busy(local):
    local.api.batch([event(n, v=1) for n in range(20)])
    local.automatic = False
    total, sent = local.api.aggregator(), []

    def commit_first_unless_leased(call, _):
        leased = any(item["sk"] == "lease" for page in local.store.inner.pages("usage") for item in page)
        if call == "transact" and not leased and len(sent) < 50:
            local.hook.before = None
            sent.extend(local.api.send(event(f"new{len(sent)}", v=1)))
            local.drain("rollup")
            local.hook.before = commit_first_unless_leased

    local.hook.before = commit_first_unless_leased
    local.drain("backfill")
    local.hook.before = None
    assert 0 < len(sent) < 10
    assert local.api.get(f"/v1/aggregators/{total}")["status"] == "ready"
    assert local.api.total(total) == 20 + len(sent)
