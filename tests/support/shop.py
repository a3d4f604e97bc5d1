"""A small catalogue with codes, and statements as rows of text. Amounts are in cents."""

from tests.support.client import event, tiers, where

MONTH, YEAR = {"period": "months", "count": 1}, {"period": "years", "count": 1}


def fee(amount):
    return [{"type": "fee", "amount": amount}]


def in_advance(product, amount=None, **terms):
    prices = {} if amount is None else {"prices": fee(amount)}
    return {"id": product, "payment_schedule": "start", **prices, **terms}


def rows(text):
    return [[cell.strip() for cell in line.split("|")] for line in text.strip().splitlines()]


class Shop:
    """It sells `base`, `extra`, `calls` and `storage` at 1 a unit, `seats` and `credits`."""

    def __init__(self, stack, today="2025-01-01"):
        self.stack, self.api, self.sent = stack, stack.api, 0
        api = self.api
        stack.clock.move_to(today)
        api.product(None, fee(2000), type="flat_fee", code="base")
        api.product(None, fee(500), type="flat_fee", code="extra")
        api.product(api.aggregator(code="calls"), tiers((None, 1)), code="calls")
        api.product(api.aggregator(entity="storage"), tiers((None, 1)), code="storage")
        seats = api.aggregator("count", entity="seat", type="licensed", where=where("off", "isNull"))
        api.product(seats, tiers((None, 1000)), type="seat", code="seats")
        draws = [{"aggregator_id": "calls"}]
        api.product(None, fee(2000), type="credit", code="credits", credit_aggregators=draws)

    def plan(self, *products, code="pro", status=201, **terms):
        fields = {"code": code, "name": code.title(), "products": _listed(products), **terms}
        return self.api.post("/v1/plans", fields, status)

    def reprice(self, *products, code="pro", **terms):
        listed = {"products": _listed(products)} if products else {}
        return self.api.put(f"/v1/plans/{code}", listed | terms)

    def subscribe(self, *products, customer="acme", tax=None, **terms):
        self.api.customer(customer, tax_rate_custom=tax)
        listed = {"products": _listed(products)} if products else {}
        return self.api.post("/v2/subscriptions", {"customer_id": customer, **listed, **terms})["id"]

    def subscription(self, subscription):
        return self.api.get(f"/v2/subscriptions/{subscription}")

    def migrate(self, code="pro", **how):
        started = self.api.post(f"/v1/plans/{code}/migrations", how, 202)
        self.stack.drain()
        return self.api.get(f"/v1/plans/{code}/migrations/{started['id']}")

    def use(self, at, units, event_type="call", customer="acme"):
        self.sent += 1
        self.api.send(event(self.sent, at, customer, event_type, v=units))

    def run_until(self, day):
        """The schedule closes what is due."""
        self.stack.clock.move_to(day)
        self.stack.stack.run_schedules()
        self.stack.drain()

    def statements(self, subscription):
        """For each: the day of its `period_end`, its lines, its adjustments and its total."""
        return [
            [
                each["period_end"][:10],
                _amounts(each["lines"]),
                _amounts(each["adjustments"]),
                str(each["total_amount"]),
            ]
            for each in self.api.statements(subscription_id=subscription)
        ]

    def balance(self, customer="acme", **query):
        return self.api.get(f"/v1/customers/{customer}/credits/credits", **query)["current_balance"]


def _listed(products):
    return [{"id": each} if isinstance(each, str) else each for each in products]


def _amounts(lines):
    return ", ".join(f"{each['type']} {each['amount_excluding_tax']}" for each in lines)
