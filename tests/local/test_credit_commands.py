"""`meterline credits`, and the example of the manual."""

import json
import re
from datetime import UTC, datetime
from decimal import Decimal
from uuid import uuid4

from tests.support.client import eventually
from tests.support.processes import ROOT, Server, meterline, signed_in


def test_credits_are_granted_spent_as_the_manual_shows_and_shown(tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/limits.md").read_text(), re.DOTALL)
    names = {"datetime": datetime, "UTC": UTC, "uuid4": uuid4, "call_model": lambda *_, **__: ("Hello", 400)}
    exec(example, names)
    with Server(tmp_path) as server:
        api = server.api

        def credits(*arguments, **options):
            return meterline("credits", *arguments, env=signed_in(server.url, server.key), **options)

        api.customer()
        weights = [{"aggregator_id": api.aggregator(entity="api_call", property="tokens"), "weight": "0.001"}]
        api.post("/v1/products", {"name": "Credits", "type": "credit", "credit_aggregators": weights})
        assert "--product" in credits("grant", "acme", "1", status=2).stderr
        expiry = ["--expires", "2099-01-01", "--timezone", "Asia/Tokyo"]
        assert "The balance is 1.5" in credits("grant", "acme", "1.5", "--product", "Credits", *expiry).stdout
        for left in ("1.1", "0.7"):
            assert names["answer"](api.http, "acme", "Hi") == "Hello"
            eventually(
                lambda: api.get("/v1/customers/acme/credits")["data"][0]["current_balance"], Decimal(left)
            )
        assert names["answer"](api.http, "acme", "Hi") == "You have reached your limit."
        assert "0.7" in credits("show", "acme").stdout
        (shown,) = json.loads(credits("show", "acme", "--format", "json").stdout)
        assert shown["grants"][0]["expires_at"] == "2098-12-31T15:00:00Z"
