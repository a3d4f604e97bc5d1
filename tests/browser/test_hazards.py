"""Forms that could save something other than what the person meant."""

import csv
import io
from datetime import UTC, datetime, timedelta

from playwright.sync_api import expect

from tests.support.client import event, eventually, group, tiers, where
from tests.support.console import NOW, downloaded, enter, follow, press, visit
from tests.support.processes import meterline, signed_in

FEE = [{"type": "fee", "amount": 3000}]
TODAY = datetime.now(UTC).date()
FIRST = TODAY.replace(day=1).isoformat()


def lose_one_reply(page, pattern):
    """The server does the work, and the answer never arrives."""

    def lose(route):
        route.fetch()
        route.abort()

    page.route(pattern, lose, times=1)


def save_change(page):
    press(page, "Review…")
    press(page, "Save the change")
    expect(page.get_by_role("heading", name="Terms")).to_be_visible()


def test_granting_again_after_a_lost_reply_grants_once(page, api):
    api.customer()
    fields = {
        "name": "Credits",
        "type": "credit",
        "credit_aggregators": [{"aggregator_id": api.aggregator()}],
    }
    product = api.post("/v1/products", fields)["id"]
    api.post("/v1/customers/acme/credits", {"product_id": product})
    visit(page, f"credits?customer=acme&product={product}")
    lose_one_reply(page, "**/topup")
    enter(page.locator("form"), Credits="500")
    press(page, "Grant credits")
    expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
    press(page, "Grant credits")
    expect(page.get_by_text("The credits were granted.")).to_be_visible()
    assert api.get(f"/v1/customers/acme/credits/{product}")["current_balance"] == 500


def test_subscribing_again_after_a_lost_reply_bills_one_fee(page, api):
    api.customer()
    api.product(None, FEE, type="flat_fee")
    visit(page, "subscription-form?customer=acme")
    lose_one_reply(page, "**/v2/subscriptions")
    press(page, "Create subscription")
    expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
    press(page, "Create subscription")
    expect(page.get_by_role("heading", name="Terms")).to_be_visible()
    made = api.get("/v2/subscriptions")["data"]
    assert [api.charges(each["id"], None)["total_amount"] for each in made] == [3000]


def test_changing_one_product_leaves_the_charge_of_another_whose_tiers_have_a_from(page, api):
    api.customer()
    calls = api.aggregator()
    usage, fee = api.product(calls, tiers((None, 1))), api.product(None, FEE, type="flat_fee")
    own = [
        {"type": "volume", "from": 0, "to": 100, "amount": 0},
        {"type": "volume", "from": 100, "amount": 50},
    ]
    products = [
        {"id": usage, "prices": own, "payment_interval": {"count": 1, "period": "years"}},
        {"id": fee},
    ]
    start = (TODAY - timedelta(100)).isoformat()
    made = api.post("/v2/subscriptions", {"customer_id": "acme", "starts_at": start, "products": products})
    api.send(event("old", start, v=100), event("new", NOW, v=100))
    eventually(lambda: api.total(calls), 200)

    def charged():
        lines = api.charges(made["id"], None)["lines"]
        return sum(each["amount_excluding_tax"] for each in lines if each["product_id"] == usage)

    assert charged() == 5000
    visit(page, f"subscription-form?id={made['id']}")
    enter(page, Prices="own")
    enter(page, Price="40", New_terms_apply="date", Day=TODAY.isoformat())
    save_change(page)
    assert charged() == 5000


def test_a_typed_price_outlasts_a_change_of_the_price_type(page, api):
    product = api.product(api.aggregator(), tiers((None, 10)))
    visit(page, f"product?id={product}")
    enter(page, Price="0.25", Price_type="bulk")
    press(page, "Save product")
    expect(page.get_by_text("The product was saved.")).to_be_visible()
    (tier,) = api.get(f"/v1/products/{product}")["price_configurations"][0]["prices"]
    assert (tier["type"], tier["amount"]) == ("bulk", 25)


def test_the_chosen_product_outlasts_a_change_of_the_currency(page, api):
    api.customer(currency=None)
    both = [{"prices": FEE, "currency": each} for each in ("EUR", "USD")]
    for name in ("Basic", "Premium"):
        api.product(None, *both, type="flat_fee", name=name)
    visit(page, "subscription-form?customer=acme")
    choice = page.get_by_label("Product", exact=True)
    (chosen,) = choice.select_option(index=1)
    enter(page, Currency="USD")
    assert choice.input_value() == chosen


def test_the_prices_it_was_sold_with_are_not_replaced_by_the_catalogue(page, api):
    api.customer()
    product = api.product(api.aggregator(), tiers((None, 3)))
    subscription = api.subscribe(product, starts_at=FIRST)
    yearly = {"count": 1, "period": "years"}
    raised = {"currency": "EUR", "billing_interval": yearly, "prices": tiers((None, 9))}
    api.post("/v1/price-configurations", {"product_id": product, **raised})
    visit(page, f"subscription-form?id={subscription}")
    enter(page, Billed_every="year", New_terms_apply="next_period")
    said = page.get_by_label("Prices", exact=True).input_value()
    save_change(page)
    (pending,) = api.get(f"/v2/subscriptions/{subscription}")["pending_change"]["products"]
    assert (said, pending["rates"][0]["prices"][0]["amount"]) == ("catalogue", 9)


def test_a_product_added_beside_a_pending_change_outlasts_it(page, api):
    api.customer()
    usage, fee = api.product(api.aggregator(), tiers((None, 3))), api.product(None, FEE, type="flat_fee")
    subscription = api.subscribe(usage, starts_at=FIRST)
    api.amend(subscription, {"id": usage, "prices": tiers((None, 5))}, apply_at="next_period")
    visit(page, f"subscription-form?id={subscription}")
    press(page, "Add product")
    enter(page, Product=fee)
    press(page, "Review…")
    expect(page.get_by_role("dialog")).to_contain_text("The pending change still applies")
    press(page, "Save the change")
    expect(page.get_by_text("The subscription was changed.")).to_be_visible()
    pending = api.get(f"/v2/subscriptions/{subscription}")["pending_change"]
    assert sorted(each["id"] for each in pending["products"]) == sorted([usage, fee])


def test_renaming_an_aggregator_keeps_what_it_measures(page, api):
    calls = api.aggregator(name="Calls", where=where("region ", "equals", "eu"))
    api.send(event("a", v=7, **{"region ": "eu"}))
    eventually(lambda: api.total(calls), 7)
    before = api.get(f"/v1/aggregators/{calls}")["where"]
    visit(page, f"aggregator?id={calls}")
    enter(page, Name="Requests")
    press(page, "Save aggregator")
    expect(page.get_by_text("The aggregator was saved.")).to_be_visible()
    assert api.get(f"/v1/aggregators/{calls}")["where"] == before


def test_renaming_a_customer_keeps_a_tax_rate_that_was_set_meanwhile(page, api):
    customer = api.customer(name="Acme")
    visit(page, f"customer-form?id={customer}")
    enter(page, Name="Acme Ltd")
    api.put(f"/v1/customers/{customer}", {"tax_rate_custom": 20})
    press(page, "Save customer")
    expect(page.get_by_text("The customer was saved.")).to_be_visible()
    assert api.get(f"/v1/customers/{customer}")["tax_rate_custom"] == 20


def test_the_csv_says_what_that_of_the_command_does_for_any_name(page, server, api):
    currency = "KWD"
    api.customer("00123", name="N/A", currency=currency, timezone="Asia/Tokyo", tax_rate_custom="7.7")
    calls = api.aggregator()
    prices = [group("$100", where("r", "equals", "eu"), tiers((None, 151))), {"prices": tiers((None, 7))}]
    product = api.product(calls, *({**each, "currency": currency} for each in prices), name="TRUE")
    subscription = api.subscribe(product, "00123", "2025-01-01T10:00:00.250Z", min_amount=5001)
    api.send(event("a", customer="00123", v=5, r="eu"))
    eventually(lambda: api.total(calls, "00123"), 5)
    api.close(subscription, until="2025-02-02")
    visit(page, "statements")
    exported = meterline("statements", "export", env=signed_in(server.url, server.key)).stdout
    found, expected = (
        list(csv.DictReader(io.StringIO(each)))
        for each in (downloaded(page, "Download all as CSV"), exported)
    )

    def meant(row):
        times = {
            name: datetime.fromisoformat(row[name]) for name in ("closed_at", "period_start", "period_end")
        }
        return {name: each.removeprefix("'") for name, each in row.items()} | times

    assert list(map(meant, found)) == list(map(meant, expected))
    assert found[0]["external_id"] == "'00123"


def test_a_line_of_a_period_that_was_cancelled_away_opens_without_an_error(page, api):
    subscription = api.sell(tiers((None, 3)))
    api.close(subscription, until="2025-03-01")
    api.cancel(subscription, cancel_at="2025-01-20")
    visit(page, "statements")
    follow(page, "No. 2")
    follow(page, "API")
    expect(page.locator("[aria-busy]")).to_have_count(0)
    page.wait_for_selector("main h1:has-text('Events behind'), main [role=alert]")
    assert page.get_by_role("alert").all_inner_texts() == []


def hold(page, pattern):
    """Keeps back the first such request. The function returned waits for it, and gives it."""
    held = []
    page.route(pattern, lambda route: held.append(route), times=1)

    def waiting():
        eventually(lambda: page.wait_for_timeout(20) or len(held), 1)
        return held[0]

    return waiting


def test_a_late_refusal_of_an_old_key_does_not_sign_out_the_new_one(page, server):
    waiting = hold(page, "**/v1/webhooks/endpoints*")
    follow(page, "Webhooks")
    request = waiting()
    press(page, "Sign out")
    page.evaluate("location.hash = '#/customer-form'")
    other = meterline("keys", "create", "--scope", "admin", "--data", server.data).stdout.strip()
    enter(page, API_key=other)
    press(page, "Sign in")
    enter(page, Name="Half typed")
    with page.expect_request_finished(lambda each: "webhooks/endpoints" in each.url):
        request.fulfill(status=401, json={"message": "Revoked"})
    press(page, "Save customer")
    expect(page.get_by_role("heading", name="Half typed")).to_be_visible()


def test_a_slow_save_does_not_pull_one_back_from_another_page(page):
    visit(page, "customer-form")
    enter(page, Name="Acme")
    waiting = hold(page, "**/v1/customers")
    press(page, "Save customer")
    request = waiting()
    follow(page, "Webhooks")
    request.continue_()
    expect(page.get_by_text("The customer was saved.")).to_be_visible()
    assert page.evaluate("location.hash") == "#/webhooks"


def test_leaving_the_dialog_that_closes_periods_goes_where_was_asked(page):
    visit(page, "statements")
    press(page, "Close now…")
    waiting = hold(page, "**/v2/subscriptions?*")
    press(page, "Close periods")
    waiting().fulfill(json={"data": [{"id": "sub_gone"}], "meta": {"total": 1}})
    expect(page.get_by_role("alert")).to_contain_text("could not be closed")
    page.evaluate("location.hash = '#/webhooks'")
    expect(page.locator("dialog")).to_have_count(0)
    assert page.evaluate("location.hash") == "#/webhooks"
