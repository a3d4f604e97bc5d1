"""Amounts that other billing systems publish in their tests and docs, restated in our price shapes.

A case is named after its source: Lago, OpenMeter, Stripe or Flexprice. Amounts are in minor units.
"""

import pytest

# The terms of a preview, and then each case's name, usage and exact amount. A list is of events.
CASES = [
    (
        {
            "prices": [
                {"type": "volume", "from": 0, "to": 10, "amount": 1000, "flat_amount": 200},
                {"type": "volume", "from": 10, "to": 20, "amount": 500, "flat_amount": 300},
                {"type": "volume", "from": 20, "to": None, "amount": 500, "flat_amount": 300},
            ]
        },
        [
            ("lago-graduated-01", 0, "200"),
            ("lago-graduated-03", 10, "10200"),
            ("lago-graduated-05", 12, "11500"),
        ],
    ),
    (
        {
            "prices": [
                {"type": "volume", "from": 0, "to": 0.1, "amount": 1000},
                {"type": "volume", "from": 0.1, "to": 1, "amount": 500},
                {"type": "volume", "from": 1, "to": None, "amount": 200},
            ]
        },
        [("lago-graduated-07", 0.05, "50")],
    ),
    (
        {
            "prices": [
                {"type": "volume", "from": 0, "to": 5, "amount": 0, "flat_amount": 10000},
                {"type": "volume", "from": 5, "to": 10, "amount": 0, "flat_amount": 5000},
                {"type": "volume", "from": 10, "to": 15, "amount": 1000},
                {"type": "volume", "from": 15, "to": None, "amount": 500},
            ]
        },
        [
            ("openmeter-graduated-01", 0, "10000"),
            ("openmeter-graduated-03", 5.001, "15000"),
            ("openmeter-graduated-05", 22, "23500"),
        ],
    ),
    (
        {
            "prices": [
                {"type": "bulk", "to": 5, "amount": 500},
                {"type": "bulk", "to": 10, "amount": 400},
                {"type": "bulk", "to": 15, "amount": 300},
                {"type": "bulk", "to": 20, "amount": 200},
                {"type": "bulk", "to": None, "amount": 100},
            ]
        },
        [("stripe-volume-01", 5, "2500"), ("stripe-volume-03", 20, "4000")],
    ),
    (
        {
            "prices": [
                {"type": "bulk", "to": 5, "amount": 700},
                {"type": "bulk", "to": 10, "amount": 650},
                {"type": "bulk", "to": None, "amount": 600},
            ]
        },
        [("stripe-volume-05", 5, "3500"), ("stripe-volume-07", 20, "12000")],
    ),
    (
        {
            "prices": [
                {"type": "bulk", "to": 100, "amount": 200, "flat_amount": 1000},
                {"type": "bulk", "to": 200, "amount": 100},
                {"type": "bulk", "to": None, "amount": 50, "flat_amount": 5000},
            ]
        },
        [("lago-volume-02", 1, "1200"), ("lago-volume-04", 100.5, "10050"), ("lago-volume-06", 200, "20000")],
    ),
    (
        {
            "prices": [
                {"type": "bulk", "to": 10000, "amount": 0.1, "flat_amount": 1000},
                {"type": "bulk", "to": 50000, "amount": 0.08, "flat_amount": 1000},
                {"type": "bulk", "to": 100000, "amount": 0.06, "flat_amount": 1000},
                {"type": "bulk", "to": None, "amount": 0.04, "flat_amount": 1000},
            ]
        },
        [("lago-volume-08", 65000, "4900")],
    ),
    (
        {
            "prices": [
                {"type": "bulk", "to": 5, "amount": 0, "flat_amount": 10000},
                {"type": "bulk", "to": 10, "amount": 0, "flat_amount": 15000},
                {"type": "bulk", "to": 15, "amount": 1000},
                {"type": "bulk", "to": None, "amount": 500},
            ]
        },
        [("openmeter-volume-02", 15, "15000"), ("openmeter-volume-04", 100, "50000")],
    ),
    (
        {
            "prices": [
                {"type": "bulk", "to": 5, "amount": 0, "flat_amount": 10000},
                {"type": "bulk", "to": 10, "amount": 0, "flat_amount": 15000},
                {"type": "bulk", "to": 15, "amount": 1000},
                {"type": "bulk", "to": None, "amount": 500},
            ],
            "max_amount": 12500,
        },
        [("openmeter-volume-06", 7, "12500")],
    ),
    (
        {
            "prices": [
                {
                    "type": "packaged",
                    "from": 0,
                    "to": None,
                    "amount": 10000,
                    "unit_count": 10,
                    "on_bucket_incomplete": "pay_in_full",
                }
            ]
        },
        [("lago-package-01", 121, "130000")],
    ),
    (
        {
            "prices": [
                {"type": "packaged", "from": 0, "to": 200, "amount": 0, "unit_count": 1},
                {
                    "type": "packaged",
                    "from": 200,
                    "to": None,
                    "amount": 10000,
                    "unit_count": 10,
                    "on_bucket_incomplete": "pay_in_full",
                },
            ]
        },
        [("lago-package-03", 121, "0")],
    ),
    (
        {
            "prices": [
                {
                    "type": "packaged",
                    "from": 0,
                    "to": None,
                    "amount": 100,
                    "unit_count": 100,
                    "on_bucket_incomplete": "pay_in_full",
                }
            ]
        },
        [
            ("flexprice-package-01", 0, "0"),
            ("flexprice-package-03", 100, "100"),
            ("flexprice-package-05", 300, "300"),
        ],
    ),
    (
        {"prices": [{"type": "bps", "from": 0, "to": None, "percentage": 2.9}]},
        [("lago-percentage-01", [100, 100, 100, 100], "11.6")],
    ),
    (
        {"prices": [{"type": "bps", "from": 0, "to": None, "percentage": 0, "per_unit_fee": 200}]},
        [("lago-percentage-03", [20000, 20000, 20000, 20000], "800")],
    ),
    (
        {
            "prices": [
                {
                    "type": "bps",
                    "from": 0,
                    "to": None,
                    "percentage": 2.99,
                    "per_unit_floor": 175,
                    "per_unit_cap": 1200,
                }
            ]
        },
        [("lago-percentage-05", [1000, 8000, 1000000], "1614.2")],
    ),
    (
        {
            "prices": [
                {"type": "bps", "from": 0, "to": 1000, "percentage": 1, "flat_amount": 20000},
                {"type": "bps", "from": 1000, "to": 2000, "percentage": 2, "flat_amount": 30000},
                {"type": "bps", "from": 2000, "to": None, "percentage": 3, "flat_amount": 40000},
            ]
        },
        [
            ("lago-graduated_percentage-01", 0, "20000"),
            ("lago-graduated_percentage-03", 1000, "20010"),
            ("lago-graduated_percentage-05", 2100, "90033"),
        ],
    ),
    ({"prices": [{"type": "volume", "from": 0, "to": None, "amount": 5}]}, [("lago-unit-01", 1000, "5000")]),
]


@pytest.mark.parametrize(
    ("terms", "usage", "expected"),
    [
        pytest.param(terms, usage, expected, id=name)
        for terms, cases in CASES
        for name, usage, expected in cases
    ],
)
def test_a_published_amount(local, terms, usage, expected):
    given = {"events": usage} if isinstance(usage, list) else {"quantities": [usage]}
    (point,) = local.api.post("/v1/prices/preview", {**terms, **given}, 200)["points"]
    assert point["amount_exact"] == expected
