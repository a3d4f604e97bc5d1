"""A client that openapi-python-client makes from the OpenAPI file calls every route."""

import importlib
import json
import os
import subprocess
import sys
from datetime import UTC, datetime
from typing import get_args, get_origin, get_type_hints

import pytest

from meterline_cli import openapi
from tests.support.client import event, eventually, tiers, where
from tests.support.processes import ROOT, Server
from tests.support.receiver import Receiver

TOOLS = ROOT / ".tools/generator/bin"
EVER = {"start_date": "2025-01-01", "end_date": "2025-02-01"}


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("generated") / "generated_client"
    options = ["--path", openapi.PATH, "--output-path", folder, "--meta", "none", "--fail-on-warning"]
    path = {"PATH": f"{TOOLS}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run([TOOLS / "openapi-python-client", "generate", *options], env=path, check=True)
    sys.path.insert(0, str(folder.parent))
    yield folder
    sys.path.remove(str(folder.parent))


def as_model(kinds, value):
    """The first of the generated types that takes the value."""
    for kind in get_args(kinds) if get_origin(kinds) not in (None, list) else [kinds]:
        if isinstance(value, list) and get_origin(kind) is list:
            return [as_model(get_args(kind)[0], each) for each in value]
        if isinstance(value, dict) and hasattr(kind, "from_dict"):
            try:
                return kind.from_dict(value)
            except KeyError:
                continue
    raise AssertionError(f"No type of {kinds} takes {value}")


def as_json(parsed):
    if isinstance(parsed, int):
        return parsed
    return [each.to_dict() for each in parsed] if isinstance(parsed, list) else parsed.to_dict()


def with_instants_read(value):
    """The client writes an instant in its own way."""
    if isinstance(value, dict):
        return {name: with_instants_read(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(with_instants_read, value))
    is_instant = isinstance(value, str) and value.endswith(("Z", "+00:00")) and value[10:11] == "T"
    return datetime.fromisoformat(value) if is_instant else value


class Generated:
    """Calls an operation by its id. Bodies and replies pass through the generated models."""

    def __init__(self, package, server):
        self.called, self._package = set(), package
        kind = importlib.import_module(package.name).AuthenticatedClient
        self._client = kind(server.url, token=server.key, httpx_args={"trust_env": False})

    def __getattr__(self, operation):
        (file,) = self._package.glob(f"api/*/{operation}.py")
        send = importlib.import_module(
            f"{self._package.name}.api.{file.parent.name}.{operation}"
        ).sync_detailed

        def call(*path, **given):
            if "body" in given:
                given["body"] = as_model(get_type_hints(send)["body"], given["body"])
            reply = send(*path, client=self._client, **given)
            assert reply.status_code < 300, reply.content
            self.called.add(operation)
            if reply.parsed is None:
                return reply.content
            if isinstance(reply.parsed, str):
                return reply.parsed
            assert with_instants_read(as_json(reply.parsed)) == with_instants_read(json.loads(reply.content))
            return as_json(reply.parsed)

        return call


@pytest.fixture
def client(package, tmp_path):
    with Server(tmp_path, "--rate-limit", 0) as server:
        yield Generated(package, server)


def test_a_rename_changes_only_the_name(client):
    seats = {"entity": "seat", "operation": "count", "type": "licensed", "allow_negative_values": True}
    before = client.create_aggregator(body={**seats, "where": where("role", "in", ["admin", 7])})
    after = client.update_aggregator(before["id"], body={"name": "Seats"})
    assert {name for name in after if after[name] != before[name]} - {"status"} == {"name", "updated_at"}


def test_every_route(client):
    with Receiver() as receiver:
        endpoint = client.create_endpoint(body={"url": receiver.url})["id"]
        service(client)
        customer = customers(client)
        aggregator = metering(client)
        product, configuration = catalogue(client, aggregator)
        subscription = billing(client, customer, product)
        credits(client, customer)
        webhooks(client, endpoint)
    plans(client)
    limits(client)
    deletions(client, aggregator)
    client.delete_subscription(subscription)
    client.delete_price_configuration(configuration)
    client.delete_product(product)
    client.delete_aggregator(aggregator)
    client.delete_customer(customer)
    assert client.called == {route.function.__name__ for _, route in openapi.routes()}


def service(client):
    client.get_health()
    assert b"Meterline" in client.get_console()
    assert b"import" in client.get_console_file("main.js")
    assert json.loads(client.get_openapi()) == json.loads(openapi.PATH.read_text())
    assert client.get_status()["records_set_aside"] == 0


def customers(client):
    made = client.create_customer(body={"external_id": "acme", "currency": "EUR", "tax_rate_custom": 20})[
        "id"
    ]
    client.create_customers(body={"customers": [{"external_id": "globex"}]})
    assert client.update_customer(made, body={"name": "Acme"})["tax_rate_custom"] == 20
    assert client.archive_customer(made)["status"] == "archived"
    assert client.unarchive_customer(made) == client.get_customer(made) == client.get_customer_v2("acme")
    assert [each["id"] for each in client.list_customers(name_contains="cm")["data"]] == [made]
    assert client.page_customers(limit=1, include_total=True)["total"] == 2
    return made


def metering(client):
    made = client.create_aggregator(body={"entity": "call", "operation": "sum", "property": "v"})["id"]
    client.update_aggregator(made, body={"name": "Calls"})
    assert client.get_aggregator(made)["name"] == client.list_aggregators()["data"][0]["name"] == "Calls"
    client.send_event(body=event("a", v=1, model="small"))
    batch = client.send_batch(body=[event("b", v=2, model="large"), event("c", "2999-01-01", v=1)])
    assert [each["index"] for each in batch["events_failed"]] == [1]
    cloud = {"specversion": "1.0", "id": "d", "source": "app", "type": "call", "subject": "acme"}
    client.send_foreign_events(body={**cloud, "time": "2025-01-20T00:00:00Z", "data": {"v": 4}})
    lago = {
        "transaction_id": "e",
        "external_subscription_id": "acme",
        "code": "call",
        "timestamp": 1737000000,
    }
    client.send_foreign_batch(body={"events": [{**lago, "properties": {"v": 8}}]})

    eventually(lambda: client.get_customer_usage("acme", made, **EVER)["total"], 15)
    assert client.list_customer_usage("acme", **EVER)[0]["total"] == 15
    assert client.get_customer_timeseries("acme", made, **EVER)["total"] == 15
    assert client.get_timeseries(made, **EVER)["total"] == 15
    assert client.group_by_customer(made, **EVER)["data"][0]["total"] == 15
    by_model = {"by": "model", **EVER}
    for groups in (
        client.get_customer_breakdown("acme", made, **by_model),
        client.get_breakdown(made, **by_model),
    ):
        assert [each["total"] for each in groups["data"]] == [12, 2, 1]
    assert len(client.list_customer_events("acme", made, **EVER)["data"]) == 4
    assert len(client.list_counted_events(made, **EVER)["data"]) == 4
    assert len(client.list_events(event_type="call")["data"]) == 4
    assert client.get_aggregator_usage(made)["name"] == "Calls"
    trial = {
        "aggregator": {"entity": "call", "operation": "sum", "expression": "v * 2"},
        "records": [{"id": 1, "v": 3}],
    }
    assert client.preview_aggregator(body=trial)[0]["number"] == 6
    assert client.list_event_types()["meta"]["total"] == 1
    return made


def catalogue(client, aggregator):
    product = client.create_product(body={"name": "API", "type": "dynamic", "aggregator_id": aggregator})[
        "id"
    ]
    prices = {"product_id": product, "currency": "EUR", "prices": tiers((None, 1))}
    made = client.create_price_configuration(body=prices)["id"]
    client.replace_prices(made, body=tiers((10, 0), (None, 100)))
    client.update_price_configuration(made, body={"name": "List"})
    client.archive_price_configuration(made)
    assert client.list_price_configurations(product_id=product)["data"] == []
    assert client.unarchive_price_configuration(made) == client.get_price_configuration(made)
    client.archive_product(product)
    assert client.update_product(product, body={"name": "Calls"})["status"] == "archived"
    assert (
        client.unarchive_product(product) == client.get_product(product) == client.list_products()["data"][0]
    )
    return product, made


def billing(client, customer, product):
    fields = {"customer_id": customer, "starts_at": "2025-01-01", "products": [{"id": product}]}
    made = client.create_subscription(body=fields)["id"]
    client.update_subscription(made, body={"name": "Pro"})
    assert client.cancel_subscription(made, body={"cancel_at": "2099-01-01"})["cancel_at"]
    assert client.reinstate_subscription(made) == client.get_subscription(made)
    assert client.list_subscriptions(customer_id_equals=customer)["meta"]["total"] == 1
    assert client.preview_subscription_change(made, body={"changes": {"name": "Max"}})["difference"] == 0
    assert len(client.list_line_events(made, product_id=product, period_start="2025-01-01")["data"]) == 4
    assert {"currency": "EUR", "currency_decimals": 2} in client.list_currencies()
    assert client.get_charges(made, at="2025-01-15")["total_amount"] == 600

    simulated, priced = (
        client.simulate_prices(body=event("f", v=1)),
        client.send_and_price_event(body=event("f", v=1)),
    )
    for each in (simulated, priced, *client.list_calculations(record_id="f")):
        assert each["result"][0]["amount_excluding_tax"] == 100
    assert (
        client.preview_prices(body={"prices": tiers((None, 2)), "quantities": [4]})["points"][0]["amount"]
        == 8
    )
    candidate = {"product_id": product, "prices": tiers((None, 2)), **EVER}
    assert client.backtest_prices(body=candidate)["total"]["candidate_amount"] == 32

    (closed,) = client.close_periods(made, body={"until": "2025-02-01"})["statements"]
    assert closed["total_amount"] == 720
    assert client.get_statement(closed["id"]) == client.list_statements()["data"][0] == closed
    assert client.export_statements(id=closed["id"]).endswith(",720,usage,,20,0,,false,\r\n")
    note = client.add_adjustment(made, body={"amount_excluding_tax": -5, "description": "Outage"})
    assert client.list_adjustments(made)["data"] == [note]
    (upcoming,) = client.list_upcoming_statements(made, until="2025-02-01")["statements"]
    assert (upcoming["id"], upcoming["total_amount"]) == (None, -6)
    client.delete_adjustment(made, note["id"])
    push = {"destination": "stripe", "item": "line-1", "revision": 1, "attempt": 1, "state": "sending"}
    client.record_push(closed["id"], body={**push, "external_customer_id": "cus_1"})
    assert len(client.list_pushes(closed["id"])["data"]) == 1
    return made


def credits(client, customer):
    prompts = client.create_aggregator(body={"entity": "prompt", "operation": "count"})["id"]
    fields = {"name": "Credits", "type": "credit", "credit_aggregators": [{"aggregator_id": prompts}]}
    product = client.create_product(body=fields)["id"]
    client.open_balance(customer, body={"product_id": product, "current_balance": 10})
    grant = client.top_up(customer, product, body={"credit_count": 5})["id"]
    client.change_expiry(customer, product, grant, body={"expires_at": "2099-01-01"})
    client.draw_credits(customer, product, body={"usage_retained": 2})
    client.update_balance(customer, product, body={"low_count_threshold": 12})
    spent = client.spend_credits(body=event("g", datetime.now(UTC).isoformat(), event_type="prompt"))
    for each in (
        *spent["balances"],
        client.get_balance(customer, product),
        *client.list_balances(customer)["data"],
    ):
        assert each["current_balance"] == 12
    assert client.list_credit_transactions(customer, product)["data"][0]["balance_after"] == 12


def webhooks(client, endpoint):
    assert client.update_endpoint(endpoint, body={"description": "All"}) == client.get_endpoint(endpoint)
    assert client.list_endpoints()["meta"]["total"] == 1
    (message,) = client.list_messages(event_types="statement.closed")["data"]
    assert client.get_message(message["id"])["data"]["total_amount"] == 720
    client.resend_message(message["id"], body={})
    client.delete_endpoint(endpoint)


def plans(client):
    client.create_product(body={"name": "Base", "code": "base", "type": "flat_fee"})
    base = {"id": "base", "prices": [{"type": "fee", "amount": 1000}], "payment_schedule": "start"}
    fields = {"name": "Pro", "currency": "EUR", "products": [base]}
    terms = {
        "discounts": [{"name": "Launch", "discount_percent": 10}],
        "minimum_invoice_fee": 2000,
        "commitment": {"amount": 3000, "interval": {"period": "months", "count": 1}},
    }
    made = client.create_plan(body={**fields, **terms, "code": "pro"})["id"]
    client.delete_plan(client.create_plan(body=fields)["id"])
    assert client.archive_plan("pro")["status"] == "archived"
    assert [client.unarchive_plan(made)] == [client.get_plan("pro")] == client.list_plans()["data"]

    sale = {"customer_id": "globex", "plan_id": "pro", "starts_at": "2025-01-01"}
    follows = client.create_subscription(body=sale)["id"]
    differs = client.create_subscription(body={**sale, "minimum_invoice_fee": 1})["id"]
    _, second = client.close_periods(follows, body={"until": "2025-02-01"})["statements"]
    assert [(each["type"], each["in_advance"], each["amount_excluding_tax"]) for each in second["lines"]] == [
        ("fee", True, 1000),
        ("discount", False, -100),
        ("minimum_invoice_fee", False, 1100),
        ("commitment", False, 1000),
    ]
    assert client.update_plan("pro", body={"minimum_invoice_fee": 3500})["version"] == 2

    def migrated(**how):
        job = client.start_migration("pro", body=how)["id"]
        eventually(lambda: client.get_migration("pro", job)["status"], "completed")
        return client.get_migration(made, job)

    assert [each["difference"] for each in migrated(dry_run=True)["comparisons"]] == [500]
    assert [each["subscription_id"] for each in migrated(apply_at="next_period")["skipped"]] == [differs]
    assert client.get_subscription(follows)["pending_change"]["plan_version"] == 2
    assert [each["moved"] for each in client.list_migrations("pro")["data"]] == [1, 1]


def limits(client):
    client.create_aggregator(body={"code": "pages", "entity": "page", "operation": "count"})
    customer = client.create_customer(body={"external_id": "limited"})["id"]
    limit = {"code": "pages", "aggregator_id": "pages", "max": 2, "alert_at_percent": [50]}
    client.create_subscription(body={"customer_id": customer, "starts_at": "2025-01-01", "limits": [limit]})
    sent = event("p", datetime.now(UTC).isoformat(), "limited", "page")
    assert client.spend_credits(body=sent, hold_for=3600)["limits"] == client.get_limits(customer)["limits"]
    assert [each["limits"][0]["percent"] for each in client.list_reached_limits()["data"]] == [50]


def deletions(client, aggregator):
    assert client.delete_matching_events(body={"matching": "record_ids", "record_ids": ["a"]}) == 1
    eventually(lambda: client.get_customer_usage("acme", aggregator, **EVER)["total"], 15)
    job = client.delete_matching_events(body={"matching": "customer_id", "customer_id": "acme"})
    eventually(lambda: client.get_customer_usage("acme", aggregator, **EVER)["total"], 0)
    assert client.get_deletion(job["id"])["customer_id"] == "acme"
