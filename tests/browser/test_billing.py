"""Statements, credits, webhooks and charts, with markup wherever a user's text goes."""

import csv
import io
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from tests.support.client import event, eventually, group, tiers, where
from tests.support.console import MARKUP, NOW, amount, downloaded, enter, follow, press, settled, visit
from tests.support.processes import meterline, signed_in
from tests.support.receiver import Receiver


@pytest.fixture
def billed(api):
    """January is closed at 5 EU units and 1 other, and February's statement adjusts it for 2 more."""
    customer = api.customer(name=MARKUP, tax_rate_custom="7.7")
    calls = api.aggregator(name=MARKUP, thresholds=[{"name": MARKUP, "threshold_value": 1000}])
    prices = group(MARKUP, where("r", "equals", "eu"), tiers((None, 150))), tiers((None, 7))
    product = api.product(calls, *prices, name=MARKUP)
    subscription = api.subscribe(product)
    api.amend(subscription, name=MARKUP)
    api.send(event(MARKUP, v=5, r="eu"), event("us", v=1, r=MARKUP), event("now", NOW, v=4, r=MARKUP))
    eventually(lambda: api.total(calls), 10)
    (first,) = api.close(subscription, until="2025-02-01")
    api.send(event("late", v=2, r="eu"))
    eventually(lambda: api.total(calls), 12)
    (second,) = api.close(subscription, until="2025-03-01")
    fields = {"name": MARKUP, "type": "credit", "credit_aggregators": [{"aggregator_id": calls}]}
    credits = api.post("/v1/products", fields)["id"]
    api.post("/v1/customers/acme/credits", {"product_id": credits, "current_balance": 10, "starts_at": NOW})
    return SimpleNamespace(**locals())


def test_an_adjustment_leads_to_its_period_and_a_line_to_its_events(page, billed):
    visit(page, "statements")
    follow(page, "No. 2")
    expect(page.locator("tr.adjustment")).to_contain_text("Corrects 2025-01-01 until 2025-02-01 UTC")
    expect(page.locator("tr.grand")).to_contain_text(amount("3.23 EUR"))
    follow(page, billed.first["id"])
    expect(page.locator("tr.grand")).to_contain_text(amount("8.15 EUR"))
    page.emulate_media(media="print")
    expect(page.locator("nav:visible, button:visible")).to_have_count(0)
    expect(page.locator("tr.grand")).to_be_visible()
    page.emulate_media(media="screen")
    follow(page, f"{MARKUP} · {MARKUP}")
    expect(page.get_by_text("The quantity is now 7.")).to_be_visible()
    expect(page.locator("tbody td:nth-child(2)")).to_have_text(["late", MARKUP])


def test_the_csv_is_that_of_the_command(page, server, api, billed):
    api.erase(MARKUP)
    eventually(lambda: api.total(billed.calls), 7)
    assert api.close(billed.subscription, until="2025-04-01")[0]["tax_amount"] < 0
    visit(page, "statements")
    exported = meterline("statements", "export", env=signed_in(server.url, server.key)).stdout
    found, expected = (
        list(csv.DictReader(io.StringIO(each)))
        for each in (downloaded(page, "Download all as CSV"), exported)
    )
    assert (len(found), found) == (8, expected)


def test_credits_are_granted_and_drawn_over_time(page, api, billed):
    visit(page, "customer?id=acme")
    page.get_by_role("group", name="Balances").get_by_role("link").click()
    expect(page.locator(".total")).to_have_text("6 credits")
    enter(page.locator("form"), Credits=MARKUP)
    press(page, "Grant credits")
    expect(page.get_by_role("alert")).to_contain_text("not a number")
    enter(page.locator("form"), Credits="0.10000000000000000001", Expires="2099-01-01")
    press(page, "Grant credits")
    expect(page.locator(".total")).to_have_text("6.10000000000000000001 credits")
    expect(page.get_by_role("group", name="Grants").locator("tbody tr")).to_contain_text(
        ["2099-01-01", "Never"]
    )
    expect(page.get_by_role("group", name="History")).to_contain_text("\N{MINUS SIGN}4")
    page.locator(".plot").press("End")
    expect(page.locator(".readout")).to_contain_text("now: 6.10000000000000000001")

    api.customer("globex")
    visit(page, "customer?id=globex")
    press(page, "Open a balance…")
    enter(page.get_by_role("dialog"), Credits="25")
    press(page, "Open balance")
    expect(page.locator(".total")).to_have_text("25 credits")


def test_a_chart_is_broken_down_and_a_threshold_meets_the_running_total(page, billed):
    visit(page, "usage?from=2025-01-01&to=2025-01-31")
    enter(page, Break_down_by="r")
    press(page, "Show")
    expect(page.locator("tr:has(.swatch)")).to_have_text(["eu7", f"{MARKUP}1"])
    page.reload()
    expect(page.locator("tr:has(.swatch)")).to_have_count(2)
    expect(page.locator("line.threshold")).to_have_count(0)

    visit(page, "customer?id=acme")
    running = page.locator("figure:has(line.threshold)")
    expect(running.locator("text.threshold")).to_have_text(f"{MARKUP}: 1,000")
    for _ in range(int(NOW[8:10])):
        running.locator(".plot").press("ArrowRight")
    expect(running.locator(".readout strong")).to_have_text("4")


def test_seats_are_drawn_over_time(page, api):
    seats = api.aggregator(type="licensed")
    api.send(event("a", "2025-01-01", v=2), event("a", "2025-01-03", v=5))
    eventually(lambda: api.total(seats), 5)
    visit(page, "usage?from=2025-01-01&to=2025-01-04")
    for key, shown in (("Home", "Jan 1: 2"), ("End", "Jan 4: 5")):
        page.locator(".plot").press(key)
        expect(page.locator(".readout")).to_have_text(shown)


def test_an_endpoint_gets_a_message_that_can_be_resent(page, api):
    with Receiver(lambda handler: handler.reply(200, MARKUP.encode())) as receiver:
        visit(page, "webhooks")
        press(page, "New endpoint")
        enter(page, Address=receiver.url, Description=MARKUP)
        page.get_by_role("checkbox", name="aggregator.updated").check()
        press(page, "Save endpoint")
        expect(page.locator("dialog pre")).to_contain_text("whsec_")
        press(page, "Done")
        api.put(f"/v1/aggregators/{api.aggregator()}", {"name": MARKUP})
        eventually(lambda: [len(each["attempts"]) for each in api.messages()], [1])
        page.reload()
        expect(page.get_by_role("group", name="Messages")).to_contain_text("Delivered")
        page.get_by_role("button", name="Inspect").click()
        expect(page.get_by_role("group", name="Attempts").locator("tbody tr")).to_contain_text([MARKUP])
        press(page, "Resend")
        eventually(lambda: page.wait_for_timeout(20) or len(api.messages()[0]["attempts"]), 2)
        press(page, "Refresh")
        expect(page.get_by_role("group", name="Attempts").locator("tbody tr")).to_have_count(2)
    press(page, "Close")
    for name in (f"Edit {receiver.url}", "Delete…", "Delete endpoint"):
        press(page, name)
    expect(page.get_by_text("No endpoints yet")).to_be_visible()


def test_a_banner_shows_while_usage_is_behind(page):
    status = {"rollup_lag_seconds": 300, "records_set_aside": 0}
    page.route("**/v1/status", lambda route: route.fulfill(json=status))
    page.clock.install()
    visit(page, "products")
    expect(page.locator(".banner")).to_contain_text("about 5 minutes behind")
    status["rollup_lag_seconds"] = 0
    page.clock.run_for(30_000)
    expect(page.locator(".banner")).to_be_empty()


def test_a_read_key_sees_every_page_on_a_narrow_screen_and_changes_nothing(page, server, api, billed):
    key = meterline("keys", "create", "--scope", "read", "--data", server.data).stdout.strip()
    api.listen(description=MARKUP)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(f"{server.url}/console#key={key}")
    subscription, customer = billed.subscription, billed.customer
    attempts = {
        "usage": [],
        "products": [],
        "customers": [],
        "subscriptions": [],
        f"customer?id={customer}": [],
        f"statement?id={billed.second['id']}": [],
        f"line?subscription={subscription}&product={billed.product}&start=2025-01-01T00:00:00Z": [],
        f"product?id={billed.product}": ["Save product"],
        f"product?id={billed.credits}": ["Save product"],
        f"aggregator?id={billed.calls}": ["Save aggregator"],
        f"customer-form?id={customer}": ["Save customer"],
        f"subscription-form?customer={customer}": ["Create subscription"],
        f"subscription-form?id={subscription}": ["Review…", "Save the change"],
        f"subscription?id={subscription}": ["Cancel subscription…", "Review…", "Save the change"],
        "statements": ["Close now…", "Close periods"],
        f"credits?customer={customer}&product={billed.credits}": ["Grant credits"],
        "webhooks": ["Edit https://hooks.example/in", "Save endpoint"],
    }
    for view, buttons in attempts.items():
        visit(page, view)
        settled(page)
        assert page.get_by_role("alert").count() == page.locator("main b, main img").count() == 0, view
        assert page.locator("html").evaluate("node => node.scrollWidth") <= 360, view
        if view.startswith("credits"):
            enter(page.locator("form"), Credits="1")
        for each in buttons:
            press(page, each)
        if buttons:
            expect(page.get_by_role("alert")).to_contain_text("lacks the 'admin' scope")
    assert len(api.statements()) == 2


def test_a_banner_shows_while_nothing_is_counted_or_the_audit_is_needed(page):
    status = {
        "rollup_lag_seconds": 0,
        "rollup_silent_seconds": 600,
        "audit_needed": True,
        "records_set_aside": 0,
    }
    page.route("**/v1/status", lambda route: route.fulfill(json=status))
    visit(page, "products")
    expect(page.locator(".banner")).to_contain_text("Nothing has been counted for about 10 minutes")
    expect(page.locator(".banner")).to_contain_text("Run meterline audit --repair")
