"""Deleting in bulk, retries, filters and other senders, where they meet other features."""

import tracemalloc

import pytest

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import Put
from tests.support.client import event, tiers
from tests.support.senders import cloud_event

JANUARY = {"start_date": "2025-01-01", "end_date": "2025-02-01"}
ACME = {"matching": "customer_id", "customer_id": "acme"}
KEY = {"Idempotency-Key": "once"}


def fail_to_keep_the_reply(stack):
    def before(name, arguments):
        writes = arguments[0] if name == "transact" else ()
        if any(isinstance(each, Put) and "idempotency key" in each.key.pk for each in writes):
            stack.hook.before = None
            raise Unavailable("Storage is busy")

    stack.hook.before = before


def test_a_seat_resent_under_another_name_during_a_deletion_is_billed_as_new(local):
    api = local.api
    local.clock.move_to("2025-01-21")
    seats = api.aggregator(type="licensed")
    api.customer(previous_external_ids=["old"])
    local.automatic = False
    api.send(event("seat", "2025-01-01", "old", v=5))
    api.erase_matching(**ACME)
    api.send(event("seat", "2025-01-01", "acme", v=1))
    local.drain()
    local.clock.move_to("2025-03-01")
    assert api.usage(seats, **JANUARY)["level"]["unit_hours"] == 31 * 24


@pytest.mark.parametrize("operation", ["count", "sum"])
def test_joining_an_erased_name_changes_no_seats_and_periods_still_close(local, operation):
    api = local.api
    local.clock.move_to("2025-01-21")
    api.customer("globex")
    seats = api.aggregator(operation, type="licensed")
    product = api.product(seats, tiers((None, 3100)), type="seat")
    subscription = api.subscribe(product, "globex", calculation_method="pro_rata")
    api.send(event("seat", "2025-01-01", v=1), event("seat", "2025-01-01", "globex", v=1))
    api.erase_matching(**ACME)
    local.clock.move_to("2025-02-05")
    before = api.charges(subscription)["amount_excluding_tax"]
    api.put("/v1/customers/globex", {"previous_external_ids": ["acme"]})
    assert [each["amount_excluding_tax"] for each in api.close(subscription)] == [before]


def test_a_retried_deletion_keeps_what_was_sent_after_its_first_attempt(local):
    api, total = local.api, local.api.aggregator()
    api.send(event("before", v=1))
    fail_to_keep_the_reply(local)
    api.raw("DELETE", "/v1/events", ACME, headers=KEY)
    local.drain()
    assert api.total(total) == 0
    api.send(event("after", v=2))
    api.delete("/v1/events", ACME, 202, headers=KEY)
    assert api.total(total) == 2


def test_a_retried_batch_of_customers_creates_each_once(local):
    batch = {"customers": [{"name": "Acme"}, {"external_id": "globex"}]}
    fail_to_keep_the_reply(local)
    local.api.raw("POST", "/v1/customers/batch", batch, headers=KEY)
    reply = local.api.post("/v1/customers/batch", batch, headers=KEY)
    assert (local.api.get("/v1/customers")["meta"]["total"], reply["errors"]) == (2, [])


def test_an_event_sent_again_after_a_deletion_has_completed_stays(local):
    api, total = local.api, local.api.aggregator()
    local.automatic = False
    api.send(event("a", v=1))
    held = local.take_records()
    deletion = api.erase_matching(**ACME)
    local.drain()
    assert api.deletion(deletion)["status"] == "completed"
    api.send(event("a", v=1))
    local.deliver(held)
    local.drain()
    assert api.total(total) == 1


def test_deleting_later_events_by_id_does_not_keep_a_job_from_completing(local):
    api = local.api
    api.send(event("a"))
    local.automatic = False
    deletion = api.erase_matching(**ACME)
    for number in range(120):
        api.send(event(number))
        local.drain("rollup")
        api.erase(number)
        local.pumps["backfill"].step()
        local.clock.sleep(SECOND)
    local.drain()
    found = api.deletion(deletion)
    assert (found["status"], found["waiting_for"]) == ("completed", None)


def test_a_version_priced_after_the_request_is_erased_from_its_calculation(local):
    api = local.api
    api.sell(tiers((None, 1)))
    local.automatic = False
    api.post("/v1/events", event("a", v=2, note="SECRET"), with_price_calculation="true")
    api.erase_matching(**ACME)
    api.send(event("a", v=3))
    local.drain()
    assert "SECRET" not in str(api.get("/v1/events/prices", record_id="a"))


@pytest.mark.parametrize("path", ["/v2/subscriptions", "/v1/statements"])
def test_a_filter_takes_ninety_customer_ids(local, path):
    ids = ",".join(f"cus_{number:023}" for number in range(90))
    assert local.api.get(path, customer_id__in=ids)["data"] == []


def test_a_filter_takes_a_hundred_names(local):
    local.api.customer("n0")
    names = ",".join(f"n{number}" for number in range(100))
    assert len(local.api.get("/v1/customers", external_id__in=names)["data"]) == 1


@pytest.mark.parametrize(
    ("path", "query"),
    [
        ("/v1/customers", {"previous_external_ids": "globex"}),
        ("/v1/customers", {"timezone": "Asia/Tokyo"}),
        ("/v1/customers", {"taxability": "exempt"}),
        ("/v1/customers", {"external_id[]": "globex"}),
        ("/v1/price-configurations", {"aggregator_filter_id": "grp_other"}),
        ("/v2/subscriptions", {"current_period_ends_at": "2030-01-01"}),
    ],
)
def test_a_field_of_the_rows_is_applied_as_a_filter_or_refused(local, path, query):
    local.api.sell(tiers((None, 1)))
    reply = local.api.raw("GET", path, **query)
    assert reply.status_code == 400 or reply.json()["data"] == []


def test_an_oversized_record_is_refused_before_it_is_flattened_whole(local):
    sent = cloud_event("a", {"k" * 20_000: {str(number): 1 for number in range(5000)}})
    tracemalloc.start()
    try:
        local.api.post("/api/v1/events", sent, 400)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20_000_000
