"""`meterline statements`, against a running stack."""

import csv
import io
import json
import re
import sys
from datetime import datetime, timedelta

import pytest

from meterline.base.clock import SystemClock
from meterline_cli.files.whole_file import whole_csv
from tests.support.client import event, eventually, tiers
from tests.support.fake_stripe import KEY, FakeStripe
from tests.support.price_lists import on_a_plan
from tests.support.processes import Server, meterline, signed_in

AMOUNTS = ("amount_excluding_tax", "tax_amount", "total_amount")
PUSH = ("push", "--to", "stripe", "--since", "2025-01-01")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """acme has two statements, the second with an adjustment. other has one, and no Stripe id."""
    with Server(tmp_path_factory.mktemp("data"), "--rate-limit", 0) as running:
        api, aggregator = running.api, running.api.aggregator()
        api.customer(name="=1+1", tax_rate_custom=10, custom_properties={"stripe_customer_id": "cus_A"})
        api.customer("other")
        fees = [api.product(None, [{"type": "fee", "amount": 15}], type="flat_fee") for _ in range(3)]
        products = [{"id": each} for each in (*fees, api.product(aggregator, tiers((None, 100))))]
        fields = {"customer_id": "acme", "starts_at": "2025-01-01", "products": products}
        running.subscription = api.post("/v2/subscriptions", fields)["id"]
        api.subscribe(fees[0], "other")
        api.send(event("a", v=5))
        eventually(lambda: api.total(aggregator), 5)
        run(running, "close", "--all", "--until", "2025-02-01")
        api.send(event("a", v=3))
        eventually(lambda: api.total(aggregator), 3)
        run(
            running,
            "close",
            "--customer",
            "acme",
            "--until",
            "2025-02-28T19:00",
            "--timezone",
            "America/New_York",
        )
        yield running


def run(server, *arguments, stripe_key=KEY, **options):
    env = {**signed_in(server.url, server.key), "STRIPE_API_KEY": stripe_key, "no_proxy": "127.0.0.1"}
    return meterline("statements", *arguments, env=env, **options)


def test_exported_rows_add_up_to_each_statement_and_hold_no_formula(server, tmp_path):
    run(server, "export", "-o", tmp_path / "out.csv", "--timezone", "Asia/Tokyo")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text("utf-8-sig"))))
    statements = server.api.statements()
    assert len(statements) == 3
    for statement in statements:
        own = [row for row in rows if row["statement_id"] == statement["id"]]
        assert [sum(int(row[name]) for row in own) for name in AMOUNTS] == [
            statement[name] for name in AMOUNTS
        ]
    assert (rows[0]["customer_name"], rows[0]["period_start"]) == ("'=1+1", "2025-01-01T09:00:00+09:00")
    assert (rows[-1]["corrects_statement_id"], rows[-1]["total_amount"]) == (statements[0]["id"], "-220")


@pytest.mark.parametrize("to_file", [True, False])
def test_an_export_that_breaks_off_writes_nothing(tmp_path, capsys, to_file):
    def break_off():
        with whole_csv(tmp_path / "out.csv" if to_file else None) as target:
            target.write("half")
            raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("before")
    with pytest.raises(KeyboardInterrupt):
        break_off()
    assert [each.read_text() for each in tmp_path.iterdir()] == ["before"]
    assert not capsys.readouterr().out


def test_a_list_is_filtered_by_the_time_of_closing_in_the_given_zone(server):
    last = server.api.statements()[-1]
    in_tokyo = (
        (datetime.fromisoformat(last["closed_at"]) + timedelta(hours=9)).replace(tzinfo=None).isoformat()
    )
    since = run(server, "list", "--since", in_tokyo, "--timezone", "Asia/Tokyo", "--format", "json")
    assert [each["statement_id"] for each in json.loads(since.stdout)] == [last["id"]]
    before = run(server, "list", "--to", last["closed_at"], "--customer", "acme", "--format", "csv")
    assert [each["number"] for each in csv.DictReader(io.StringIO(before.stdout))] == ["1"]
    table = run(server, "list", "--subscription", server.subscription).stdout
    assert ("6.00" in table, "in advance" in table) == (True, False)


def test_a_subscription_that_cannot_be_closed_is_named_and_the_status_is_1(server):
    done = run(server, "close", "sub_none", server.subscription, "--until", "2025-03-01", status=1)
    assert "sub_none: There is no subscription" in done.stderr
    assert "0 statements made. 1 subscription could not" in done.stdout


def test_closing_everything_has_to_be_asked_for(server):
    assert "--all" in run(server, "close", status=2).stderr


def test_a_push_reports_the_customer_without_an_id_and_never_shows_the_key(server):
    with FakeStripe(SystemClock()) as stripe:
        refused = run(server, *PUSH, "--stripe-url", stripe.url, stripe_key="sk_live_wrong", status=2)
        first = run(server, *PUSH, "--stripe-url", stripe.url, status=1)
        again = run(server, *PUSH, "--stripe-url", stripe.url, "--customer", "acme")
    assert "does not accept STRIPE_API_KEY" in refused.stderr
    assert "'other' has no custom_properties.stripe_customer_id" in first.stderr
    assert "0 items made, 8 sent before" in again.stdout
    assert sum(each["amount"] for each in stripe.made) == 390
    assert not any("sk_live" in each.stdout + each.stderr for each in (refused, first, again))


def test_a_push_without_the_package_says_how_to_install_it(server):
    code = "import sys; sys.modules['stripe'] = None; from meterline_cli.main import main; main()"
    with FakeStripe(SystemClock()) as stripe:
        done = run(server, *PUSH, "--stripe-url", stripe.url, command=[sys.executable, "-c", code], status=2)
    assert "pip install '.[stripe]'" in done.stderr


def test_a_dry_run_shows_one_offs_and_waived_adjustments_and_a_push_has_the_one_offs(tmp_path):
    with Server(tmp_path, "--rate-limit", 0) as server, FakeStripe(SystemClock()) as stripe:
        api, total = server.api, server.api.aggregator(unit_name="tokens")
        api.customer(custom_properties={"stripe_customer_id": "cus_A"})
        subscription = api.subscribe(api.product(total, tiers((None, 2))))
        api.send(event("a", v=1500))
        eventually(lambda: api.total(total), 1500)
        close = ("close", subscription, "--until", "2025-02-01")
        run(server, *close)
        api.erase("a")
        eventually(lambda: api.total(total), 0)

        mistake = run(server, "adjustments", "charge", subscription, "250", "Mistake").stdout.split()[0]
        run(server, "adjustments", "credit", subscription, "12.50", "Outage")
        run(server, "adjustments", "delete", subscription, mistake)
        assert (
            "more decimals"
            in run(server, "adjustments", "charge", subscription, "0.001", "x", status=2).stderr
        )
        (waiting,) = json.loads(run(server, "adjustments", "list", subscription, "--format", "json").stdout)
        assert waiting["amount_excluding_tax"] == -1250
        shown = run(server, *close, "--dry-run", "--waive-adjustments").stdout
        assert ["-12.50 EUR" in shown, "-1,500 tokens (waived)" in shown, len(api.statements())] == [
            True,
            True,
            1,
        ]

        run(server, *close, "--waive-adjustments")
        run(server, *PUSH, "--stripe-url", stripe.url)
        made = [(each["description"], each["amount"]) for each in stripe.made]
        assert made == [("API: 1,500 tokens", 3000), ("Outage", -1250)]


def test_a_statement_in_advance_says_how_far_it_reaches(tmp_path):
    with Server(tmp_path, "--rate-limit", 0) as server:
        close = ("close", on_a_plan(server.api).subscription, "--until", "2025-01-01")
        preview, made = run(server, *close, "--dry-run").stdout, run(server, *close).stdout
        table, listed = run(server, "list").stdout, run(server, "list", "--format", "csv").stdout
    headline, *entries, _, _ = preview.splitlines()
    assert [(each.split()[0], each.rpartition("  ")[2]) for each in entries] == [
        ("20.00", "Base, in advance"),
        ("-2.00", "Launch, discount: 10%"),
        ("-1.00", "Discount"),
    ]
    for each in (headline, made):
        assert re.search(r"to 2025-01-01\S+, in advance to 2025-02-01\S+  18.31 EUR", each)
    assert re.search(r"in advance to *\n.* EUR +2025-02-01", table, re.I | re.S)
    (row,) = csv.DictReader(io.StringIO(listed))
    assert (row["period_end"][:10], row["in_advance_until"][:10]) == ("2025-01-01", "2025-02-01")
