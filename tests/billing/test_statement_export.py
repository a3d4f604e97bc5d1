"""The one CSV of statements. The clock stands on 15 June 2025."""

import csv
import io

import pytest

from meterline.billing.statements import export
from tests.support.client import event, group, tiers, where
from tests.support.price_lists import billed_with_late_usage, on_a_plan

AMOUNTS = ("amount_excluding_tax", "tax_amount", "total_amount")


def pages(api, **query):
    while True:
        reply = api.raw("GET", "/v1/statements/export", **query)
        assert (reply.status_code, reply.headers["content-type"]) == (200, "text/csv; charset=utf-8")
        yield reply.text
        if "next-cursor" not in reply.headers:
            return
        query["cursor"] = reply.headers["next-cursor"]


def rows(api, **query):
    return list(csv.DictReader(io.StringIO("".join(pages(api, **query)), newline="")))


@pytest.fixture
def statements(api):
    api.customer(name='=1+1,"\u00e9"', tax_rate_custom="7.7")
    prices = [group("EU", where("r", "equals", "eu"), tiers((None, 151))), {"prices": tiers((None, 7))}]
    subscription = api.subscribe(
        api.product(api.aggregator(), *prices), starts_at="2025-01-01", min_amount=999
    )
    api.batch([event("a", "2025-01-05", v=5, r="eu"), event("b", "2025-01-06", v=3)])
    made = api.close(subscription, until="2025-03-01")
    api.send(event("late", "2025-01-07", v=9, r="eu"))
    return made + api.close(subscription, until="2025-04-01")


def test_rows_add_up_to_their_statements_and_say_what_they_bill(api, statements):
    found = rows(api, timezone="Asia/Tokyo")
    for each in statements:
        own = [row for row in found if row["statement_id"] == each["id"]]
        assert [sum(int(row[name]) for row in own) for name in AMOUNTS] == [each[name] for name in AMOUNTS]
    assert [
        (row["item"], row["price_group_name"], row["bound"], row["total_amount"]) for row in found[:3]
    ] == [
        ("line-1", "EU", "", "813"),
        ("line-2", "", "", "23"),
        ("line-3", "", "min_amount", "240"),
    ]
    assert (found[0]["customer_name"], found[0]["period_start"]) == (
        '\'=1+1,"\u00e9"',
        "2025-01-01T09:00:00+09:00",
    )
    assert (found[-1]["corrects_statement_id"], found[-1]["bound"]) == (statements[0]["id"], "min_amount")


def test_columns_keep_their_places(api):
    (header,) = pages(api)
    assert header.strip().split(",") == [
        *("statement_id", "number", "subscription_id", "customer_id", "closed_at", "external_id"),
        *("customer_name", "item", "corrects_statement_id", "product_id", "product_name", "price_group_id"),
        *("price_group_name", "bound", "period_start", "period_end", "quantity", "currency"),
        *("currency_decimals", *AMOUNTS, "type", "unit_name", "tax_rate", "unpriced_count", "waived_amount"),
        *("in_advance", "discount_id"),
    ]


def test_discounts_shortfalls_overage_and_lines_in_advance_are_told_apart_and_add_up(api):
    sold = on_a_plan(api, discount="=Launch")
    statements, found = billed_with_late_usage(api, sold), rows(api)
    for each in statements:
        own = [row for row in found if row["statement_id"] == each["id"]]
        assert [sum(int(row[name]) for row in own) for name in AMOUNTS] == [each[name] for name in AMOUNTS]
    launch, fixed = (each["id"] for each in api.get(f"/v2/subscriptions/{sold.subscription}")["discounts"])
    names = ("type", "product_id", "product_name", "in_advance", "discount_id")
    assert {tuple(row[name] for name in names) for row in found} == {
        ("fee", sold.base, "Base", "true", ""),
        ("credits", sold.credits, "Credits", "false", ""),
        ("overage", sold.credits, "Credits", "false", ""),
        ("discount", "", "'=Launch", "false", launch),
        ("discount", "", "Discount", "false", fixed),
        ("minimum_invoice_fee", "", "Minimum", "false", ""),
        ("commitment", "", "Commitment", "false", ""),
    }
    assert (found[0]["period_start"][:10], found[0]["period_end"][:10]) == ("2025-01-01", "2025-02-01")
    assert [(row["type"], row["discount_id"]) for row in found if row["corrects_statement_id"]] == [
        ("overage", ""),
        ("discount", launch),
        ("minimum_invoice_fee", ""),
        ("commitment", ""),
    ]


@pytest.mark.parametrize(("limit", "value"), [("PAGE_STATEMENTS", 1), ("MAX_REPLY_BYTES", 1800)])
def test_pages_join_to_the_whole_also_when_one_ends_within_a_statement(
    api, statements, monkeypatch, limit, value
):
    (whole,) = pages(api)
    monkeypatch.setattr(export, limit, value)
    parts = list(pages(api))
    assert len(parts) >= len(statements)
    assert "".join(parts) == whole


def test_it_takes_the_filters_of_the_list(stack, statements):
    api, second = stack.api, statements[1]
    assert {row["number"] for row in rows(api, id=second["id"])} == {"2"}
    assert {row["number"] for row in rows(api, customer_id="acme", closed_at__gte=second["closed_at"])} == {
        "2",
        "3",
    }
    assert rows(api, customer_id="nobody") == rows(stack.client("other")) == []
    assert rows(api, closed_at__gte="2025-06-01", closed_at__lt="2025-05-01") == []


def test_a_deleted_customers_statements_have_no_name(api, statements):
    api.delete(f"/v2/subscriptions/{statements[0]['subscription_id']}")
    api.delete("/v1/customers/acme")
    assert {(row["external_id"], row["customer_name"]) for row in rows(api)} == {("", "")}


@pytest.mark.parametrize("name", ["cursor", "timezone", "take"])
def test_a_bad_parameter_is_named(api, name):
    reply = api.raw("GET", "/v1/statements/export", **{name: "7"})
    assert (reply.status_code, name in reply.text) == (400, True)


def test_a_customer_that_has_taken_over_a_deleted_ones_id_is_named(local):
    api = local.api
    subscription = api.sell(tiers((None, 7)))
    (statement,) = api.close(subscription, until="2025-02-01")
    api.delete(f"/v2/subscriptions/{subscription}")
    api.delete("/v1/customers/acme")
    api.customer("acme", name="Acme again", previous_external_ids=[statement["customer_id"]])
    owner = api.get(f"/v1/customers/{statement['customer_id']}")
    (row,) = csv.DictReader(io.StringIO(api.raw("GET", "/v1/statements/export").text))
    assert (row["external_id"], row["customer_name"]) == (owner["external_id"], owner["name"])
