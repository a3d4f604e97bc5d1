"""The steps of an example that concern acme's credits."""

from copy import deepcopy
from fractions import Fraction

from tests.support.client import body_of
from tests.support.money.choices import CREDITS
from tests.support.money.world import World, as_event
from tests.support.naive import credits
from tests.support.naive.credits import Grant
from tests.support.naive.times import DAY, HOUR, NEVER, instant, text

CLOSE = Fraction(1, 10**6)
"""A weighted allowance is rounded."""


class CreditSteps(World):
    def drawing_aggregators(self):
        """The product's fields. It keeps aggregators of its own, which no step changes."""
        self.ids["drawn calls"] = self.api.aggregator()
        self.ids["drawn users"] = self.api.aggregator("count", entity="user")
        self.weights, self.grants, self.manual_draws = [(0, 2)], [], {}
        return self.weighted(2)

    def weighted(self, weight):
        weights = {"drawn calls": weight, "drawn users": 3}
        return {
            "credit_aggregators": [
                {"aggregator_id": self.ids[name], "weight": each} for name, each in weights.items()
            ]
        }

    def open_balance(self):
        self.starts_at = self.beginning + self.random.choice([-2, 0, 5]) * DAY
        self.balance_path = f"/v1/customers/acme/credits/{self.ids[CREDITS]}"
        fields = {"product_id": self.ids[CREDITS], "starts_at": text(self.starts_at), "current_balance": 30}
        (first,) = self.request("POST", "/v1/customers/acme/credits", fields, 201)["grants"]
        self.grants.append(Grant(first["id"], Fraction(30), self.starts_at))

    def top_up(self):
        begins = self.draw_instant()
        expires = self.random.choice([NEVER, begins + HOUR, begins + 9 * DAY, begins + 40 * DAY])
        count, priority = self.random.choice([5, 20, 60]), self.random.choice([1, 50, 50])
        self.grant(count, begins, expires, priority)

    def grant(self, count, begins, expires=NEVER, priority=50):
        zone = self.biller.customers["acme"].zone
        fields = {"credit_count": count, "priority": priority, "effective_at": self.written(begins, zone)}
        fields["expires_at"] = None if expires == NEVER else self.written(expires, zone)
        made = self.request("POST", f"{self.balance_path}/topup", fields, 201)
        self.grants.append(Grant(made["id"], Fraction(count), begins, expires, priority))

    def change_expiry(self):
        grant = self.random.choice(self.grants)
        grant.expires = NEVER if self.chance(0.2) else self.draw_instant()
        fields = {"expires_at": None if grant.expires == NEVER else text(grant.expires)}
        self.request("PATCH", f"{self.balance_path}/transactions/{grant.id}", fields)

    def change_weight(self):
        weight = self.weights[-1][1] % 3 + 1
        changed = self.request("PUT", f"/v1/products/{self.ids[CREDITS]}", self.weighted(weight))
        self.weights.append((instant(changed["updated_at"]), weight))

    def draw_by_hand(self):
        self.draw_credits(self.random.choice("xyz"), self.random.choice([1, 9]))

    def draw_credits(self, name, count):
        made = self.request(
            "POST", f"{self.balance_path}/usage", {"usage_retained": count, "event_id": name}, 201
        )
        self.manual_draws.setdefault(name, (instant(made["created_at"]), Fraction(count)))

    def spend(self):
        self.catch_up()
        known, moved = dict(self.sent), set(self.moved)
        version = self.draw_version(self.names(), recent=self.chance(0.6))
        if version.name not in self.names() and self.others_have_credits():
            self.sent, self.moved = known, moved
            return
        with self.at_one_instant() as now:
            expected = self.outcome_of(version, now)
            reply = self.api.raw("POST", "/v1/events/spend", as_event(version))
            assert reply.status_code == expected, f"spend: {reply.text}"
            self.reached[f"spend {expected}"] += 1
            if expected == 201:
                self.biller.usage.send(version, now)
            else:
                self.sent, self.moved = known, moved
            for each in body_of(reply)["balances"]:
                assert abs(Fraction(each["current_balance"]) - self.expected(now)[0]) < CLOSE, "balance"

    def others_have_credits(self):
        """The model follows only one customer's balance."""
        return any(each.customer != "acme" for each in self.biller.subscriptions)

    def outcome_of(self, version, now):
        past = self.biller.usage.records.get((version.event_type, version.record_id))
        old, new = self.draw_of(past[-1][1]) if past else None, self.draw_of(version)
        if old is None and new is None:
            return 402
        after = deepcopy(self.biller.usage)
        after.send(version, now)
        grants = self.all_grants()
        overdraws = credits.overdraws(grants, self.draws(self.biller.usage), self.draws(after), now)
        return 402 if (new or 0) > (old or 0) and overdraws else 201

    def read_balance(self):
        self.catch_up()
        at = self.draw_instant() if self.chance(0.4) else None
        with self.at_one_instant() as now:
            found = self.api.get(self.balance_path, at=at and text(at))
            total, left = self.expected(now, at)
        assert abs(Fraction(found["current_balance"]) - total) < CLOSE, "balance"
        for grant in (each for each in found["grants"] if not each["subscription_id"]):
            assert abs(Fraction(grant["remaining"]) - left.get(grant["id"], 0)) < CLOSE, "balance: remaining"
        self.reached["balance negative" if total < 0 else "balance positive"] += 1
        self.reached["allowance"] += any(each["subscription_id"] for each in found["grants"])

    def names(self):
        return self.biller.customers["acme"].names

    def expected(self, now, at=None):
        return credits.balance(self.all_grants(), self.draws(self.biller.usage), now, at)

    def draw_of(self, version):
        if version.name not in self.names() or version.at < self.starts_at:
            return None
        weight = [each for since, each in self.weights if since <= version.at][-1]
        return Fraction(version.properties["v"]) * weight if version.event_type == "call" else Fraction(3)

    def draws(self, usage):
        latest = [past[-1][1] for past in usage.records.values()]
        return [*self.manual_draws.values(), *((each.at, self.draw_of(each) or 0) for each in latest)]

    def all_grants(self):
        found = list(self.grants)
        for subscription in (each for each in self.biller.subscriptions if each.customer == "acme"):
            gone = subscription.deleted or NEVER
            for piece in subscription.pieces(self.clock.time + 80 * DAY):
                if piece.terms.product == CREDITS and piece.start < gone:
                    count = piece.terms.credit_count * subscription.weight(piece)
                    found.append(Grant(None, count, piece.start, min(subscription.due_at(piece), gone)))
        return found
