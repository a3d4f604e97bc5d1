"""A repair gives the prices and messages that the stream would have, and no event can stop it."""

import pytest

from meterline.audit import Audit
from meterline.audit.run import run
from meterline.base.storage import Key, Put, Table
from meterline.metering.rollup.set_aside import FAILED
from tests.support.audits import audit
from tests.support.client import amounts, event, tiers

UNIT = tiers((None, 100))
LATER = "2025-01-20"


def promise(api, sent):
    return api.post("/v1/events", sent, with_price_calculation="true")["calculation_id"]


def prices(api, record_id="a"):
    return [sum(amounts(each)) for each in api.get("/v1/events/prices", record_id=record_id)]


@pytest.fixture(params=["late", "lost"])
def repair(local, request):
    """Mends what the stream has not delivered. A stream that is only late delivers it afterwards."""

    def repair():
        if request.param == "lost":
            local.take_records()
        assert audit(local, repair=True)
        local.drain()
        assert audit(local) == []

    return repair


def watched(api, value, operator, operation="sum"):
    api.listen()
    api.customer()
    total = api.aggregator(
        operation, thresholds=[{"threshold_value": value, "comparison_operator": operator}]
    )
    api.subscribe(api.product(total, UNIT))


@pytest.mark.parametrize("at", ["2025-01-15T12:00:30Z", LATER])
def test_a_replacement_is_priced_net_of_the_old_version(local, repair, at):
    local.api.sell(UNIT)
    promise(local.api, event("a", v=5))
    local.automatic = False
    promise(local.api, event("a", at, v=7))
    repair()
    assert prices(local.api) == [500, 200]


@pytest.mark.parametrize("counted", [0, 1])
def test_versions_that_a_repair_has_overtaken_add_nothing_and_cross_nothing(local, repair, counted):
    watched(local.api, 10, "gte")
    for number, v in enumerate([5, 6, 7]):
        local.automatic = number < counted
        promise(local.api, event("a", f"2025-01-2{number}", v=v))
    repair()
    assert (sum(prices(local.api)), local.sender.data()) == (700, [])


@pytest.mark.parametrize(
    "change",
    [
        lambda api: api.send(event("a", v=2)),
        lambda api: api.send(event("a", LATER, v=2)),
        lambda api: api.send(event("b", v=-6)),
        lambda api: api.erase("a"),
    ],
    ids=["replaced", "moved", "refunded", "deleted"],
)
def test_a_crossing_on_the_way_down_is_announced_once(local, repair, change):
    watched(local.api, 5, "lt")
    local.api.send(event("a", v=8))
    local.automatic = False
    change(local.api)
    repair()
    assert len(local.sender.data()) == 1


def test_a_late_events_crossing_of_a_past_period_is_announced(local, repair):
    watched(local.api, 5, "gte")
    local.automatic = False
    local.api.send(event("a", v=8))
    repair()
    assert [each["period_start"] for each in local.sender.data()] == ["2025-01-01T00:00:00Z"]


@pytest.mark.parametrize("sent_again", [False, True])
def test_a_deleted_record_leaves_its_calculation(local, repair, sent_again):
    local.api.sell(UNIT)
    local.api.price(event("a", v=1, secret="hunter2"))
    local.automatic = False
    local.api.erase("a")
    if sent_again:
        local.api.send(event("a", v=2))
    repair()
    assert "hunter2" not in str([list(local.store.pages(table)) for table in Table])


@pytest.mark.logs("was set aside")
def test_the_audit_goes_on_past_what_it_cannot_mend(local):
    api, other = local.api, local.client("other")
    api.aggregator(entity="broken")
    api.send(event("counted", event_type="broken", v=1))
    totals = api.aggregator(), other.aggregator()
    for item in [item for page in local.store.pages(Table.CONTROL) for item in page]:
        if item["sk"] == "broken":
            local.store.write(Put(Key(Table.CONTROL, item["pk"], item["sk"]), {**item, "doc": "{"}))
    local.store.write(Put(Key(Table.USAGE, "not a series", "head"), {}))
    api.send(event("a", event_type="broken", v=1))
    local.automatic = False
    api.send(event("b", v=2))
    other.send(event("c", v=4))
    local.take_records()
    findings = []
    run(Audit(local.store, True, 0, findings.append), lambda *_: None)
    assert (api.total(totals[0]), other.total(totals[1])) == (2, 4)
    assert any("'a' is not counted" in each.what and not each.mended for each in findings)
    assert len(list(local.store.items(FAILED))) == 1


def test_an_event_that_is_sent_again_after_its_delete_is_priced_afresh(local, repair):
    local.api.sell(UNIT)
    promise(local.api, event("a", v=5))
    local.automatic = False
    local.api.erase("a")
    promise(local.api, event("a", v=5))
    repair()
    assert prices(local.api) == [500, 500]
