"""A customer with a balance of a credit product that draws on the sum of `v`."""

from meterline.base.auth import Caller
from meterline.base.errors import ApiError
from meterline.billing.ingest.spend import spend
from meterline.metering.events.schema import SentEvent, accept
from tests.support.client import event

NOW = "2025-06-15T12:00:00Z"
"""A little ahead of where the tests' clock starts."""


class Prepaid:
    def __init__(self, api, credits=0, weight=1, event_types=("call",), opened=True, **fields):
        self.api = api
        if api.raw("GET", "/v1/customers/acme").status_code == 404:
            api.customer()
        aggregators = [api.aggregator(entity=each) for each in event_types]
        weights = [{"aggregator_id": each, "weight": weight} for each in aggregators]
        product = {"name": "Credits", "type": "credit", "credit_aggregators": weights}
        self.aggregator, self.product = aggregators[0], api.post("/v1/products", product)["id"]
        self.path = f"/v1/customers/acme/credits/{self.product}"
        if opened:
            opening = {"product_id": self.product, "current_balance": credits, **fields}
            api.post("/v1/customers/acme/credits", opening)

    def read(self, **query):
        return self.api.get(self.path, **query)

    def balance(self):
        return self.read()["current_balance"]

    def top_up(self, count, **fields):
        return self.api.post(f"{self.path}/topup", {"credit_count": count, **fields})

    def draw(self, count, **fields):
        return self.api.post(f"{self.path}/usage", {"usage_retained": count, **fields})

    def spend(self, record_id, v, status=201, at=NOW, **fields):
        return self.api.post("/v1/events/spend", event(record_id, at, v=v, **fields), status)


def allowance(api, **terms):
    prepaid = Prepaid(api, opened=False)
    fee = {"prices": [{"type": "fee", "amount": 3000}], "credit_count": 300, **terms}
    return prepaid, api.subscribe(prepaid.product, starts_at="2025-05-01", **fee)


def messages(stack):
    stack.drain()
    kinds = ("credit.low_balance", "credit.balance_at_zero")
    return [[each["current_balance"] for each in stack.sender.data(kind)] for kind in kinds]


def left(reply):
    return [each["current_balance"] for each in reply["balances"]]


def status_of(store, sent):
    """Without the local gateway, which lets one request run at a time."""
    try:
        spend(store, accept(SentEvent(**sent), Caller("default", frozenset()), store.clock.now()))
    except ApiError as error:
        return error.status
    return 201
