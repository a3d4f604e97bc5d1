"""The laws of price lists. Each runs one random summer for two customers, and none asks the naive biller."""

from collections import Counter
from fractions import Fraction
from itertools import pairwise

from tests.support.client import event, tiers
from tests.support.money import choices
from tests.support.money.laws import START, TWINS, fee
from tests.support.money.previews import unnamed
from tests.support.naive import accountant
from tests.support.naive.times import DAY, HOUR, instant, text

MONTHS = [START, *map(instant, ("2025-07-01", "2025-08-01", "2025-09-01"))]
END = MONTHS[-1]
QUARTER = {"period": "quarters", "count": 1}


class Summer:
    """Three months of a price list with usage, seats, credits and two fees."""

    def __init__(self, twins, has_long_fee=True):
        self.random, self.api, self.clock = twins.random, twins.api, twins.clock
        seats = self.api.aggregator(entity="user", type="licensed")
        self.products = {
            "calls 1": self.api.product(self.api.aggregator(), tiers((None, 1))),
            "seats 1": self.api.product(seats, tiers((None, 1)), type="seat"),
            choices.CREDITS: twins.credit_product(),
            **{name: self.api.product(None, fee(1), type="flat_fee") for name in ("fee 1", "long fee")},
        }
        self.has_long_fee, self.statements = has_long_fee, {name: [] for name in TWINS}
        self.subscriptions = {name: [] for name in TWINS}

    def chance(self, probability):
        return self.random.random() < probability

    def instants(self, count, until=END):
        return sorted(
            START + HOUR * each for each in self.random.sample(range(1, (until - START) // HOUR), count)
        )

    def draw_products(self):
        drawn = []
        for name in self.random.sample(list(self.products), self.random.randint(2, 5)):
            kind = "fee 1" if name == "long fee" else name
            terms = choices.options(self.random, kind) | choices.price_list_options(self.random, kind)
            terms |= {"payment_interval": QUARTER} if name == "long fee" and self.has_long_fee else {}
            drawn.append({"id": self.products[name], "prices": choices.price(self.random, kind), **terms})
        return drawn

    def draw_overall(self, has_discounts=True):
        names, count = list(self.products.values()), self.random.randint(0, 3) * has_discounts
        return {
            "discounts": [choices.discount(self.random, names) for _ in range(count)],
            "minimum_invoice_fee": self.random.choice([None, 1001, 5000]),
            "commitment": self.random.choice([None, {"amount": 20_000, "interval": QUARTER}]),
        }

    def draw_events(self, count=12):
        """Versions of a few calls and seats."""
        kinds = (self.random.choice(["call", "user"]) for _ in range(count))
        return [
            (f"{kind} {self.random.randrange(4)}", at, kind, self.random.choice([1, 3, 12, 60]))
            for kind, at in zip(kinds, self.instants(count), strict=True)
        ]

    def send(self, name, events):
        for record, at, kind, value in events:
            self.api.send(event(name + record, text(at), name, kind, v=value, mark=1))

    def subscribe(self, name, products, starts_at=START, **overall):
        fields = {"customer_id": name, "starts_at": text(starts_at), "products": products, **overall}
        self.subscriptions[name].append(self.api.post("/v2/subscriptions", fields)["id"])

    def amend(self, name, products=(), **fields):
        self.api.amend(self.subscriptions[name][-1], *products, **fields)

    def cancel(self, name, at, pro_rata=False):
        self.api.cancel(self.subscriptions[name][-1], cancel_at=text(at), pro_rata=pro_rata)

    def close(self, name):
        """The newest subscription first, so that it meets time that an older one has yet to give up."""
        made = [one for each in reversed(self.subscriptions[name]) for one in self.api.close(each)]
        for each in made:
            accountant.check_statement(each)
        self.statements[name] += made
        return made

    def total(self, name):
        """Once all is closed."""
        self.clock.time = max(self.clock.time, END + DAY)
        while self.close(name):
            pass
        return sum(each["amount_excluding_tax"] for each in self.statements[name])


def in_advance_and_in_arrears_come_to_the_same(twins):
    summer, schedules = Summer(twins), dict(zip(TWINS, ("start", "end"), strict=True))
    events, products = summer.draw_events(), summer.draw_products()

    def paid(name):
        return [{**each, "payment_schedule": schedules[name]} for each in products]

    for name in TWINS:
        summer.subscribe(name, paid(name))
    for number, at in enumerate(summer.instants(3)):
        twins.clock.time, products = at, summer.draw_products()
        change, pro_rata = twins.random.choice([None, "now", "now", "anew"]), summer.chance(0.7)
        for name in TWINS:
            summer.send(name, events[number::3])
            summer.close(name)
            if change == "anew":
                summer.cancel(name, at, pro_rata)
                summer.subscribe(name, paid(name), at)
            else:
                summer.amend(name, paid(name), apply_at=change)
    ends_at, pro_rata = (
        twins.random.choice([END, twins.clock.time, twins.clock.time + HOUR]),
        summer.chance(0.5),
    )
    for name in TWINS:
        summer.cancel(name, ends_at, pro_rata)
    assert summer.total("one") == summer.total("other"), "schedule"


def the_total_depends_on_neither_arrival_nor_closing(twins):
    """The one has all its events first, and is closed once. The other's are late, and some are mistakes."""
    summer = Summer(twins)
    has_discounts = summer.chance(0.6)
    events, products = summer.draw_events(), summer.draw_products()
    overall = summer.draw_overall(has_discounts)
    mistakes = [(f"mistaken {record}", *rest) for record, *rest in summer.draw_events(3)]
    late = twins.random.sample(events + mistakes, len(events + mistakes))
    summer.send("one", events)
    for name in TWINS:
        summer.subscribe(name, products, **overall)
    for number, at in enumerate(summer.instants(4)):
        twins.clock.time = at
        summer.send("other", late[number::5])
        summer.close("other")
        overall = summer.draw_overall(has_discounts)
        change = twins.random.choice([None, {"products": summer.draw_products()}, overall])
        for name in TWINS if change else ():
            summer.amend(name, **change, apply_at="now")
    ends_at, pro_rata = twins.random.choice([END, twins.clock.time + 1]), summer.chance(0.5)
    summer.cancel("one", ends_at, pro_rata)
    # A late cancellation leaves lines on other statements, and each statement rounds its own discounts.
    if not has_discounts:
        summer.total("other")
    summer.cancel("other", ends_at, pro_rata)
    summer.total("other")
    summer.send("other", late[4::5])
    twins.api.erase(*{f"other{record}" for record, *_ in mistakes})
    assert summer.total("one") == summer.total("other"), "timing"


def the_preview_is_what_closing_makes(twins):
    summer = Summer(twins)
    events = summer.draw_events(6)
    summer.subscribe("one", summer.draw_products(), **summer.draw_overall())
    path = f"/v1/subscriptions/{summer.subscriptions['one'][0]}/upcoming-statements"
    for number, at in enumerate([*summer.instants(2), END]):
        summer.amend("one", summer.draw_products(), apply_at=text((twins.clock.time + at) // 2))
        twins.clock.time = at
        summer.send("one", events[number::3])
        assert unnamed(twins.api.get(path)["statements"]) == unnamed(summer.close("one")), "preview"


def what_lies_ahead_moves_nothing_before_its_date(twins):
    summer = Summer(twins)
    events, products, overall = summer.draw_events(6), summer.draw_products(), summer.draw_overall()
    *before, ahead = summer.instants(3)
    for name in TWINS:
        summer.subscribe(name, products, **overall)
        summer.send(name, events)
    if cancels := summer.chance(0.3):
        summer.cancel("other", ahead, pro_rata=True)
    else:
        summer.amend("other", summer.draw_products(), **summer.draw_overall(), apply_at=text(ahead))

    def today(name):
        """The charges do show an end that lies ahead."""
        charges = [] if cancels else [twins.api.charges(summer.subscriptions[name][0], None)]
        return [[one["amount_excluding_tax"] for one in _rows(each)] for each in summer.close(name) + charges]

    for twins.clock.time in (*before, ahead - 1):
        assert today("one") == today("other"), "ahead"


def a_period_costs_its_discounted_lines_or_its_floor(twins):
    """The other has no overall terms. From what it pays each month follows what the one has to."""
    summer = Summer(twins, has_long_fee=False)
    events, products = summer.draw_events(), summer.draw_products()
    overall, percent = summer.draw_overall(), twins.random.choice([10, 50, 100])
    fixed = twins.random.choice([75, 1000, 6000])
    overall["discounts"] = [{"discount_percent": percent}, {"discount_amount": fixed}]
    summer.subscribe("one", products, **overall)
    summer.subscribe("other", products)
    for number, at in enumerate(summer.instants(3)):
        twins.clock.time, products = at, summer.draw_products()
        for name in TWINS:
            summer.send(name, events[number::3])
            summer.amend(name, products, apply_at="now")
            assert all(_sum(each["lines"]) >= 0 for each in summer.close(name)), "floors: below zero"
    for name in TWINS:
        summer.cancel(name, END)
    total, _ = map(summer.total, TWINS)
    one, other = (_by_month(summer.statements[name]) for name in TWINS)
    least = overall["minimum_invoice_fee"] or 0
    for month in MONTHS[:-1]:
        owed = max(other[month] * Fraction(100 - percent, 100) - fixed, least)
        # A period can be on three statements, and each rounds its discount.
        assert abs(one[month] - owed) <= Fraction(3, 2), "floors: a month"
        assert one[month] >= least, "floors: the minimum"
        lines = twins.api.charges(summer.subscriptions["one"][0], text(month))["lines"]
        assert abs(_sum(each for each in lines if each["type"] != "commitment") - owed) < 1, "floors: charges"
    assert total == max(one.total(), overall["commitment"]["amount"] if overall["commitment"] else 0), (
        "floors: the term"
    )


def overage_is_billed_or_owed_and_never_both(twins):
    """At a price of 1 for each credit. The other's subscription is deleted before all of it is closed."""
    summer = Summer(twins)
    product = summer.products[choices.CREDITS]
    terms = {"id": product, "credit_count": 50, "prices": fee(0), "overage_prices": tiers((None, 1))}
    used = [(str(at), at, "call", twins.random.choice([3, 40, 90])) for at in summer.instants(6)]
    for name in TWINS:
        summer.subscribe(name, [{**terms, **choices.price_list_options(twins.random, "fee 1")}])
        summer.cancel(name, END)
    for number, at in enumerate([*summer.instants(1), END - 1]):
        twins.clock.time = at
        for name in TWINS:
            summer.send(name, used[number::2])
            summer.close(name)
    twins.api.delete(f"/v2/subscriptions/{summer.subscriptions['other'].pop()}")
    months = (sum(v for _, at, _, v in used if start <= at < end) for start, end in pairwise(MONTHS))
    uncovered, billed = sum(max(each - 50, 0) for each in months), list(map(summer.total, TWINS))
    balances = twins.balances(product)
    assert (billed[0], balances[0]) == (uncovered, 0), "overage"
    assert billed[1] - balances[1] == uncovered, "overage: deleted"


def _rows(statement):
    return statement["lines"] + statement.get("adjustments", [])


def _sum(rows):
    return sum(each["amount_excluding_tax"] for each in rows)


def _by_month(statements):
    """Without the shortfall of a commitment."""
    months = Counter()
    for row in (one for each in statements for one in _rows(each) if one["type"] != "commitment"):
        months[max(each for each in MONTHS if each <= instant(row["period_start"]))] += _sum([row])
    return months


PRICE_LIST_LAWS = [
    in_advance_and_in_arrears_come_to_the_same,
    the_total_depends_on_neither_arrival_nor_closing,
    the_preview_is_what_closing_makes,
    what_lies_ahead_moves_nothing_before_its_date,
    a_period_costs_its_discounted_lines_or_its_floor,
    overage_is_billed_or_owed_and_never_both,
]
