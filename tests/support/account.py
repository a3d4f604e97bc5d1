"""A stub of an AWS account with one stack, which enforces API Gateway's quotas on a test's clock."""

from collections import Counter
from itertools import count
from types import SimpleNamespace

from typer.testing import CliRunner

from meterline.base.clock import SECOND
from meterline_cli.main import COMMANDS, app_with
from tests.support.faults import aws_error

STACK = "stub"
URL = "http://127.0.0.1:1/live"
STAGES = [{"apiId": "api", "stage": "live"}]


class Bucket:
    def __init__(self, clock, interval, burst):
        self._clock, self._interval, self._burst = clock, interval, burst
        self._full_at = 0

    def take(self):
        now = self._clock.now()
        full_at = max(self._full_at, now) + self._interval
        if full_at > now + self._burst * self._interval:
            raise aws_error("TooManyRequestsException", 429)
        self._full_at = full_at


class Gateway:
    """Keys and usage plans. Each method is the operation of its name."""

    def __init__(self):
        self.keys, self.members, self._ids = [], set(), count()
        self.plans = {"default": {"id": "default", "name": STACK, "apiStages": STAGES}}
        self.key_source = "AUTHORIZER"

    def throttle_of(self, workspace):
        (key,) = (each["id"] for each in self.keys if each["value"] == workspace.usage_key)
        (plan,) = (plan for plan, member in self.members if member == key)
        return self.plans[plan].get("throttle")

    def get_rest_api(self, **_):
        return {"apiKeySource": self.key_source}

    def get_api_keys(self, **_):
        return {"items": self.keys}

    def create_api_key(self, **key):
        self.keys.append({**key, "id": f"key{next(self._ids)}"})
        return self.keys[-1]

    def get_usage_plans(self, keyId=None, **_):
        return {
            "items": [each for id, each in self.plans.items() if not keyId or (id, keyId) in self.members]
        }

    def create_usage_plan(self, **plan):
        name = f"plan{next(self._ids)}"
        self.plans[name] = {**plan, "id": name}
        return self.plans[name]

    def update_usage_plan(self, usagePlanId, patchOperations):
        for change in patchOperations:
            if change["path"] == "/apiStages":
                self.plans[usagePlanId]["apiStages"] = []
            else:
                self.plans[usagePlanId]["throttle"][change["path"].split("/")[-1]] = float(change["value"])

    def delete_usage_plan(self, usagePlanId):
        assert not self.plans.pop(usagePlanId)["apiStages"]

    def get_usage_plan_keys(self, usagePlanId, **_):
        return {"items": [{"id": key} for plan, key in self.members if plan == usagePlanId]}

    def create_usage_plan_key(self, usagePlanId, keyId, **_):
        assert keyId not in {key for _, key in self.members}
        self.members.add((usagePlanId, keyId))

    def delete_usage_plan_key(self, usagePlanId, keyId):
        self.members.remove((usagePlanId, keyId))


class Account:
    """Stands in for a boto3 session, and for each client that it makes."""

    def __init__(self, monkeypatch, store):
        self.store, self.clock, self.gateway = store, store.clock, Gateway()
        self.calls = Counter()
        self.errors = {}
        """The error code that an operation always fails with."""
        self.concurrency, self.lags = 1000, [0.2]
        self.mappings = {
            name: [{"UUID": name, "State": "Enabled", "EventSourceArn": f"{table}/stream"}]
            for name, table in {"Rollup": "events", "Backfill": "control", "Outbox": "control"}.items()
        }
        self.mappings["Webhooks"] = [
            {"UUID": "w", "State": "Enabled", "ScalingConfig": {"MaximumConcurrency": 2}}
        ]
        self._total = Bucket(self.clock, SECOND // 10, 40)
        self._quotas = {
            "update_usage_plan": Bucket(self.clock, 20 * SECOND, 1),
            "create_api_key": Bucket(self.clock, SECOND // 5, 5),
        }
        monkeypatch.setattr("boto3.Session", lambda: self)
        monkeypatch.setattr("meterline_cli.deployment.SystemClock", lambda: self.clock)
        storage = SimpleNamespace(client=lambda _: None, DynamoStore=lambda *_: store)
        monkeypatch.setattr("meterline_cli.deployment.dynamodb", storage)

    def run(self, *arguments):
        return CliRunner().invoke(
            app_with(COMMANDS), [*map(str, arguments), "--stack", STACK], catch_exceptions=False
        )

    def client(self, _):
        return self

    def get_paginator(self, operation):
        return SimpleNamespace(paginate=lambda **parameters: [getattr(self, operation)(**parameters)])

    def __getattr__(self, operation):
        def call(**parameters):
            if operation in self.errors:
                raise aws_error(self.errors[operation])
            if not hasattr(self.gateway, operation):
                return getattr(Account, f"_{operation}")(self, **parameters)
            self._total.take()
            if operation in self._quotas:
                self._quotas[operation].take()
            self.calls[operation] += 1
            return getattr(self.gateway, operation)(**parameters)

        return call

    def _describe_stacks(self, **_):
        outputs = {"Url": URL, "ApiId": "api", "Stage": "live", "UsagePlanId": "default", "LogGroup": "logs"}
        outputs |= {f"{name.title()}Table": name for name in ("events", "usage", "control")}
        return {"Stacks": [{"Outputs": [{"OutputKey": k, "OutputValue": v} for k, v in outputs.items()]}]}

    def _describe_stack_resource(self, LogicalResourceId, **_):
        return {"StackResourceDetail": {"PhysicalResourceId": LogicalResourceId.removesuffix("Function")}}

    def _describe_table(self, TableName):
        return {
            "Table": {
                "StreamSpecification": {"StreamEnabled": True},
                "LatestStreamArn": f"{TableName}/stream",
            }
        }

    def _get_account_settings(self):
        return {"AccountLimit": {"UnreservedConcurrentExecutions": self.concurrency}}

    def _list_event_source_mappings(self, FunctionName):
        return {"EventSourceMappings": self.mappings[FunctionName]}

    def _get_metric_statistics(self, **_):
        """`lags` is in seconds, oldest first. CloudWatch keeps no order."""
        points = [{"Timestamp": at, "Maximum": lag * 1000} for at, lag in enumerate(self.lags)]
        return {"Datapoints": points[1:] + points[:1]}
