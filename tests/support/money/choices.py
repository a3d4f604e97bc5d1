"""What an example draws from: few enough values that they keep meeting each other."""

from decimal import Decimal

from tests.support.client import group, tiers, where
from tests.support.naive.usage import EXPRESSION, THIRDS, Definition

ZONES = [
    "UTC",
    "America/New_York",
    "Europe/Berlin",
    "Australia/Lord_Howe",
    "America/Santiago",
    "Asia/Kathmandu",
]
BEGINNINGS = [
    "2025-01-31T02:30",
    "2025-02-09T02:30",
    "2025-03-01",
    "2025-08-31",
    "2025-10-02T01:30",
    "2023-12-30",
]
"""In the customer's zone. They lead to short months, a leap day, and hours that are skipped or repeated."""
TAX_RATES = [0, 20, Decimal("7.7"), 19]
METHODS = [None, "pro_rata", "pro_rata", "pay_in_full", "do_not_charge"]
MONTH = ("months", 1)
OTHER_INTERVALS = [("weeks", 2), ("days", 19), ("months", 2), ("quarters", 1), ("years", 1)]
TERMS = [MONTH, ("months", 2), ("quarters", 1), ("years", 1)]
"""Of commitments."""
OVERALL = ["discounts", "minimum_invoice_fee", "commitment"]

PRODUCTS = {
    "marks 1": "marks",
    "marks 2": "marks",
    "calls 1": "calls",
    "calls 2": "calls",
    "seats 1": "seats",
    "seats 2": "seats",
    "fee 1": None,
    "fee 2": None,
}
"""With their aggregators."""
CREDITS = "fee 2"
"""A credit product, which is billed as a flat fee is."""
PER_EVENT = {"type": "bps", "percentage": Decimal("2.9"), "per_unit_fee": 3}
RECORDS = {"call": "abcdefgh", "user": "uvwx"}
MARKS = Definition("call", False, "sum", "mark")
"""Each record's mark is its own power of ten, so the digits of a quantity say which records are in it."""


def definition(random, licensed):
    event_type = "user" if licensed else random.choice(["call", "call", "call", "call", "user"])
    operation = random.choice(
        ["sum", "sum", "count", "max", *["unique_count"] * 4, "min", "average", "latest"]
    )
    source = "v" if operation == "count" else random.choice(["v", "v", EXPRESSION, THIRDS])
    return Definition(event_type, licensed, operation, source, random.choice([None, "on", "on"]))


def properties(random, event_type, record_id):
    return {
        "v": random.choice([1, 2, 3, 7, 12, Decimal("0.5")]),
        "state": random.choice(["on", "on", "on", "off"]),
        "region": random.choice(["eu", "us", "asia"]),
        "mark": 10 ** RECORDS[event_type].index(record_id),
    }


def price(random, product):
    amount = random.choice([7, 100, 333, Decimal("12.5")])
    fee = [{"type": "fee", "amount": amount * 10}]
    if PRODUCTS[product] is None:
        return fee
    return random.choice(
        [
            tiers((None, amount)),
            tiers((2, 0), (None, amount)),
            tiers((1, amount), (8, 50), (None, 3), flat_amount=41),
            tiers((3, amount), (None, 5), type="bulk", flat_amount=17),
            tiers((None, amount), type="packaged", unit_count=5, on_bucket_incomplete="pay_in_full"),
            [
                {"type": "bps", "to": 4, "percentage": amount},
                {"type": "bps", "percentage": 900, "flat_amount": 9},
            ],
            *([[{**PER_EVENT, "per_unit_cap": amount * 3}]] if PRODUCTS[product] == "marks" else []),
            *([fee] if PRODUCTS[product] == "calls" else []),
        ]
    )


def rates(random, product):
    groups = random.choice([[None], [None], ["eu", None], ["eu", "us", None], ["eu", "us"]])
    if PRODUCTS[product] is None or (PRODUCTS[product] == "marks" and None not in groups):
        groups = [None]
    return {each: price(random, product) for each in groups}


def options(random, product):
    if PRODUCTS[product] is None:
        return {"credit_count": random.choice([10, 45, 45, 70])} if product == CREDITS else {}
    return {
        "min_committed_count": random.choice([None, None, None, 4]),
        "min_amount": random.choice([None, None, None, 250]),
        "max_amount": random.choice([None, None, None, 901]),
        "calculation_method": random.choice(METHODS) if PRODUCTS[product] == "seats" else None,
    }


def price_list_options(random, product):
    """The marks are billed afterwards, whatever is asked."""
    schedule = {"payment_schedule": random.choice(["start", "start", "end"])}
    if product != CREDITS:
        return {} if PRODUCTS[product] == "calls" else schedule
    return schedule | {
        "overage_prices": price(random, "seats 1") if random.random() < 0.7 else None,
        "credits_expiration_in_days": random.choice([None, None, 10, 45, 70]),
    }


def discount(random, products):
    fields = random.choice(
        [
            {"discount_percent": random.choice([10, Decimal("33.3"), 50, 100])},
            {"discount_amount": random.choice([75, 1000, 6000])},
        ]
    )
    if random.random() < 0.4:
        fields["product_ids"] = random.sample(products, (len(products) + 1) // 2)
    if random.random() < 0.4:
        fields["periods"] = random.randint(1, 3)
    return {"name": random.choice("ABCDEFGH"), **fields}


def aggregator_fields(chosen):
    return {
        "entity": chosen.event_type,
        "type": "licensed" if chosen.licensed else "metered",
        "operation": chosen.operation,
        "expression" if chosen.property in (EXPRESSION, THIRDS) else "property": chosen.property,
        "where": chosen.state and where("state", "equals", chosen.state),
    }


def interval_fields(interval):
    return {"period": interval[0], "count": interval[1]}


def configurations(rates_by_interval):
    return [
        {
            "currency": "EUR",
            "billing_interval": interval_fields(interval),
            **(group(name, where("region", "equals", name), prices) if name else {"prices": prices}),
        }
        for interval, by_group in rates_by_interval.items()
        for name, prices in by_group.items()
    ]
