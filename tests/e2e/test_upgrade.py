"""Each released commit is deployed, and then upgraded while events keep coming."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import httpx
import pytest

from meterline.base.storage import wire
from meterline.base.storage.formats import SWITCH
from tests.support.client import event, eventually
from tests.support.emulator import sam
from tests.support.releases import FIRST, SECOND, checked_out

CUSTOMERS = ["acme", "globex", "initech"]


class Sender:
    """New events, replacements that change customer, and deletes. Each is sent until it is accepted."""

    def __init__(self, api):
        self.api, self.stop, self.latest, self.sent = api, threading.Event(), {}, 0

    def run(self):
        for n in count():
            if self.stop.wait(0.05):
                return
            name = n - 20 if n % 4 == 3 and n > 20 else n
            if n % 11 == 10:
                self._until_accepted("DELETE", {"matching": "record_ids", "record_ids": [n - 9]})
                self.latest.pop(n - 9, None)
            else:
                self.latest[name] = event(name, 1749000000000 + 7000 * n, CUSTOMERS[n % 3], v=n)
                self._until_accepted("POST", self.latest[name])
            self.sent += 1

    def _until_accepted(self, method, body):
        def accepted():
            try:
                return self.api.raw(method, "/v1/events", body).is_success
            except httpx.TransportError:
                return False

        eventually(accepted, True, seconds=180)

    def wait_for(self, more):
        wanted = self.sent + more
        eventually(lambda: self.sent >= wanted, True, seconds=240)

    def totals(self):
        return [
            sum(e["record"]["v"] for e in self.latest.values() if e["customer_id"] == c) for c in CUSTOMERS
        ]


# An item carries the first format that can read it, so a bucket of format 2 still says 1.
@pytest.mark.parametrize(("commit", "written"), [(FIRST, {"1"}), (SECOND, {"1", "2"})], ids=[FIRST, SECOND])
def test_no_event_is_lost_or_counted_twice_across_the_upgrade(commit, written, emulator, built, tmp_path):
    with checked_out(commit) as released:
        sam("build", "--template-file", released / "template.yaml", "--build-dir", tmp_path / "built")
    stack = emulator.deploy(f"released-{commit}", tmp_path / "built/template.yaml", "RateLimit=1000")
    api = stack.connect("default", key := stack.run("keys", "create").stdout.strip())
    total, sender, dynamodb = api.aggregator(), Sender(api), emulator.client("dynamodb")

    def formats():
        return {each["format"]["N"] for each in dynamodb.scan(TableName=stack.outputs["UsageTable"])["Items"]}

    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(sender.run)
        try:
            sender.wait_for(60)
            stack = emulator.deploy(f"released-{commit}", built / "template.yaml", "RateLimit=1000")
            # AWS changes an API in place. ministack makes a new one, at another URL.
            api = sender.api = stack.connect("default", key)
            sender.wait_for(40)
            closing = emulator.client("cloudformation").describe_stack_resource(
                StackName=stack.name, LogicalResourceId="ClosingFunction"
            )["StackResourceDetail"]["PhysicalResourceId"]
            assert "FunctionError" not in emulator.client("lambda").invoke(
                FunctionName=closing, Payload=b"{}"
            )
            sender.wait_for(20)
            assert formats() == written
            dynamodb.update_item(  # in place of half an hour's wait
                TableName=stack.outputs["ControlTable"],
                Key=wire.key_of(SWITCH),
                UpdateExpression="SET #from = :now",
                ConditionExpression="attribute_exists(#from)",
                ExpressionAttributeNames={"#from": "from"},
                ExpressionAttributeValues={":now": {"N": "0"}},
            )
            sender.wait_for(80)
        finally:
            sender.stop.set()
        sending.result()
    eventually(lambda: [api.total(total, each) for each in CUSTOMERS], sender.totals(), seconds=180)
    assert formats() == {"1", "2"}
    stack.run("audit", "--settle", 5)
