"""A subscription whose statements have every kind of line that a plan can add."""

from types import SimpleNamespace

from tests.support.client import event, eventually, tiers


def fee(amount):
    return [{"type": "fee", "amount": amount}]


def on_a_plan(api, discount="Launch", plan="Pro"):
    """From January 2025, for acme. Each month has 100 credits for 10.00, and a fee of 20.00 in advance."""
    api.customer(tax_rate_custom="7.7", custom_properties={"stripe_customer_id": "cus_A"})
    calls = api.aggregator(name="Calls", code="calls")
    base = api.product(None, fee(2000), type="flat_fee", name="Base", code="base")
    drawing = [{"aggregator_id": calls}]
    credits = api.product(
        None, fee(1000), type="credit", name="Credits", code="credits", credit_aggregators=drawing
    )
    allowance = {"credit_count": 100, "overage_prices": tiers((None, 2)), "credits_expiration_in_days": 31}
    terms = {
        "products": [{"id": base, "payment_schedule": "start"}, {"id": credits, **allowance}],
        "discounts": [
            {"name": discount, "discount_percent": 10, "periods": 1},
            {"discount_amount": 100, "product_ids": [base]},
        ],
        "minimum_invoice_fee": 5000,
        "commitment": {"amount": 12000, "interval": {"period": "months", "count": 2}},
    }
    plan = api.post("/v1/plans", {"name": plan, "code": "pro", **terms})["id"]
    fields = {"customer_id": "acme", "plan_id": plan, "starts_at": "2025-01-01"}
    subscription = api.post("/v2/subscriptions", fields)["id"]
    return SimpleNamespace(calls=calls, base=base, credits=credits, plan=plan, subscription=subscription)


def use(api, sold, credits):
    """Sets January's usage."""
    api.send(event("a", v=credits))
    eventually(lambda: api.total(sold.calls), credits)


def billed_with_late_usage(api, sold):
    """The statements of 1 January to 1 April. January's usage grows from 150 to 1,600 before the last."""
    use(api, sold, 150)
    made = api.close(sold.subscription, until="2025-03-01")
    use(api, sold, 1600)
    return made + api.close(sold.subscription, until="2025-04-01")
