"""The steps of an example that concern its customers' credits."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, Context
from fractions import Fraction

from tests.support.client import body_of
from tests.support.money.choices import CREDITS
from tests.support.money.world import World, as_event
from tests.support.naive import credits
from tests.support.naive.credits import Grant
from tests.support.naive.times import DAY, HOUR, NEVER, instant, joined, text, turn, within

CLOSE = Fraction(1, 10**6)
"""Of a balance."""
WEIGHTED = Context(prec=12, rounding=ROUND_CEILING)


@dataclass
class Wallet:
    customer: str
    path: str
    starts_at: int
    grants: list = field(default_factory=list)
    manual_draws: dict = field(default_factory=dict)
    drops: set = field(default_factory=set)
    """As they were when subscriptions were deleted."""


class CreditSteps(World):
    """Each step chooses a `wallet`, which the rest then go by."""

    def choose_wallet(self, customer=None):
        self.wallet = self.wallets[customer or self.random.choice(["acme", "acme", "acme", "globex"])]

    def drawing_aggregators(self):
        """The product's fields. It keeps aggregators of its own, which no step changes."""
        self.ids["drawn calls"] = self.api.aggregator()
        self.ids["drawn users"] = self.api.aggregator("count", entity="user")
        self.weights = [(0, 2)]
        return self.weighted(2)

    def weighted(self, weight):
        weights = {"drawn calls": weight, "drawn users": 3}
        return {
            "credit_aggregators": [
                {"aggregator_id": self.ids[name], "weight": each} for name, each in weights.items()
            ]
        }

    def open_balances(self):
        self.wallets = {}
        for name in self.biller.customers:
            starts_at, path = (
                self.beginning + self.random.choice([-2, 0, 5]) * DAY,
                f"/v1/customers/{name}/credits",
            )
            fields = {"product_id": self.ids[CREDITS], "starts_at": text(starts_at), "current_balance": 30}
            (first,) = self.request("POST", path, fields, 201)["grants"]
            grants = [Grant(first["id"], Fraction(30), starts_at)]
            self.wallets[name] = Wallet(name, f"{path}/{self.ids[CREDITS]}", starts_at, grants)

    def top_up(self):
        self.choose_wallet()
        begins = self.draw_instant()
        expires = self.random.choice([NEVER, begins + HOUR, begins + 9 * DAY, begins + 40 * DAY])
        count, priority = self.random.choice([5, 20, 60]), self.random.choice([1, 50, 50])
        self.grant(count, begins, expires, priority)

    def grant(self, count, begins, expires=NEVER, priority=50):
        zone = self.biller.customers[self.wallet.customer].zone
        fields = {"credit_count": count, "priority": priority, "effective_at": self.written(begins, zone)}
        fields["expires_at"] = None if expires == NEVER else self.written(expires, zone)
        made = self.request("POST", f"{self.wallet.path}/topup", fields, 201)
        self.wallet.grants.append(Grant(made["id"], Fraction(count), begins, expires, priority))

    def change_expiry(self):
        self.choose_wallet()
        grant = self.random.choice(self.wallet.grants)
        grant.expires = NEVER if self.chance(0.2) else self.draw_instant()
        fields = {"expires_at": None if grant.expires == NEVER else text(grant.expires)}
        self.request("PATCH", f"{self.wallet.path}/transactions/{grant.id}", fields)

    def change_weight(self):
        weight = self.weights[-1][1] % 3 + 1
        changed = self.request("PUT", f"/v1/products/{self.ids[CREDITS]}", self.weighted(weight))
        self.weights.append((instant(changed["updated_at"]), weight))

    def draw_by_hand(self):
        self.choose_wallet()
        self.draw_credits(self.random.choice("xyz"), self.random.choice([1, 9]))

    def draw_credits(self, name, count):
        made = self.request(
            "POST", f"{self.wallet.path}/usage", {"usage_retained": count, "event_id": name}, 201
        )
        self.wallet.manual_draws.setdefault(name, (instant(made["created_at"]), Fraction(count)))

    def spend(self):
        self.catch_up()
        self.choose_wallet()
        known, moved = dict(self.sent), set(self.moved)
        version = self.draw_version(self.names(), recent=self.chance(0.6))
        if version.name not in self.names():  # a repeat of another customer's
            self.sent, self.moved = known, moved
            return
        with self.at_one_instant() as now:
            expected = self.outcome_of(version, now)
            reply = self.api.raw("POST", "/v1/events/spend", as_event(version))
            assert reply.status_code == expected, f"spend: {reply.text}"
            self.reached[f"spend {expected}"] += 1
            if expected == 201 and body_of(reply)["status"] == "stale":
                self.in_stream.append(lambda: self.biller.usage.send(version, now))
            elif expected == 201:
                self.biller.usage.send(version, now)
            else:
                self.sent, self.moved = known, moved
            for each in body_of(reply)["balances"]:
                assert abs(Fraction(each["current_balance"]) - self.expected(now)[0]) < CLOSE, "balance"

    def outcome_of(self, version, now):
        past = self.biller.usage.records.get((version.event_type, version.record_id))
        old, new = self.draw_of(past[-1][1]) if past else None, self.draw_of(version)
        if old is None and new is None:
            return 402
        after = deepcopy(self.biller.usage)
        after.send(version, now)
        overdraws = not within(version.at, self.with_overage()) and credits.overdraws(
            self.all_grants(), self.without_debt(), self.draws(self.biller.usage), self.draws(after), now
        )
        return 402 if (new or 0) > (old or 0) and overdraws else 201

    def read_balance(self, customer=None):
        self.catch_up()
        self.choose_wallet(customer)
        at = self.draw_instant() if self.chance(0.4) else None
        with self.at_one_instant() as now:
            found = self.api.get(self.wallet.path, at=at and text(at))
            total, left = self.expected(now, at)
        assert abs(Fraction(found["current_balance"]) - total) < CLOSE, "balance"
        for grant in (each for each in found["grants"] if not each["subscription_id"]):
            assert abs(Fraction(grant["remaining"]) - left.get(grant["id"], 0)) < CLOSE, "balance: remaining"
        self.reached["balance negative" if total < 0 else "balance positive"] += 1
        self.reached[f"balance of {self.wallet.customer}"] += 1
        self.reached["credits dropped"] += any(start <= now for start, _ in self.dropped())
        self.reached["allowance"] += any(each["subscription_id"] for each in found["grants"])

    def names(self):
        return self.biller.customers[self.wallet.customer].names

    def expected(self, now, at=None):
        return credits.balance(self.all_grants(), self.without_debt(), self.draws(self.biller.usage), now, at)

    def draw_of(self, version):
        if version.name not in self.names() or version.at < self.wallet.starts_at:
            return None
        weight = [each for since, each in self.weights if since <= version.at][-1]
        return Fraction(version.properties["v"]) * weight if version.event_type == "call" else Fraction(3)

    def draws(self, usage):
        latest = [past[-1][1] for past in usage.records.values()]
        return [*self.wallet.manual_draws.values(), *((each.at, self.draw_of(each) or 0) for each in latest)]

    def holders(self):
        return [each for each in self.biller.subscriptions if each.customer == self.wallet.customer]

    def all_grants(self):
        """A piece that follows another in its period is an upgrade, and adds the difference."""
        found = list(self.wallet.grants)
        for subscription in self.holders():
            gone, last = subscription.deleted or NEVER, None
            pieces = subscription.pieces(self.clock.time + 80 * DAY)
            for piece in sorted(
                (each for each in pieces if each.terms.product == CREDITS), key=lambda each: each.start
            ):
                follows = last and last.end == piece.start > piece.period[0] and last.period == piece.period
                count = piece.terms.credit_count - (last.terms.credit_count if follows else 0)
                count *= subscription.weight(replace(piece, end=piece.period[1]))
                if count and piece.start < gone:
                    count = Fraction(WEIGHTED.divide(count.numerator, count.denominator))
                    found.append(Grant(None, count, piece.start, min(_expiry(subscription, piece), gone)))
                    self.reached["credits upgraded"] += bool(follows)
                last = piece
        return found

    def with_overage(self):
        return [
            (span.start, min(span.end, each.cancel_at))
            for each in self.holders()
            for span in each.spans
            if span.terms.overage_prices and span.start < each.cancel_at
        ]

    def without_debt(self):
        return joined(self.dropped() + self.with_overage())

    def dropped(self):
        """From each time that an edit took the product away, until a subscription has it again."""
        held, drops = [], set(self.wallet.drops)
        for each in self.holders():
            own = [(start, min(end, each.deleted or NEVER)) for start, end in each.holds(CREDITS)]
            held += (own := [(start, end) for start, end in own if start < end])
            drops |= {end for _, end in own if end < each.cancel_at and not each.deleted}
        found = {}
        for drop in sorted(drops, reverse=True):
            if not within(drop, held) and any(end <= drop for _, end in held):
                found[min((start for start, _ in held if start > drop), default=NEVER)] = drop
        return [(start, end) for end, start in found.items()]

    def keep_drops(self, customer, now):
        self.choose_wallet(customer)
        self.wallet.drops |= {start for start, _ in self.dropped() if start <= now}


def _expiry(subscription, piece):
    if not (days := piece.terms.credits_expiration_in_days):
        return subscription.due_at(piece)
    return min(turn(days, piece.start, subscription.zone, False, ("days", 1)), subscription.cancel_at)
