"""`meterline catalog pull`, `diff` and `apply`."""

import re
from decimal import Decimal
from itertools import count

import httpx
import pytest

from meterline.base.auth import Scope
from meterline.base.clock import HOUR
from meterline_cli import remote
from meterline_cli.catalog.kinds import KINDS
from tests.compatibility.stored import FIXTURES, open_on_sqlite
from tests.support.catalog import Command
from tests.support.client import tiers
from tests.support.inprocess import Crash
from tests.support.processes import ROOT

FILE = """\
# A Meterline catalogue. Amounts are in the currency's minor unit, such as cents.

aggregators:
  - code: seats
    entity: seat
    operation: count
    type: licensed
  - code: tokens
    name: 'no'
    entity: call
    operation: sum
    property: tokens
    thresholds:
      - {name: Much, threshold_value: 1000}

products:
  - code: base
    name: Base
    type: flat_fee
    price_configurations:
      - currency: USD
        prices:
          - {type: fee, amount: 4900}
      - currency: EUR
        billing_interval: {period: years}
        prices:
          - {type: fee, amount: 45000}
    properties:
      sku: "010"
      weight: 0.1
  - code: credits
    name: Credits
    type: credit
    credit_aggregators:
      - {aggregator_id: tokens, weight: 0.001}
  - code: tokens
    name: Tokens
    type: dynamic
    aggregator_id: tokens
    price_configurations:
      - currency: USD
        prices:
          - {type: volume, amount: 0.12345678901234567890123456789}
        metering_filter:
          name: Large
          configuration:
            fields:
              - {property: large, operator: equals, value: true}
      - currency: USD
        prices:
          - {type: volume, to: 100, amount: 0}
          - {type: volume, amount: 2}

plans:
  - code: prepaid
    name: Prepaid
    currency: USD
    products:
      - id: credits
        prices:
          - {type: fee, amount: 2000}
        credit_count: 1000
  - code: pro
    name: Pro
    currency: USD
    products:
      - {id: base, payment_schedule: start}
      - {id: tokens}
    discounts:
      - discount_percent: 20
        product_ids: [tokens]
    commitment:
      amount: 100000
      interval: {period: months}
"""
YEARLY = FILE[FILE.index("      - currency: EUR") : FILE.index("    properties:")]


def edited(*pairs, text=FILE):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    return text


@pytest.fixture
def command_for(local, tmp_path, monkeypatch, capsys):
    return lambda workspace: Command(local, tmp_path, monkeypatch, capsys, workspace)


@pytest.fixture
def empty(command_for):
    return command_for("default")


@pytest.fixture
def command(empty):
    empty.apply(FILE)
    return empty


def everything(command):
    return [command.api.get(each.path, take=100) for each in KINDS]


def prices_of(command, product):
    return command.api.get(f"/v1/products/{product}")["price_configurations"]


def subscribe(command):
    command.api.customer(currency="USD")
    return command.api.post("/v2/subscriptions", {"customer_id": "acme", "plan_id": "pro"})["id"]


def test_pull_gives_back_the_file_that_was_applied(command):
    assert command.pull() == FILE
    assert prices_of(command, "tokens")[0]["prices"][0]["amount"] == Decimal(
        "0.12345678901234567890123456789"
    )


def test_an_empty_workspace_gives_a_file_that_applies(empty):
    assert "as the file says" in empty.apply(empty.pull()).out


def test_applying_twice_writes_nothing(command):
    before = everything(command)
    command.apply(FILE)
    assert (command.writes, everything(command)) == ([], before)


def test_another_spelling_is_no_difference(command):
    spelt = edited(
        *("amount: 4900}", "amount: 4.9e3}\n        type: fee"),
        *("{type: volume, amount: 2}", "{type: volume, from: 101, to: null, amount: '2.0', unit_count: 1}"),
        *("{id: tokens}", "{id: tokens, payment_schedule: end}"),
        *("name: Pro\n    currency: USD", "name: Pro\n    status: active"),
        *("prices:\n          - {type: fee, amount: 2000}", "price: {type: fee, amount: 2000}"),
    )
    assert command.diff(spelt, status=0).out == "The workspace is as the file says.\n"


def test_diff_shows_the_change_and_only_reads(command):
    shown = command.diff(edited("amount: 4900", "amount: 5900"), status=1).out
    assert re.findall(r"^[-+A-Z].*", shown, re.M) == [
        "Change the product base",
        "-          - {type: fee, amount: 4900}",
        "+          - {type: fee, amount: 5900}",
        "The plan pro gets a new version. Its subscribers keep theirs.",
    ]
    assert command.writes == []


def test_true_and_1_differ_in_a_filter(command):
    assert "Change the product tokens" in command.diff(edited("value: true", "value: 1"), status=1).out


def test_an_empty_group_in_a_filter_stays_a_group(empty, command_for):
    empty.api.aggregator(code="a", where={"conditional": "or", "fields": [{"fields": []}]})
    production = command_for("production")
    production.apply(empty.pull())
    assert production.api.get("/v1/aggregators/a")["where"] == empty.api.get("/v1/aggregators/a")["where"]


def test_a_new_price_moves_no_subscriber_and_apply_says_how_to(command):
    subscription, ids = subscribe(command), [each["id"] for each in prices_of(command, "base")]
    said = command.apply(edited("amount: 4900", "amount: 5900")).out
    assert [each["id"] for each in prices_of(command, "base")] == ids
    assert command.api.get(f"/v2/subscriptions/{subscription}")["plan_version"] == 1
    assert re.findall(r"The plan (\S+) is at version (\d)", said) == [("pro", "2")]
    command.api.post(re.search(r"curl -X POST http://[^/]+(\S+)", said)[1], status=202)
    assert command.api.get(f"/v2/subscriptions/{subscription}")["pending_change"]["plan_version"] == 2


def test_a_price_that_stays_raises_no_version_however_it_was_spelt(command):
    other = prices_of(command, "base")[1]["id"]
    rate = {
        "prices": [{"type": "volume", "from": 0, "to": 100, "amount": 0}, {"type": "volume", "amount": 2}]
    }
    command.api.put(f"/v1/price-configurations/{prices_of(command, 'tokens')[1]['id']}/prices", rate)
    before, plan = prices_of(command, "tokens"), command.api.put("/v1/plans/pro", {})
    added = "amount: 2}\n      - {currency: GBP, prices: [{type: volume, amount: 1}]}"
    said = command.apply(edited("amount: 2}", added, "45000", "46000")).out
    assert (prices_of(command, "tokens")[:2], prices_of(command, "base")[1]["id"]) == (before, other)
    assert (command.api.get("/v1/plans/pro"), "version" in said) == (plan, False)


def test_a_price_that_is_left_out_is_archived_and_comes_back_with_its_id(command):
    before, without = prices_of(command, "base"), edited(YEARLY, "")
    command.apply(without)
    assert prices_of(command, "base") == [before[0], before[1] | {"status": "archived"}]
    assert command.pull() == without
    command.apply(FILE)
    assert prices_of(command, "base") == before


def test_archived_prices_that_fill_a_product_are_named(command):
    def with_days(days):
        prices = (
            f"{{currency: USD, billing_interval: {{period: days, count: {n}}}, prices: *p}}" for n in days
        )
        head = "{currency: USD, prices: &p [{type: fee, amount: 1}]}"
        listed = ", ".join([head, *prices])
        return f"products: [{{code: x, name: X, type: flat_fee, price_configurations: [{listed}]}}]"

    command.apply(with_days(range(1, 50)))
    assert re.search("at most 50.*archived, such as prc_", command.apply(with_days([99]), status=2).err)


def test_a_field_that_is_left_out_returns_to_its_default(command):
    shorter = edited(
        *("    name: 'no'\n", ""),
        *("    thresholds:\n      - {name: Much, threshold_value: 1000}\n", ""),
        *('    properties:\n      sku: "010"\n      weight: 0.1\n', ""),
        *(FILE[FILE.index("    discounts:") :], ""),
        *("property: tokens", "expression: tokens * 2"),
    )
    command.apply(shorter)
    assert command.pull() == shorter


def test_what_the_file_does_not_list_is_left_alone_and_may_be_referred_to(command):
    ran = command.apply("plans: [{code: lite, name: Lite, products: [{id: tokens}]}]")
    assert command.writes == [("POST", "/v1/plans")]
    assert "left alone: 3 products (base, credits, tokens)" in ran.err


def test_pull_names_what_has_no_code_and_still_applies_unchanged(empty, command_for):
    aggregator = empty.api.aggregator(name="Old\nproducts: \x1b[31m")
    empty.api.product(aggregator, tiers((None, 1)), code="api")
    ran = empty.run("pull")
    for said in (ran.out, ran.err):
        assert f"no code: the aggregator {aggregator} ('Old\\nproducts: \\x1b[31m')" in said
        assert "The product api names it by that id" in said
    empty.diff(ran.out, status=0)
    assert f"there is no aggregator '{aggregator}'" in command_for("production").apply(ran.out, status=2).err


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda folder: folder.name)
def test_what_a_release_stored_is_taken_in_once_it_has_codes(fixture, empty, tmp_path, monkeypatch, capsys):
    old = open_on_sqlite(fixture, tmp_path)
    old.clock.sleep(HOUR)
    command = Command(old, tmp_path, monkeypatch, capsys)
    for kind in KINDS:
        for at, each in enumerate(command.api.get(kind.path)["data"]):
            command.api.put(f"{kind.path}/{each['id']}", {"code": f"c{at}"})
    command.diff(pulled := command.pull(), status=0)
    command.diff(pulled.replace("- code: c0\n", "- code: new\n", 1), status=1)
    empty.apply(pulled)
    assert (empty.pull(), "aggregator_id: c" in pulled) == (pulled, True)


def test_a_retired_plan_and_its_products_are_carried_to_another_workspace(command, command_for):
    for path in ("plans/pro", "products/base"):
        command.api.put(f"/v1/{path}/archive", None)
    production = command_for("production")
    production.apply(pulled := command.pull())
    assert (production.pull(), pulled.count("status: archived")) == (pulled, 2)


def test_a_plan_that_could_not_be_sold_before_hinders_nothing(command):
    command.api.put("/v1/products/base/archive", None)
    command.apply(edited("name: Pro\n", "name: Professional\n", text=command.pull()))
    assert command.writes == [("PUT", "/v1/plans/pro")]


def test_a_change_waits_for_the_one_that_clears_its_way(empty):
    def file(operation, tier):
        return (
            f"aggregators: [{{code: a, entity: pay, operation: {operation}, property: v}}]\n"
            "products: [{code: p, name: P, type: dynamic, aggregator_id: a,\n"
            f"  price_configurations: [{{currency: USD, prices: [{tier}]}}]}}]"
        )

    empty.apply(file("sum", "{type: bps, percentage: 1, per_unit_fee: 30}"))
    empty.apply(file("max", "{type: volume, amount: 1}"))
    assert empty.writes == [("PUT", "/v1/products/p"), ("PUT", "/v1/aggregators/a")]


def test_more_than_a_page_is_pulled_and_compared(empty):
    many = "aggregators:\n" + "".join(
        f"- {{code: a{n}, entity: e{n}, operation: count}}\n" for n in range(101)
    )
    empty.harness.automatic = False
    empty.apply(many)
    assert empty.pull().count("- code:") == 101
    empty.diff(many, status=0)


MISTAKES = {
    "an unknown field": ("name: Base", "name: Base\n    colour: red #!", "colour: is not a supported field"),
    "an unknown list": ("plans:", "plan: #!", "did you mean plans?"),
    "a read-only field": ("name: Pro\n", "name: Pro\n    version: 3 #!\n", "version: is not kept"),
    "a price's id": ("- currency: EUR", "- currency: EUR\n        id: prc_1 #!", "id: is not kept"),
    "an inline aggregator": (
        "    aggregator_id: tokens\n",
        "    aggregator: {entity: x, operation: count} #!\n",
        "list it under aggregators",
    ),
    "no code": ("- code: seats\n   ", "- name: Seats #!\n   ", "code: is required"),
    "a code twice": (
        "- code: prepaid",
        "- code: pro",
        "also that of the plan on line 55",
        "- code: pro\n    name: Pro",
    ),
    "a number as a name": ("name: Base", "name: 1.10 #!", "put it in quotes"),
    "a bad tier": ("{type: volume, amount: 2}", "{type: volume, to: 50, amount: 2} #!", "tier 2 is the last"),
    "a grouped number": ("amount: 45000}", "amount: 45,000} #!", "without commas"),
    "an underscore": ("amount: 45000}", "amount: 45_000} #!", "must be a number"),
    "an unknown aggregator": ("tokens, weight: 0.001}", "token, weight: 1} #!", "no aggregator 'token'"),
    "an unknown product": ("product_ids: [tokens]", "product_ids: [token] #!", "no product 'token'"),
    "a fee product with tiers": ("{type: fee, amount: 45000}", "{type: volume, amount: 1} #!", "only a fee"),
    "a type that cannot change": (
        "type: credit\n    credit_aggregators:\n      - {aggregator_id: tokens, weight: 0.001}",
        "type: flat_fee #!",
        "cannot change to or from credit",
    ),
    "a subscribed product's aggregator": (
        "    aggregator_id: tokens\n",
        "    aggregator_id: seats #!\n",
        "bills this product",
    ),
    "an aggregator in use": (
        "property: tokens",
        "property: tokens\n    type: licensed #!",
        "cannot change while the product '",
    ),
    "a plan in another currency": (
        "Pro\n    currency: USD",
        "Pro\n    currency: EUR",
        "add a price configuration in EUR",
        "- {id: tokens}",
    ),
    "a price that a plan needs": (
        "USD\n        prices:\n          - {type: fee, amount: 4900}",
        "GBP\n        prices:\n          - {type: fee, amount: 4900}",
        "add a price configuration in USD",
        "- {id: base,",
    ),
    "an archived product on sale": (
        "name: Base",
        "name: Base\n    status: archived",
        "archived",
        "- {id: base,",
    ),
}
"""The edit, the words of the message, and what stands on its line if that is not marked with #!."""


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_with_its_line_before_anything_is_written(command, name):
    old, new, words, mark = (*MISTAKES[name], "#!")[:4]
    subscribe(command)
    file = edited(old, new, "entity: seat", "entity: user")  # with a sound change, which comes first
    line = file[: file.index(mark)].count("\n") + 1
    first, last = command.apply(file, status=2).err.splitlines()
    assert (first.startswith(f"{command.path}:{line}: "), words in first) == (True, True), (line, first)
    assert (command.writes, last) == ([], f"meterline: 1 mistake in {command.path}. Nothing was changed.")
    assert command.diff(file, status=2).err.splitlines()[0] == first


def test_all_mistakes_are_named_at_once_but_not_their_consequences(empty):
    file = edited("    aggregator_id: tokens", "    aggregator_id: x", "        credit_count: 1000\n", "")
    assert re.findall(r":(\d+): (\w+ '\w+')", empty.apply(file, status=2).err) == [
        ("39", "product 'tokens'"),
        ("59", "plan 'prepaid'"),
    ]


def test_a_plan_outside_the_file_is_not_spoilt(command):
    said = command.apply("products:\n- {code: base, name: Base, type: flat_fee}", status=2).err
    assert ":2: product 'base': the plan 'pro', which the file does not list, could no longer" in said


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("a,b\n1,2", "is not a catalogue"),
        ("plans:\n  pro: {name: Pro}", "must be a list"),
        ("plans: [pro]", "must be fields"),
    ],
)
def test_a_file_of_another_shape_is_a_mistake(empty, content, words):
    assert words in empty.diff(content, status=2).err


def test_a_missing_file_is_a_mistake_and_no_difference(empty):
    assert "missing.yaml" in empty.run("diff", empty.path.with_name("missing.yaml"), status=2).err


def test_apply_with_a_read_key_says_what_it_lacks(empty):
    said = empty.apply(FILE, status=2, scope=Scope.READ).err
    assert re.search("lacks the 'admin' scope.*\n.*Stopped after 0 of 7 requests", said)


def test_a_refusal_that_no_read_foretells_is_named_with_its_line_too(command):
    subscription = subscribe(command)
    command.harness.clock.move_to("2025-09-01T00:00:00Z")
    command.api.amend(subscription, "base", apply_at="now")
    said = command.apply(edited("    aggregator_id: tokens", "    aggregator_id: seats"), status=2).err
    assert f":39: product 'tokens': aggregator_id: The subscription {subscription} bills" in said


def test_a_server_of_a_later_release_is_not_misread(command):
    def with_a_new_field(send):
        return httpx.Response(200, content=send().content.replace(b'"entity":', b'"novel":1,"entity":'))

    command.around = with_a_new_field
    assert re.search("novel.*install the release", command.run("pull", status=2).err)


CHANGED = edited(
    *("entity: seat", "entity: user"),
    *(YEARLY, ""),
    *("amount: 2}", "amount: 3}"),
    *("type: credit\n", "type: credit\n    status: archived\n"),
    *("name: Prepaid\n", "name: Prepaid\n    status: archived\n"),
    *("discount_percent: 20", "discount_percent: 25"),
)


def outcome(command):
    plans = command.api.get("/v1/plans", take=100, status__in="active,archived")["data"]
    prices = [[each["status"] for each in prices_of(command, code)] for code in ("base", "tokens")]
    return command.pull(), [each["version"] for each in plans], prices


@pytest.mark.parametrize("arrives", [False, True])
@pytest.mark.parametrize("before", ["plans: []", FILE], ids=["creating", "changing"])
def test_an_apply_that_is_cut_at_any_request_is_finished_by_the_next(command_for, before, arrives):
    whole = command_for("whole")
    whole.harness.automatic = False
    whole.apply(before)
    whole.apply(CHANGED)
    requests, writes, expected = len(whole.requests), len(whole.writes), outcome(whole)
    assert (expected[0], writes >= 6) == (CHANGED, True)
    for number in range(requests):
        command = command_for(f"cut-{number}")
        command.apply(before)
        command.cut_at(number, arrives)
        with pytest.raises(Crash):
            command.apply(CHANGED)
        command.apply(CHANGED)
        assert outcome(command) == expected, number


def test_a_request_whose_reply_is_lost_is_sent_again_and_makes_no_twin(empty, monkeypatch):
    def losing_every_other_reply(send):
        reply = send()
        if next(tries) % 2 == 0:
            raise httpx.ReadError("lost")
        return reply

    monkeypatch.setattr(remote.time, "sleep", lambda _: None)
    tries, empty.around = count(), losing_every_other_reply
    empty.apply(FILE)
    assert (len(empty.writes), empty.pull()) == (14, FILE)


def test_the_example_of_the_reference_applies_and_its_mistake_reads_as_shown(empty):
    page = (ROOT / "docs/catalog-file.md").read_text(encoding="utf-8")
    file, message = (re.search(rf"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("yaml", "text"))
    said = empty.apply(edited("aggregator_id: tokens", "aggregator_id: token", text=file), status=2).err
    assert said.replace(str(empty.path), "prices.yaml") == message
    empty.apply(file)
    assert empty.pull().endswith(file)
