"""As much of Stripe as a push uses, on loopback, written from Stripe's documentation."""

import json
import threading
from urllib.parse import parse_qsl, urlsplit

from meterline.base.clock import DAY, SECOND
from tests.support.loopback import Loopback, QuietHandler

KEY = "sk_live_dummy"
TEST_KEY = "sk_test_dummy"


def error(status, message, **fields):
    return status, {"error": {"type": "invalid_request_error", "message": message, **fields}}


class FakeStripe(Loopback):
    """`faults` are used up by the next requests to create an item: a status, or a word in `_create`."""

    def __init__(self, clock):
        super().__init__(_Handler)
        self.url, self.clock, self.lock = f"http://127.0.0.1:{self.port}", clock, threading.Lock()
        self.customers = {"cus_A", "cus_B"}
        self.items, self.made, self.faults, self.requests = [], [], [], []
        self._replies = {}

    def invoice(self):
        for item in self.items:
            item["invoice"] = "in_1"

    def answer(self, method, path, fields, headers):
        self.requests.append((self.clock.now(), method, headers))
        key = headers["Authorization"].removeprefix("Bearer ")
        if key not in (KEY, TEST_KEY):
            return error(401, f"Invalid API Key provided: {key}")
        if method == "POST":
            return self._create(fields, (key, headers["Idempotency-Key"]))
        if path == "/v1/events":
            assert fields["type"] == "invoiceitem.created"
            events = [
                {"id": f"evt_{each['id']}", "object": "event", "date": each["date"], "data": {"object": each}}
                for each in self.made
                if each["date"] > (self.clock.now() - 30 * DAY) // SECOND
            ]
            return _page(events, fields)
        if fields["customer"] not in self.customers:
            return _no_customer(fields)
        items = [each for each in self.items if each["customer"] == fields["customer"]]
        return _page([each for each in items if not ("pending" in fields and each["invoice"])], fields)

    def _create(self, fields, key):
        fault = self.faults.pop(0) if self.faults else None
        if isinstance(fault, int):
            return error(fault, "Not now")
        if key in self._replies and self.clock.now() < self._replies[key][0] + DAY:
            _, first_fields, reply = self._replies[key]
            return reply if fields == first_fields else error(400, "Other values", type="idempotency_error")
        if fields["customer"] not in self.customers:
            reply = _no_customer(fields)
        elif fault == "fail before":
            reply = error(500, "Something went wrong", type="api_error")
        else:
            reply = 200, self._add(fields)
        if fault == "fail after":
            reply = error(500, "Something went wrong", type="api_error")
        self._replies[key] = self.clock.now(), fields, reply
        return None if fault == "hang up" else reply

    def _add(self, fields):
        assert fields["currency"].islower()
        assert int(fields["period[start]"]) <= int(fields["period[end]"])
        item = {
            "id": f"ii_{len(self.made) + 1}",
            "object": "invoiceitem",
            "invoice": None,
            "date": self.clock.now() // SECOND,
            "amount": int(fields["amount"]),
            "period": {edge: int(fields[f"period[{edge}]"]) for edge in ("start", "end")},
            "metadata": {name[9:-1]: value for name, value in fields.items() if name.startswith("metadata[")},
            **{name: fields[name] for name in ("customer", "currency", "description")},
        }
        self.items.append(item)
        self.made.append(item)
        return item


def _no_customer(fields):
    return error(400, f"No such customer: '{fields['customer']}'", code="resource_missing", param="customer")


def _page(objects, fields):
    low, high = int(fields.get("created[gte]", 0)), int(fields.get("created[lte]", 2**40))
    found = [each for each in reversed(objects) if low <= each["date"] <= high]
    if "starting_after" in fields:
        found = found[[each["id"] for each in found].index(fields["starting_after"]) + 1 :]
    limit = int(fields["limit"])
    return 200, {"object": "list", "data": found[:limit], "has_more": len(found) > limit}


class _Handler(QuietHandler):
    def do_GET(self):
        target = urlsplit(self.path)
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode() or target.query
        with self.server.lock:
            reply = self.server.answer(self.command, target.path, dict(parse_qsl(form)), self.headers)
        if reply:
            body = json.dumps(reply[1]).encode()
            self.send_response(reply[0])
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    do_POST = do_GET
