"""Each line reaches Stripe once, whatever happens on the way. The clock stands on 15 June 2025."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import pytest

from meterline.base.auth import Scope
from meterline.base.clock import DAY, HOUR, SECOND
from meterline.base.storage import Delete, Key, Table
from meterline.base.values.instants import parse
from meterline_cli.invoicing import pushing
from meterline_cli.invoicing.closing import NotClosed, close_each, closing
from meterline_cli.invoicing.reading import Selection, oldest_first
from meterline_cli.invoicing.stripe_account import StripeAccount
from meterline_cli.invoicing.stripe_errors import StripeUnusable
from meterline_cli.remote import Remote
from tests.support.client import event, tiers
from tests.support.fake_stripe import KEY, TEST_KEY, FakeStripe
from tests.support.inprocess import Crash
from tests.support.price_lists import billed_with_late_usage, fee, on_a_plan


class Shop:
    """`at_edge` is called just before and just after each write that a push makes to Meterline."""

    def __init__(self, local, stripe):
        self.api, self.clock, self.stripe = local.api, local.clock, stripe
        self.at_edge = lambda: None
        self.remote = Remote("http://test", httpx.MockTransport(self._forward))

    def _forward(self, request):
        if request.method == "POST":
            self.at_edge()
        reply = self.api.http.request(request.method, request.url, content=request.read())
        if request.method == "POST":
            self.at_edge()
        return reply

    def on_edge(self, count, action):
        edges = iter(range(10**6))
        self.at_edge = lambda: next(edges) == count and action()

    def crash_at(self, count):
        def die():
            raise Crash

        self.on_edge(count, die)
        with pytest.raises(Crash):
            self.push()

    def bill(self, *amounts, name="acme", stripe_id="cus_A", currency="EUR", until="2025-02-01"):
        """A statement for each month, with a fee of each amount."""
        self.api.customer(name, currency=currency, custom_properties={"stripe_customer_id": stripe_id})
        fees = ({"currency": currency, "prices": [{"type": "fee", "amount": each}]} for each in amounts)
        products = [{"id": self.api.product(None, fee, type="flat_fee")} for fee in fees]
        fields = {"customer_id": name, "starts_at": "2025-01-01", "products": products}
        return self.api.close(self.api.post("/v2/subscriptions", fields)["id"], until=until)

    def link(self, stripe_id, name="acme"):
        self.api.put(f"/v1/customers/{name}", {"custom_properties": {"stripe_customer_id": stripe_id}})

    def push(self, key=KEY, dry_run=False):
        """Returns the problems."""
        account = StripeAccount(key, self.stripe.url, self.clock)
        pusher = pushing.Pusher(self.remote, account, self.clock, dry_run)
        with oldest_first(self.remote, Selection()) as statements:
            self.outcomes = [pusher.push(each) for each in statements]
        return "\n".join(problem for each in self.outcomes for problem in each.problems)

    @property
    def made(self):
        return sorted(each["amount"] for each in self.stripe.made)


@pytest.fixture
def shop(local, monkeypatch):
    monkeypatch.setenv("METERLINE_API_KEY", "replaced by the harness")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with FakeStripe(local.clock) as stripe:
        yield Shop(local, stripe)


def test_lines_and_adjustments_become_items_before_tax_and_zeros_do_not(shop):
    api = shop.api
    api.customer(tax_rate_custom=20, custom_properties={"stripe_customer_id": "cus_A"})
    subscription = api.subscribe(api.product(api.aggregator(), tiers((None, 100))))
    api.send(event("a", v=5))
    api.close(subscription, until="2025-02-01")
    api.send(event("a", v=3))
    api.close(subscription)
    before = api.statements()
    assert not shop.push()
    january = {"start": parse("2025-01-01") // SECOND, "end": parse("2025-01-31T23:59:59Z") // SECOND}
    assert [(each["amount"], each["description"], each["period"]) for each in shop.stripe.made] == [
        (500, "API: 5 units", january),
        (-200, "Adjustment: API: -2 units", january),
    ]
    assert api.statements() == before
    assert not any("telemetry" in str(headers).lower() for _, _, headers in shop.stripe.requests)


def months(first, last):
    """Of 2025, as Stripe has a period."""
    return {
        "start": parse(f"2025-{first:02}-01") // SECOND,
        "end": parse(f"2025-{last + 1:02}-01") // SECOND - 1,
    }


def pushed(shop, statement):
    own = [each for each in shop.stripe.made if each["metadata"]["meterline_statement"] == statement["id"]]
    assert sum(each["amount"] for each in own) == statement["amount_excluding_tax"]
    return [(each["amount"], each["description"], each["period"]) for each in own]


def test_each_step_of_a_bill_is_an_item_that_says_what_it_is_and_they_add_up_to_the_statement(shop):
    statements = billed_with_late_usage(shop.api, on_a_plan(shop.api))
    assert not shop.push()
    january, february, march, april = (months(each, each) for each in (1, 2, 3, 4))
    assert [pushed(shop, each) for each in statements] == [
        [
            (2000, "Base, in advance", january),
            (-200, "Launch, discount: 10%", january),
            (-100, "Discount", january),
        ],
        [
            (1000, "Credits", january),
            (100, "Credits, overage: 50 credits", january),
            (2000, "Base, in advance", february),
            (-110, "Launch, discount: 10%", january),
            (-100, "Discount", february),
            (2310, "Shortfall from the minimum of 50.00 EUR", january),
        ],
        [
            (1000, "Credits", february),
            (2000, "Base, in advance", march),
            (-100, "Discount", march),
            (2100, "Shortfall from the minimum of 50.00 EUR", february),
            (2000, "Shortfall from the commitment of 120.00 EUR", months(1, 2)),
        ],
        [
            (1000, "Credits", march),
            (2000, "Base, in advance", april),
            (-100, "Discount", april),
            (2100, "Shortfall from the minimum of 50.00 EUR", march),
            (2900, "Adjustment: Credits, overage: 1,450 credits", january),
            (-290, "Adjustment: Launch, discount: 10%", january),
            (-2310, "Adjustment: Shortfall from the minimum", january),
            (-300, "Adjustment: Shortfall from the commitment of 120.00 EUR", months(1, 2)),
        ],
    ]


def test_an_upgrade_of_what_was_billed_in_advance_credits_the_old_fee_and_charges_the_new(shop):
    api = shop.api
    api.customer(custom_properties={"stripe_customer_id": "cus_A"})
    base = api.product(None, fee(2000), type="flat_fee", name="Base")
    subscription = api.subscribe(base, starts_at="2025-04-01", payment_schedule="start")
    api.close(subscription, until="2025-04-01")
    api.amend(subscription, {"id": base, "prices": fee(5000)}, apply_at="2025-04-16")
    (statement,) = api.close(subscription, until="2025-04-20")
    assert not shop.push()
    assert pushed(shop, statement) == [
        (-1000, "Adjustment: Base, in advance", months(4, 4)),
        (2500, "Adjustment: Base, in advance", months(4, 4) | {"start": parse("2025-04-16") // SECOND}),
    ]


def test_what_was_sent_is_not_sent_again_when_it_is_deleted_or_the_customer_moves(shop):
    shop.bill(1, 2)
    shop.push()
    shop.stripe.items.clear()
    shop.link("cus_B")
    shop.clock.sleep(40 * DAY)
    assert not shop.push()
    assert (shop.made, shop.outcomes[0].sent_before) == ([1, 2], 2)


@pytest.mark.parametrize("edge", range(4))
@pytest.mark.parametrize("pause", [0, 2 * DAY], ids=["at once", "two days later"])
@pytest.mark.parametrize("meanwhile", ["nothing", "deleted", "moved", "deleted and moved"])
def test_a_crash_at_any_point_makes_no_second_item(shop, edge, pause, meanwhile):
    shop.bill(1, 2)
    shop.crash_at(edge)
    if "deleted" in meanwhile:
        shop.stripe.items.clear()
    if "moved" in meanwhile:
        shop.link("cus_B")
    shop.clock.sleep(pause)
    if shop.push():
        assert "moved" in meanwhile
        assert not pause
        shop.clock.sleep(HOUR)
        assert not shop.push()
    assert shop.made == [1, 2]


@pytest.mark.parametrize("edge", range(8))
def test_a_second_push_at_any_point_of_the_first_makes_no_second_item(shop, edge):
    shop.bill(1, 2)
    shop.on_edge(edge, shop.push)
    assert not shop.push()
    assert shop.made == [1, 2]


def test_a_push_that_slept_for_days_does_not_send_what_another_has_since(shop):
    shop.bill(1)
    shop.on_edge(1, lambda: (shop.push(), shop.clock.sleep(2 * DAY)))
    assert not shop.push()
    assert shop.made == [1]


def test_pushes_in_parallel_make_each_item_once(shop):
    shop.bill(*range(1, 9))
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: shop.push(), range(3)))
    assert shop.made == list(range(1, 9))


@pytest.mark.parametrize("fault", ["hang up", 409, 429, 503])
def test_a_passing_fault_is_tried_again_under_the_same_key(shop, fault):
    shop.bill(1)
    shop.stripe.faults = [fault]
    assert not shop.push()
    assert shop.made == [1]


def test_a_500_that_made_nothing_gets_a_new_key_after_an_hour(shop):
    shop.bill(1, 2)
    shop.stripe.faults = ["fail before"]
    assert "line-1: Stripe failed" in shop.push()
    assert "in an hour" in shop.push()
    assert shop.made == [2]
    shop.clock.sleep(HOUR)
    assert not shop.push()
    assert shop.made == [1, 2]


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_500_that_made_the_item_makes_no_second(shop, is_deleted):
    shop.bill(1)
    shop.stripe.faults = ["fail after"]
    assert shop.push()
    if is_deleted:
        shop.stripe.items.clear()
    shop.clock.sleep(2 * HOUR)
    assert not shop.push()
    assert shop.made == [1]


def test_an_outage_stops_the_push(shop):
    shop.bill(*range(1, 8))
    shop.stripe.faults = ["fail before"] * 7
    with pytest.raises(StripeUnusable, match="keeps failing"):
        shop.push()
    assert len(shop.stripe.faults) == 2


def test_items_whose_record_was_lost_are_found_by_their_metadata(shop, local):
    shop.bill(1)
    shop.push()
    (record,) = (each for page in local.store.pages(Table.CONTROL) for each in page if "push" in each["pk"])
    local.store.write(Delete(Key(Table.CONTROL, record["pk"], record["sk"])))
    shop.stripe.invoice()
    shop.clock.sleep(2 * DAY)
    assert not shop.push()
    assert shop.made == [1]


@pytest.mark.parametrize(
    ("stripe_id", "cause"),
    [(None, "has no custom_properties"), (["x"], "is not an id"), ("cus_gone", "No such customer")],
)
def test_a_customer_without_a_usable_id_holds_up_no_other_and_is_pushed_once_mended(shop, stripe_id, cause):
    shop.bill(1, stripe_id=stripe_id)
    shop.bill(2, name="other")
    assert cause in shop.push()
    assert shop.made == [2]
    shop.link("cus_B")
    assert not shop.push()
    assert shop.made == [1, 2]


def test_a_deleted_customer_holds_up_no_other(shop):
    (statement,) = shop.bill(1)
    shop.bill(2, name="other")
    shop.api.delete(f"/v2/subscriptions/{statement['subscription_id']}")
    shop.api.delete("/v1/customers/acme")
    assert "has been deleted" in shop.push()
    assert shop.made == [2]


@pytest.mark.parametrize(
    ("currency", "ours", "theirs"),
    [("JPY", 5, 5), ("ISK", 5, 500), ("UGX", 5, 500), ("MGA", 500, 5), ("KWD", 1250, 1250), ("HUF", 45, 45)],
)
def test_amounts_are_in_stripes_minor_unit(shop, currency, ours, theirs):
    shop.bill(ours, currency=currency)
    assert not shop.push()
    assert shop.made == [theirs]


@pytest.mark.parametrize(("currency", "amount"), [("MGA", 550), ("ISK", 10**10)])
def test_nothing_is_sent_of_a_statement_with_an_amount_that_stripe_cannot_hold(shop, currency, amount):
    shop.bill(100, amount, currency=currency)
    assert "by hand" in shop.push()
    assert shop.made == []


@pytest.mark.parametrize("currency", ["BHD", "JOD", "KWD", "OMR", "TND"])
@pytest.mark.parametrize("dry_run", [False, True])
def test_a_third_decimal_is_refused_by_name_and_never_rounded(shop, currency, dry_run):
    shop.bill(1000, 5124, currency=currency)
    problem = shop.push(dry_run=dry_run)
    assert f"is 5.124 {currency}, but Stripe asks for a last digit of 0" in problem
    assert "invoice line-1, line-2 by hand" in problem
    assert shop.made == []


def test_a_third_decimal_that_stripe_has_taken_is_not_asked_for_again(shop, monkeypatch):
    shop.bill(5124, currency="KWD")
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(pushing, "check_last_digits", lambda *_: None)
        shop.push()
    assert not shop.push()
    assert shop.made == [5124]


def test_a_statement_that_would_overfill_an_invoice_waits_whole(shop):
    shop.bill(1, 2, until="2025-03-01")
    other = {"customer": "cus_A", "currency": "eur", "invoice": None, "date": 1}
    shop.stripe.items = [{"id": f"ii_other{n}", **other} for n in range(247)]
    assert "250" in shop.push()
    assert shop.made == [1, 2]
    shop.stripe.invoice()
    assert not shop.push()
    assert shop.made == [1, 1, 2, 2]


def test_a_statement_that_no_invoice_holds_is_split(shop, monkeypatch):
    monkeypatch.setattr(pushing, "MAX_ON_INVOICE", 2)
    shop.bill(1, 2, 3)
    assert shop.push()
    assert len(shop.made) == 2
    shop.stripe.invoice()
    assert not shop.push()
    assert shop.made == [1, 2, 3]


def test_no_second_has_more_than_25_requests(shop):
    shop.bill(*range(1, 9), until="2025-05-01")
    shop.push()
    times = [at for at, _, _ in shop.stripe.requests]
    assert min(later - earlier for earlier, later in zip(times, times[25:], strict=False)) > SECOND


def test_neither_a_dry_run_nor_a_test_key_keeps_an_item_from_the_live_account(shop):
    (statement,) = shop.bill(1)
    shop.push(dry_run=True)
    assert (len(shop.outcomes[0].created), shop.made) == (1, [])
    assert shop.api.get(f"/v1/statements/{statement['id']}/pushes") == {"data": []}
    shop.push(TEST_KEY)
    shop.link("cus_B")
    shop.push()
    assert [each["customer"] for each in shop.stripe.made] == ["cus_A", "cus_B"]


def test_a_record_moves_on_one_revision_at_a_time_and_sent_is_final(shop, local):
    api, path = shop.api, f"/v1/statements/{shop.bill(1)[0]['id']}/pushes"
    first = {"destination": "stripe", "item": "line-1", "revision": 1, "attempt": 1, "state": "sending"}
    first["external_customer_id"] = "cus_A"
    local.client(scopes=[Scope.READ]).post(path, first, 403)
    local.client("another").post(path, first, 404)
    for bad in ({"item": "line-2"}, {"item": "adjustment-1"}, {"item": "x"}, {"state": "sent"}, {"more": 1}):
        api.post(path, first | bad, 400)
    api.post(path, first, 200)
    api.post(path, first, 409)
    sent = api.post(path, first | {"state": "sent", "external_item_id": "ii_1"}, 200)
    assert api.post(path, sent, 200) == sent
    api.post(path, first | {"revision": 3}, 409)
    api.post(path, sent | {"external_item_id": "ii_2"}, 409)
    assert api.get(path) == {"data": [sent]}


def test_closing_follows_has_more_and_subscriptions_that_are_not_ready_share_one_wait(shop, local):
    api = shop.api
    api.customer()
    fee = api.product(None, [{"type": "fee", "amount": 1}], type="flat_fee")
    old = api.subscribe(fee, starts_at="2016-01-01")
    api.send(event("a", v=1))
    local.automatic = False
    building = api.product(api.aggregator(), tiers((None, 1)))
    waiting, began = [api.subscribe(building) for _ in range(3)], shop.clock.now()
    results = list(close_each(shop.clock, [*waiting, old], partial(closing, shop.remote, None, False)))
    assert [each.number for each in results[:-3]] == list(range(1, 114))
    assert all(isinstance(each, NotClosed) and "being built" in each.cause for each in results[-3:])
    assert shop.clock.now() - began < 3 * SECOND
