"""Hyperline's own command line against the local stack.

Each test takes one group of commands. A command that it does not run must be listed as missing in the docs.
"""

import base64
import json
import os
import re
import subprocess

import pytest

from tests.support.client import event, eventually, tiers
from tests.support.price_lists import fee, on_a_plan
from tests.support.processes import ROOT, Server
from tests.support.receiver import Receiver

HYPERLINE = ROOT / ".tools/hyperline/node_modules/.bin/hyperline"
NO_TELEMETRY = {"DO_NOT_TRACK": "1", "DD_TRACE_ENABLED": "false", "DD_INSTRUMENTATION_TELEMETRY_ENABLED": "0"}
JANUARY = "2025-01-15T12:00:00Z"


def documented(group):
    row = re.search(rf"^\| `{group}` \|(.*)\|(.*)\|$", (ROOT / "docs/hyperline.md").read_text(), re.M)
    return set(re.findall(r"`([\w-]+)`", row[1])), set(re.findall(r"`([\w-]+)`", row[2]))


class Group:
    def __init__(self, name, server, home):
        self.name, self.worked, self.failed = name, set(), set()
        settings = {"HYPERLINE_API_URL": server.url, "HYPERLINE_API_KEY": server.key}
        self._env = {"PATH": os.environ["PATH"], "HOME": str(home), **settings, **NO_TELEMETRY}

    def _run(self, *arguments, stdin=None, answer=None, **options):
        for name, value in options.items():
            text = [] if value is True else [value if isinstance(value, str) else json.dumps(value)]
            arguments += (f"--{name.replace('__', '.').replace('_', '-')}", *text)
        piped = ["--stdin"] if stdin is not None else []
        command = [HYPERLINE, self.name, *arguments, *piped]
        typed = f"{answer}\n" if answer else json.dumps(stdin)
        return subprocess.run(command, env=self._env, input=typed, capture_output=True, text=True, timeout=60)

    def __call__(self, command, /, **options):
        done = self._run(command, output="json", **options)
        assert done.returncode == 0, done.stdout + done.stderr
        self.worked.add(command)
        return json.loads(done.stdout) if done.stdout.lstrip().startswith(("{", "[")) else None

    def rows(self, command, field, /, **options):
        return [each[field] for each in self(command, **options)["data"]]

    def refused(self, command, cause, /, **options):
        done = self._run(command, **options)
        assert done.returncode != 0, done.stdout
        assert cause in done.stdout + done.stderr
        self.failed.add(command)

    def missing(self, command, /, **options):
        self.refused(command, "404", **options)

    def check_docs(self):
        offered = re.findall(r"^  ([a-z][\w-]*)", self._run("--help").stdout.split("Commands:")[1], re.M)
        assert documented(self.name) == (self.worked, self.failed - self.worked)
        assert self.worked | self.failed == set(offered) - {"help"}


@pytest.fixture
def server(tmp_path):
    with Server(tmp_path / "data", "--rate-limit", 0) as running:
        yield running


@pytest.fixture
def api(server):
    return server.api


@pytest.fixture
def group(server, tmp_path):
    return lambda name: Group(name, server, tmp_path)


def flags(sent):
    return {**sent, "timestamp": JANUARY}


def test_events(api, group):
    events = group("events")
    api.sell(tiers((None, 3)))
    aggregator = api.get("/v1/aggregators")["data"][0]["id"]
    events("send", **flags(event("a", v=1)))
    events("send", **flags(event("b", v=2)), with_price_calculation=True)
    events("send-batch", events=[event("c", v=4), event("d", v=8), event("e", customer="globex", v=16)])
    eventually(lambda: api.total(aggregator), 15)

    def ids(**filters):
        return [each["id"] for each in events.rows("list", "record", event_type="call", **filters)]

    assert ids(customer_id="globex") == ["e"]
    assert sorted(ids(record_id_in="a,c")) == ["a", "c"]
    assert sorted(ids(timestamp_lte=JANUARY)) == ["a", "b"]
    assert len(ids(take=2, skip=4, order="asc")) == 1

    simulated = events("simulate-prices", **flags(event("f", v=10)))
    priced = events("calculate-prices", **flags(event("f", v=10)))
    found = events("get-prices", record_id="f")[0]
    assert [each["result"][0]["amount_excluding_tax"] for each in (simulated, priced, found)] == [30] * 3

    events("delete", matching="record_ids", record_ids="a,b")
    eventually(lambda: api.total(aggregator), 22)
    events("delete", matching="customer_id", customer_id="acme")
    eventually(lambda: [api.total(aggregator), api.total(aggregator, "globex")], [0, 16])
    events("delete", matching="event_type", event_type="call", answer="y")
    eventually(lambda: api.total(aggregator, "globex"), 0)
    api.send(event("g", v=32))
    eventually(lambda: api.total(aggregator), 32)
    events("delete", matching="all", answer="y")
    eventually(lambda: api.total(aggregator), 0)
    events.check_docs()


def test_customers(api, group):
    customers = group("customers")
    acme = customers(
        "create-customer", name="Acme", external_id="acme", currency="EUR", custom_properties={"tier": "gold"}
    )["id"]
    batch = customers("create-customers", customers=[{"name": "Globex", "external_id": "globex"}])
    assert [each["name"] for each in batch["created"]] == ["Globex"]
    assert customers("get", id=acme)["custom_properties"] == {"tier": "gold"}
    assert customers.rows("list", "name", external_id__equals="globex") == ["Globex"]
    assert customers.rows("list", "name", name__contains="cm") == ["Acme"]
    assert customers.rows("list", "name", search="nobody") == []
    assert customers("list", limit=1, include_total="true")["total"] == 2
    customers.refused("list", "is not a filter", country="FR")
    customers.refused("list", "is not a filter", name__starts_with="A")

    changed = customers("update", id=acme, name="Acme Ltd")
    assert (changed["name"], changed["currency"], changed["external_id"]) == ("Acme Ltd", "EUR", "acme")
    customers("archive", id=acme)
    assert customers.rows("list", "name") == ["Globex"]
    customers("unarchive", id=acme)
    assert api.get(f"/v1/customers/{acme}")["status"] == "active"
    customers("delete", id=acme, yes=True)
    api.get(f"/v1/customers/{acme}", 404)

    for each in ("portal-url", "tax-rates", "arr-history", "valuation"):
        customers.missing(f"get-customer-{each}", id="globex")
    customers.missing("bulk-update-customers-providers", stdin=[])
    customers.check_docs()


def test_products(api, group):
    products, aggregator = group("products"), api.aggregator()
    prices = [{"currency": "EUR", "prices": tiers((None, 3))}]
    calls = products(
        "create", name="Calls", type="dynamic", aggregator_id=aggregator, price_configurations=prices
    )["id"]
    flat = [{"currency": "EUR", "prices": fee(900)}]
    products("create", name="Support", type="flat_fee", price_configurations=flat)
    assert products.rows("list", "name", name__equals="Calls") == ["Calls"]
    assert products.rows("list", "name", type="flat_fee") == ["Support"]
    products("update", id=calls, name="Requests", custom_properties={"sku": 7})
    found = products("get", id=calls)
    assert (found["name"], found["type"], found["custom_properties"]) == ("Requests", "dynamic", {"sku": 7})
    assert found["price_configurations"][0]["prices"][0]["amount"] == 3
    products("archive", id=calls)
    assert products.rows("list", "name", status="archived") == ["Requests"]
    products("unarchive", id=calls)
    assert products.rows("list", "name", status="archived") == []
    products("delete", id=calls, yes=True)
    api.get(f"/v1/products/{calls}", 404)
    products.check_docs()


def test_price_configurations(api, group):
    configurations, aggregator = group("price-configurations"), api.aggregator()
    api.product(aggregator, tiers((None, 1)))
    product = api.product(aggregator, tiers((None, 3)))
    (only,) = configurations.rows("list", "id", product_id__equals=product)
    configurations("update-prices", id=only, stdin=tiers((10, 5), (None, 4)))
    assert [each["amount"] for each in configurations("get", id=only)["prices"]] == [5, 4]
    configurations("delete", id=only, yes=True)
    assert configurations.rows("list", "id", product_id=product) == []
    configurations.check_docs()


def test_subscriptions(api, group):
    subscriptions = group("subscriptions")
    acme, product = api.customer(), api.product(api.aggregator(), tiers((None, 3)))
    api.subscribe(product, api.customer("globex"))
    api.send(event("a", v=10))
    item = {"id": product, "metering_interval_type": "payment_interval", "bill_usage_difference": False}
    made = subscriptions(
        "create",
        customer_id=acme,
        activation_strategy="start_date",
        starts_at="2025-01-01T00:00:00Z",
        products=[item],
        contract_terms={"renew_automatically": True},
    )["id"]
    assert subscriptions.rows("list", "id", customer_id__equals=acme) == [made]
    subscriptions("update", id=made, name="Pro", custom_properties={"po": "17"})
    found = subscriptions("get", id=made)
    assert (found["name"], found["custom_properties"]) == ("Pro", {"po": "17"})
    eventually(lambda: api.charges(made)["amount_excluding_tax"], 30)
    subscriptions("cancel", id=made, cancel_at="2099-01-01T00:00:00Z", reason="Too dear")
    assert api.get(f"/v2/subscriptions/{made}")["cancel_at"].startswith("2099")
    assert subscriptions("reinstate", id=made)["cancel_at"] is None
    subscriptions.refused("update", "invoice_schedule", id=made, invoice_schedule="period_start")

    when = {"application_schedule": "immediately", "payment_schedule": "immediately"}
    change = {"id": made, "calculation_method": "pro_rata", **when}
    subscriptions.missing("create-subscription-update", **change, type="update_count", payload={})
    for each in ("create-subscription-updates", "simulate-subscription-updates"):
        subscriptions.missing(each, **change, updates=[])
    subscriptions.missing("renew", id=made, up_to=JANUARY)
    for each in ("pause", "activate", "reactivate", "refresh-subscription-seat-products"):
        subscriptions.missing(each, id=made)
    for each in ("arr-history", "valuation"):
        subscriptions.missing(f"get-subscription-{each}", id=made)
    subscriptions.check_docs()


def test_the_terms_of_a_price_list_that_it_shares_with_meterline(api, group):
    subscriptions, sold = group("subscriptions"), on_a_plan(api)
    rollover = {"credits_expiration_in_days": 62, "expire_credits_at_end_of_period": False}
    products = [
        {"id": sold.base, "payment_schedule": "start"},
        {"id": sold.credits, "credit_count": 100, **rollover},
    ]
    sale = {"customer_id": api.customer("globex"), "starts_at": "2025-01-01T00:00:00Z", "products": products}
    made = subscriptions("create", **sale, minimum_invoice_fee=4000)["id"]
    assert [
        (each["type"], each["in_advance"], each["amount_excluding_tax"])
        for each in api.charges(made)["lines"]
    ] == [
        ("fee", True, 2000),
        ("credits", False, 1000),
        ("minimum_invoice_fee", False, 1000),
    ]
    assert api.get(f"/v1/customers/globex/credits/{sold.credits}", at="2025-02-15")["current_balance"] == 200
    before = subscriptions("get", id=made)
    after = subscriptions("update", id=made, minimum_invoice_fee=4500)
    assert (after["minimum_invoice_fee"], after["products"]) == (4500, before["products"])

    assert subscriptions.rows("list", "id", plan_id=sold.plan) == [sold.subscription]
    assert subscriptions.rows("list", "id", plan_id__equals="pro") == [sold.subscription]
    subscriptions.refused("list", "is not a filter", plan_id__is_null="true")
    subscriptions.refused("create", "unknown option '--plan-id'", **sale, plan_id="pro")
    subscriptions.refused(
        "create", "coupons", **sale, coupons=[{"discount_percent": 10, "repeat": "forever"}]
    )
    subscriptions.refused("create", "invoice_schedule", **sale, invoice_schedule="period_start")
    subscriptions.refused("create", "template_id", **sale, template_id="pro")
    group("coupons").missing("create", name="Launch", type="percent", discount_percent=10)


def test_credits(api, group):
    credits, acme = group("customers-credits"), api.customer()
    weights = [{"aggregator_id": api.aggregator(), "weight": 1}]
    product = api.post("/v1/products", {"name": "Credits", "type": "credit", "credit_aggregators": weights})
    which = {"id": acme, "product_id": product["id"]}
    credits("create-customer-credit", **which, current_balance=100)
    credits("topup-customer-credits", **which, credit_count=50, expires_at="2099-01-01T00:00:00Z")
    credits("create-customer-credits-usage", **which, usage_retained=30)
    credits("update-customer-credit", **which, low_count_threshold=10)
    found = credits("get-customer-credit", **which)
    assert (found["current_balance"], found["low_count_threshold"]) == (120, 10)
    assert credits.rows("list-customer-credits", "current_balance", id=acme) == [120]
    assert credits.rows("list-customer-credit-transactions", "credit_count", **which, type="topup") == [
        50,
        100,
    ]
    credits.missing("purchase-customer-credits", **which, credit_count=5)
    credits.missing("list")
    credits.check_docs()


def test_webhooks(api, group):
    webhooks, crossed = group("webhooks"), "aggregator.threshold_crossed"
    with Receiver() as receiver:
        secret = base64.b64encode(b"k" * 24).decode()
        made = webhooks("create-webhook-endpoint", url=receiver.url, secret=secret, event_types=[crossed])[
            "id"
        ]
        webhooks("update-webhook-endpoint", id=made, url=receiver.url, description="Alerts")
        found = webhooks("get-webhook-endpoint", id=made)
        assert (found["description"], found["event_types"]) == ("Alerts", [crossed])
        assert webhooks.rows("list-webhook-endpoints", "id", limit=1) == [made]
        api.aggregator(thresholds=[{"name": name, "threshold_value": 5} for name in "ab"])

        api.send(event("b", found["created_at"], v=9))
        eventually(lambda: len(api.messages()), 2)
    first = webhooks("list-webhook-messages", limit=1, event_types=[crossed], after=JANUARY)
    second = webhooks("list-webhook-messages", limit=1, iterator=first["meta"]["iterator"])
    assert [each["data"][0]["id"] for each in (first, second)] == [each["id"] for each in api.messages()]
    assert webhooks.rows("list-webhook-messages", "id", before=JANUARY) == []
    assert webhooks.rows("list-webhook-messages", "id", event_types=["statement.closed"]) == []
    webhooks("delete-webhook-endpoint", id=made, yes=True)
    api.get(f"/v1/webhooks/endpoints/{made}", 404)
    webhooks.check_docs()
