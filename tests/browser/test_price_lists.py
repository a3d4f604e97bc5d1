"""Plans, billing in advance, discounts and shortfalls: the console shows them, and its forms keep them."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.client import tiers
from tests.support.console import MARKUP, amount, enter, follow, press, settled, visit
from tests.support.price_lists import billed_with_late_usage, fee, on_a_plan

OVERALL = ("plan_id", "plan_version", "discounts", "minimum_invoice_fee", "commitment")


@pytest.fixture
def sold(api):
    return on_a_plan(api, discount=MARKUP, plan=MARKUP)


def shown(api, sold):
    return api.get(f"/v2/subscriptions/{sold.subscription}")


def fact(page, name):
    return page.locator("dt", has_text=re.compile(f"^{name}")).locator("+ dd")


def cells(page, kind):
    """Each row's first line of text, quantity and amount."""
    rows = (each.locator("td").all_inner_texts() for each in page.locator(kind).all())
    return [(name.splitlines()[0], quantity, money.split()[0]) for name, quantity, money in rows]


def less(figure):
    return f"\N{MINUS SIGN}{figure}"


def save_change(page):
    press(page, "Review…")
    press(page, "Save the change")
    expect(page.get_by_role("heading", name="Terms")).to_be_visible()


def test_a_statement_explains_each_step_and_links_only_to_what_exists(page, api, sold):
    _, second, third, fourth = billed_with_late_usage(api, sold)
    visit(page, "statements")
    expect(page.get_by_role("row", name="No. 1")).to_contain_text("In advance until 2025-02-01")
    follow(page, "No. 2")
    expect(page.locator("tr.grand")).to_contain_text(amount("56.00 EUR"))
    assert cells(page, "tr.line") == [
        ("Credits", "1", "10.00"),
        ("Credits · overage", "50", "1.00"),
        ("Base In advance", "1", "20.00"),
        (f"{MARKUP} · discount", "", less("1.10")),
        ("Discount", "", less("1.00")),
        ("Shortfall from the minimum", "", "23.10"),
    ]
    reasons = (
        "10% of 11.00 EUR",
        "Up to 1.00 EUR off 20.00 EUR",
        "50.00 EUR, less the 26.90 EUR that the period",
    )
    expect(page.locator("tr.line")).to_contain_text([amount(each) for each in reasons])
    expect(fact(page, "Period")).to_have_text("Several, until 2025-03-01 UTC")
    expect(page.locator("tr.line a")).to_have_text(["Credits", "Base"])
    follow(page, "Base")
    expect(page.locator("header.page")).to_contain_text("2025-02-01 until 2025-03-01")

    visit(page, f"statement?id={third['id']}")
    expect(page.locator("tr.line").last).to_contain_text(
        amount("120.00 EUR, less the 100.00 EUR that the term")
    )
    visit(page, f"statement?id={fourth['id']}")
    expect(page.locator("tr.adjustment a")).to_have_text([*[second["id"]] * 3, third["id"]])
    assert cells(page, "tr.adjustment") == [
        ("Adjustment: Credits · overage", "1,450", "29.00"),
        (f"Adjustment: {MARKUP} · discount", "", less("2.90")),
        ("Adjustment: Shortfall from the minimum", "", less("23.10")),
        ("Adjustment: Shortfall from the commitment", "", less("3.00")),
    ]


def test_a_subscription_shows_its_plan_and_terms_and_what_is_to_become_of_them(page, api, sold):
    api.put("/v1/plans/pro", {"minimum_invoice_fee": 9000})
    api.amend(sold.subscription, minimum_invoice_fee=6000, commitment=None, apply_at="2099-01-01")
    visit(page, f"subscription?id={sold.subscription}")
    expect(fact(page, "Plan")).to_have_text(f"{MARKUP}, version 1 of 2")
    expect(fact(page, "Products").locator(".note")).to_have_text(
        ["Billed in advance.", "Overage is billed. Credits last 31 days."]
    )
    expect(fact(page, "Discounts").locator("div")).to_have_text(
        [f"{MARKUP}: 10% off all products, ended 2025-02-01", "Discount: 1.00 EUR a period off Base"]
    )
    expect(fact(page, "Minimum")).to_have_text("50.00 EUR a period")
    expect(fact(page, "Commitment")).to_have_text("120.00 EUR every 2 months")
    pending = fact(page, "From 2099-01-01")
    expect(pending).to_contain_text("with its own commitment, minimum")
    expect(pending).to_contain_text("Minimum: 60.00 EUR a period")
    expect(pending).not_to_contain_text("Commitment:")
    expect(page.locator("tr.line", has_text="Base")).to_contain_text("In advance")
    expect(page.locator("tr.line", has_text="Shortfall from the minimum")).to_contain_text("21.00 EUR")
    expect(page.locator("tr.line a")).to_have_count(2)


def test_a_rename_changes_nothing_else_of_a_subscription_to_a_plan(page, api, sold):
    before = api.amend(sold.subscription, minimum_invoice_fee=6000, apply_at="2099-01-01")
    visit(page, f"subscription-form?id={sold.subscription}")
    expect(page.get_by_text("Its products follow a plan.")).to_be_visible()
    enter(page, Name="Renamed")
    save_change(page)
    after = shown(api, sold)
    assert {name for name in after if after[name] != before[name]} == {"name", "updated_at"}


@pytest.mark.parametrize("when", ["", "next_period"])
def test_editing_a_product_keeps_the_terms_that_the_form_has_no_field_for(page, api, sold, when):
    overage = tiers((1000, "0.123456789012"), (None, 1), unit_count=3)
    credits = {"id": "credits", "prices": fee(900), "overage_prices": overage, "payment_schedule": "start"}
    api.amend(sold.subscription, "base", credits, plan_id="pro", apply_at="2025-01-01")
    before = api.amend(sold.subscription, minimum_invoice_fee=6000, apply_at="2099-01-01")
    visit(page, f"subscription-form?id={sold.subscription}")
    expect(page.get_by_text("Overage is billed. Credits last 31 days. Saving keeps that.")).to_be_visible()
    enter(page, Credits_for_each_period="200", New_terms_apply=when)
    save_change(page)
    after = shown(api, sold)
    changed = after["pending_change"] if when else after
    base, credits = before["products"]
    assert changed["products"] == [base, credits | {"credit_count": 200}]
    assert [changed[name] for name in OVERALL] == [before[name] for name in OVERALL]
    assert [after["pending_change"], *after["later_changes"]][-1]["minimum_invoice_fee"] == 6000


def test_the_form_warns_of_a_pending_move_which_an_edit_of_this_period_keeps(page, api, sold):
    base, credits = api.get("/v1/plans/pro")["products"]
    api.put("/v1/plans/pro", {"products": [{"id": "base", "prices": fee(3000)}, credits]})
    api.amend(sold.subscription, plan_id="pro", apply_at="2099-01-01")
    visit(page, f"subscription-form?id={sold.subscription}")
    expect(page.get_by_text("The pending change moves it to another plan or version.")).to_be_visible()
    enter(page, Credits_for_each_period="200")
    save_change(page)
    pending = shown(api, sold)["pending_change"]
    (moved,) = (each for each in pending["products"] if each["id"] == base["id"])
    assert (pending["plan_version"], moved["prices"][0]["amount"]) == (2, 3000)


def test_saving_an_aggregator_or_a_product_keeps_its_code_and_the_version_of_its_plan(page, api, sold):
    for kind, code in (("aggregator", "calls"), ("product", "base"), ("product", "credits")):
        visit(page, f"{kind}?id={getattr(sold, code)}")
        settled(page)
        enter(page, Description="Edited")
        press(page, f"Save {kind}")
        expect(page.get_by_text(f"The {kind} was saved.")).to_be_visible()
        saved = api.get(f"/v1/{kind}s/{getattr(sold, code)}")
        assert (saved["code"], saved["description"]) == (code, "Edited")
    assert api.get("/v1/plans/pro")["version"] == 1
