"""The laws of a bill. Each runs one random history for two customers, with one difference, and compares.

None asks the naive biller, so they can find a rule that is wrong in both. Law 8 is checked on every
statement, by the accountant, and law 9 in the compatibility tests, on what the last release has stored.
"""

from decimal import Decimal
from fractions import Fraction
from random import Random

from tests.support.client import event, tiers
from tests.support.money import choices
from tests.support.naive import accountant
from tests.support.naive.times import DAY, HOUR, instant, text

START, END = instant("2025-06-01"), instant("2025-07-01")
TWINS = ("one", "other")


def fee(amount):
    return [{"type": "fee", "amount": amount}]


class Twins:
    def __init__(self, seed, stack):
        self.random, self.api, self.clock = Random(seed), stack.api, stack.clock
        self.clock.time, self.clock.stopped = START, True
        tax_rate = self.random.choice(choices.TAX_RATES)
        for name in TWINS:
            self.api.customer(name, tax_rate_custom=tax_rate)

    def instants(self, count):
        """Inside the period, in order."""
        hours = self.random.sample(range(1, 30 * 24), count)
        return sorted(START + hour * HOUR + self.random.choice([0, 0, 1]) for hour in hours)

    def subscribe(self, *products):
        fields = {"starts_at": text(START), "products": products}
        return [self.api.post("/v2/subscriptions", {**fields, "customer_id": each})["id"] for each in TWINS]

    def measured(self, licensed=None):
        """Two products with the same prices, and terms for either."""
        licensed = self.random.random() < 0.4 if licensed is None else licensed
        kind, self.definition = (
            "seats 1" if licensed else "calls 1",
            choices.definition(self.random, licensed),
        )
        aggregator = self.api.post("/v1/aggregators", choices.aggregator_fields(self.definition))["id"]
        rates = choices.rates(self.random, kind)
        terms = choices.options(self.random, kind) | ({} if None in rates else {"min_committed_count": None})
        prices = choices.configurations({choices.MONTH: rates})
        products = [
            self.api.product(aggregator, *prices, type="seat" if licensed else "dynamic") for _ in range(2)
        ]
        return products, terms

    def versions(self, count=10):
        """Of a few records, each at a time of its own."""
        event_type = self.definition.event_type
        names = (self.random.choice(choices.RECORDS[event_type][:4]) for _ in range(count))
        return [
            (name, at - 3 * DAY, choices.properties(self.random, event_type, name))
            for name, at in zip(names, self.instants(count), strict=True)
        ]

    def events(self, customer, versions):
        event_type = self.definition.event_type
        return [event(customer + name, text(at), customer, event_type, **each) for name, at, each in versions]

    def closed(self, subscription, until=END):
        self.clock.time = max(self.clock.time, until) + 1
        statements = self.api.close(subscription, until=text(until))
        for each in statements:
            accountant.check_statement(each)
        return statements

    def billed(self, subscription, until=END):
        return [each["amount_excluding_tax"] for each in self.closed(subscription, until)]

    def credit_product(self, **measure):
        drawing = [{"aggregator_id": self.api.aggregator(**measure)}]
        return self.api.product(None, type="credit", credit_aggregators=drawing)

    def balances(self, product):
        return [self.api.get(f"/v1/customers/{each}/credits/{product}")["current_balance"] for each in TWINS]


def the_same_prices_give_the_same_bill(twins):
    products, terms = twins.measured()
    whole, cut = twins.subscribe({"id": products[0], **terms})
    versions = twins.versions()
    twins.api.batch([*twins.events("one", versions), *twins.events("other", versions)])
    for number, at in enumerate(twins.instants(twins.random.randint(1, 3)), 1):
        twins.clock.time = at
        # The other product, or the same one with a maximum that is never reached.
        same = {"id": products[0], **terms, "max_amount": 10**9 + number}
        swap = terms["max_amount"] or twins.random.random() < 0.5
        twins.api.amend(cut, {"id": products[number % 2], **terms} if swap else same, apply_at="now")
    (one,), (other,) = twins.closed(whole), twins.closed(cut)
    assert len(other["lines"]) > len([each for each in one["lines"] if not each["adjustment"]])
    difference = abs(one["amount_excluding_tax"] - other["amount_excluding_tax"])
    assert difference <= len(other["lines"]), f"law 1: {one} against {other}"


def a_fee_goes_by_the_time_that_it_was_held(twins):
    amounts = twins.random.sample([0, 99, 4900, 120_000, 1_200_000], 4)
    fees = {twins.api.product(None, fee(each), type="flat_fee"): each for each in amounts}
    held = list(fees)[:1]
    plain, dated = twins.subscribe({"id": held[0]})
    owed, since = Fraction(0), START
    for at in (*twins.instants(3), END):
        owed += Fraction(sum(map(fees.get, held)) * (at - since), END - START)
        twins.clock.time = since = at
        held = twins.random.sample(list(fees), twins.random.randint(1, 2))
        twins.api.amend(plain, *held)
        twins.api.amend(dated, *held, apply_at=text(at))
    (one,), (other,) = twins.closed(plain), twins.closed(dated)
    assert one["amount_excluding_tax"] == other["amount_excluding_tax"], "law 2"
    assert abs(one["amount_excluding_tax"] - owed) <= Fraction(len(one["lines"]), 2), "law 2: time"


def credits_once_granted_are_kept_and_paid_for(twins):
    credits, free = twins.credit_product(), twins.api.product(None, fee(0), type="flat_fee")
    left_alone, edited = twins.subscribe(
        {"id": credits, "credit_count": 100, "prices": fee(4900)}, {"id": free}
    )
    for name in TWINS:
        twins.api.post(f"/v1/customers/{name}/credits/{credits}/topup", {"credit_count": 200})
    for number, at in enumerate(twins.instants(3)):
        twins.clock.time, used = at, twins.random.choice([10, 100])
        twins.api.batch([event(f"{name}{number}", text(at - 1), name, v=used) for name in TWINS])
        count, amount = twins.random.choice([50, 100, 300]), twins.random.choice([900, 4900, 9900])
        terms = [{"id": credits, "credit_count": count, "prices": fee(amount)}] * (
            twins.random.random() < 0.7
        )
        twins.api.amend(edited, free, *terms, apply_at=twins.random.choice([None, "now", text(at + HOUR)]))
        one, other = twins.balances(credits)
        assert other >= one, "law 3: credits"
    (one,), (other,) = twins.billed(left_alone), twins.billed(edited)
    assert other >= one - 1, "law 3: fee"
    grants = (twins.api.get(f"/v1/customers/{each}/credits/{credits}")["grants"] for each in TWINS)
    one, other = (each["remaining"] for some in grants for each in some if not each["subscription_id"])
    assert other >= one, "law 3: top-up"


def a_unit_is_paid_for_once(twins):
    """The other customer has usage after it has moved to a metered product."""
    credits = twins.credit_product()
    aggregator = twins.api.get("/v1/aggregators")["data"][0]["id"]
    metered = twins.api.product(aggregator, tiers((None, 1)))
    subscriptions = twins.subscribe({"id": credits, "credit_count": 100, "prices": fee(4900)})
    moved_at, used_at = twins.instants(2)
    twins.clock.time, when = moved_at, twins.random.choice([None, "now", "next_period", "anew"])
    before, after = twins.random.choice([10, 130]), twins.random.choice([1, 5000])
    twins.api.batch([event(name, text(used_at), name, v=before) for name in TWINS])
    for number, name in enumerate(TWINS):
        if when == "anew":
            twins.api.cancel(subscriptions[number], cancellation_strategy="end_of_period")
            subscriptions[number] = twins.api.subscribe(metered, name, text(END))
        else:
            twins.api.amend(subscriptions[number], metered, apply_at=when)
    twins.api.send(event("later", text(END + twins.random.choice([0, 9 * DAY])), "other", v=after))
    one, other = (twins.billed(each, instant("2025-08-01")) for each in subscriptions)
    assert (sum(other) - sum(one), sum(one)) == (after, 0 if when == "anew" else 4900), "law 4: billed"
    for name, subscription in zip(TWINS, subscriptions, strict=True):
        if twins.random.random() < 0.5:
            twins.api.delete(f"/v2/subscriptions/{subscription}")
        twins.api.post(f"/v1/customers/{name}/credits/{credits}/topup", {"credit_count": 1000})
    assert twins.balances(credits) == [1000 + min(100 - before, 0)] * 2, "law 4: debt"


def an_edit_changes_what_it_names_and_nothing_before_its_date(twins):
    (product, twin), terms = twins.measured()
    credits = twins.credit_product(entity=twins.definition.event_type)
    add_on = twins.api.product(None, fee(50_000), type="flat_fee")
    held = [{"id": product, **terms}, {"id": credits, "credit_count": 100, "prices": fee(4900)}]
    subscriptions = first, second = twins.subscribe(*held, {"id": add_on})
    versions = twins.versions()
    twins.api.batch([*twins.events("one", versions), *twins.events("other", versions)])
    twins.clock.time, ahead = twins.instants(2)
    planned = [
        {"id": twins.random.choice([product, twin]), "min_amount": 7000},
        {"id": credits, "credit_count": twins.random.choice([30, 100, 300]), "prices": fee(9900)},
    ]
    when = twins.random.choice(["next_period", text(ahead)])

    def today(name, subscription):
        (sent,) = twins.events(name, [("new", twins.clock.time, versions[0][2])])
        lines = twins.api.charges(subscription, None)["lines"]
        prices = twins.api.simulate(sent)["result"]
        balance = twins.api.get(f"/v1/customers/{name}/credits/{credits}", at=text(twins.clock.time))
        return [each["amount_excluding_tax"] for each in lines + prices], balance["current_balance"]

    twins.api.amend(second, *planned, add_on, apply_at=when)
    assert today("one", first) == today("other", second), "law 5: today"
    # The add-on goes before the change is scheduled, or after.
    for subscription in subscriptions:
        twins.api.amend(subscription, *held)
    twins.api.amend(first, *planned, apply_at=when)
    one, other = (twins.billed(each, instant("2025-08-01")) for each in subscriptions)
    assert one == other, "law 5: order of edits"


def the_order_of_arrival_changes_no_bill(twins):
    (product, _), terms = twins.measured(licensed=twins.random.random() < 0.8)
    in_order, shuffled = twins.subscribe({"id": product, **terms})
    versions, twins.clock.time = twins.versions(), END
    owners = [twins.random.choice(["", "", "", " elsewhere"]) for _ in versions]

    def sent_by(name):
        events = twins.events(name, versions)
        return [{**each, "customer_id": name + owner} for each, owner in zip(events, owners, strict=True)]

    twins.api.batch(sent_by("one"))
    waiting, billed = twins.random.sample(sent_by("other") * 2, 2 * len(versions)), []
    while waiting:
        some, waiting = waiting[: (count := twins.random.choice([1, 1, 6]))], waiting[count:]
        twins.api.batch(some) if count > 1 else twins.api.send(*some)
        billed += twins.billed(shuffled) if twins.random.random() < 0.15 or not waiting else []
    assert sum(billed) == sum(twins.billed(in_order)), "law 6"


def what_is_whole_is_whole(twins):
    """The one customer's seconds are divided into minutes, and the other's tiers are sixty times as wide."""
    divisor, amount = twins.random.choice([3, 7, 60, 3600]), twins.random.choice([3, 100, 1050])
    kind, billed = twins.random.choice(["volume", "bulk", "packaged"]), []
    rest = (
        {"on_bucket_incomplete": twins.random.choice(["pay_in_full", "do_not_charge"])}
        if kind == "packaged"
        else {}
    )
    values = [twins.random.randint(1, divisor) for _ in range(twins.random.randint(2, 5))]
    values.append(-sum(values) % divisor)
    whole = sum(values) // divisor
    for name, unit in zip(TWINS, (1, divisor), strict=True):
        measure = {"property": None, "expression": f"v / {divisor}"} if unit == 1 else {}
        prices = tiers(
            (whole * unit, amount), (None, Decimal("0.5")), type=kind, unit_count=unit, flat_amount=9, **rest
        )
        product = twins.api.product(twins.api.aggregator(**measure), prices)
        billed.append(twins.api.subscribe(product, name, text(START)))
    credits = twins.credit_product(property=None, expression=f"v / {divisor}")
    sent = list(enumerate(zip(values, twins.instants(len(values)), strict=True)))
    twins.api.batch([event(f"{name}{n}", text(at), name, v=v) for name in TWINS for n, (v, at) in sent])
    twins.api.post("/v1/customers/one/credits", {"product_id": credits, "current_balance": whole})
    expiring = {"credit_count": 1, "priority": 99, "expires_at": text(twins.instants(1)[0])}
    twins.api.post(f"/v1/customers/one/credits/{credits}/topup", expiring)
    assert twins.billed(billed[0]) == twins.billed(billed[1]), "law 7"
    assert twins.api.get(f"/v1/customers/one/credits/{credits}")["current_balance"] == 0, "law 7: balance"


LAWS = [
    the_same_prices_give_the_same_bill,
    a_fee_goes_by_the_time_that_it_was_held,
    credits_once_granted_are_kept_and_paid_for,
    a_unit_is_paid_for_once,
    an_edit_changes_what_it_names_and_nothing_before_its_date,
    the_order_of_arrival_changes_no_bill,
    what_is_whole_is_whole,
]
