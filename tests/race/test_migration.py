"""Two migrations at once, beside closing and edits, with faults."""

from functools import partial

from tests.race import checks
from tests.support.shop import fee, in_advance

SUBSCRIBERS = 16


def test_each_subscriber_is_moved_once_and_billed_once(cluster):
    api = cluster.api
    cluster.set_time("2025-06-30T20:00:00Z")
    api.product(None, fee(2000), type="flat_fee", code="base")
    terms = {"discounts": [{"discount_percent": 10}], "products": [in_advance("base")]}
    api.post("/v1/plans", {"code": "pro", "name": "Pro", **terms})
    subscriptions = []
    for number in range(SUBSCRIBERS):
        fields = {"customer_id": api.customer(f"c{number}"), "starts_at": "2025-05-01", "plan_id": "pro"}
        subscriptions.append(api.post("/v2/subscriptions", fields)["id"])
    api.put("/v1/plans/pro", {"products": [in_advance("base", 3000)]})

    def migrate(key):
        api.post(
            "/v1/plans/pro/migrations", {"apply_at": "2025-07-01"}, 202, headers={"Idempotency-Key": key}
        )

    def each(action):
        for subscription in subscriptions:
            action(subscription)

    def migrations():
        return api.get("/v1/plans/pro/migrations")["data"]

    cluster.faulty = True
    work = [
        partial(migrate, "first"),
        partial(migrate, "second"),
        partial(each, api.close),
        partial(each, partial(api.amend, name="Renamed")),
    ]
    threads = list(map(cluster.spawn, work))
    cluster.wait_until(lambda: not any(each.is_alive() for each in threads), "the callers")
    cluster.drain()
    cluster.faulty = False
    assert [each["status"] for each in migrations()] == ["completed"] * 2
    assert [sum(each[name] for each in migrations()) for name in ("moved", "skipped_count")] == [
        SUBSCRIBERS,
        0,
    ]

    cluster.set_time("2025-07-01T01:00:00Z")
    each(api.close)
    for subscription in subscriptions:
        billed = [each["total_amount"] for each in api.statements(subscription_id=subscription)]
        assert (billed, api.get(f"/v2/subscriptions/{subscription}")["name"]) == (
            [1800, 1800, 2700],
            "Renamed",
        )
    checks.nothing_went_wrong(cluster)
