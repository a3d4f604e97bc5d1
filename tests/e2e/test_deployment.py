"""What only a deployed stack can show."""

import yaml

from tests.support.client import event, eventually


def test_ingestion_fails_without_its_permission(emulator, built):
    """So the emulator does enforce IAM, and the other tests passing says something about the policies."""
    template = yaml.safe_load((built / "template.yaml").read_text())
    (statement,) = template["Resources"]["IngestFunction"]["Properties"]["Policies"][0]["Statement"]
    statement["Action"] = ["dynamodb:GetItem"]
    (built / "weakened.yaml").write_text(yaml.safe_dump(template))
    stack = emulator.deploy("weakened", built / "weakened.yaml")
    api = stack.connect("default", stack.run("keys", "create").stdout.strip())
    assert "AccessDenied" in api.post("/v1/events", event("a"), 503)["message"]
    api.batch([event("a")])
    # This stack has the default parameters, so its guard is whole.
    assert "loopback" in api.post("/v1/webhooks/endpoints", {"url": "https://localhost/in"}, 400)["message"]


def test_a_stack_can_be_upgraded_repaired_removed_and_restored(emulator, built):
    old = emulator.deploy("old", built / "template.yaml")
    key = old.run("keys", "create").stdout.strip()
    api = old.connect("default", key)
    total = api.aggregator()
    api.batch([event(n, v=n) for n in range(10)])
    eventually(lambda: api.total(total), 45)

    emulator.deploy("old", built / "template.yaml", "RateLimit=70")
    assert (
        emulator.client("apigateway").get_usage_plan(usagePlanId=old.outputs["UsagePlanId"])["throttle"][
            "rateLimit"
        ]
        == 70
    )
    assert api.total(total) == 45

    dynamodb, usage = emulator.client("dynamodb"), old.outputs["UsageTable"]
    for item in dynamodb.scan(TableName=usage)["Items"]:
        dynamodb.delete_item(TableName=usage, Key={"pk": item["pk"], "sk": item["sk"]})
    assert "10 differences" in old.run("audit", "--settle", 0, status=1).stdout
    old.run("audit", "--repair", "--settle", 0)
    assert api.total(total) == 45

    emulator.client("cloudformation").delete_stack(StackName="old")
    eventually(lambda: usage in dynamodb.list_tables()["TableNames"], False)
    new = emulator.deploy("new", built / "template.yaml")
    tables = ["--events-table", old.outputs["EventsTable"], "--control-table", old.outputs["ControlTable"]]
    for _ in range(2):
        new.run("restore", *tables)
    restored = new.connect("default", key)
    eventually(lambda: restored.total(total), 45)
    assert "holds data" in new.run("restore", *tables[:3], new.outputs["ControlTable"], status=2).stderr
