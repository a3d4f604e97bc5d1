"""A deployed stack, reached with the user's own AWS credentials."""

from typing import Any

import boto3

from meterline.auth.workspaces import Workspace, burst_for
from meterline.clock import SystemClock
from meterline.errors import NotFound, quoted
from meterline.storage import Table, dynamodb


class Deployment:
    def __init__(self, name: str) -> None:
        self._name = name
        self._session = boto3.Session()
        (stack,) = self._session.client("cloudformation").describe_stacks(StackName=name)["Stacks"]
        self.outputs = {each["OutputKey"]: each["OutputValue"] for each in stack.get("Outputs", ())}
        if "ControlTable" not in self.outputs:
            raise NotFound(f"The stack {quoted(name)} is not a finished Meterline deployment")
        tables = {table: self.outputs[f"{table.title()}Table"] for table in Table}
        self.store = dynamodb.DynamoStore(dynamodb.client(self._session), tables, SystemClock())

    def enrol(self, workspace: Workspace) -> None:
        """Put the workspace in the usage plan for its rate limit. Safe to repeat after a failure."""
        gateway = self._session.client("apigateway")
        name = f"{self._name}-{workspace.name}"
        key = _gateway_key(gateway, name, workspace.usage_key)
        ours = [plan for plan in _all(gateway, "get_usage_plans") if self._covers(plan)]
        own = next((plan["id"] for plan in ours if plan["name"] == name), None)
        wanted = (
            self._own_plan(gateway, name, own, workspace)
            if workspace.rate_limit
            else self.outputs["UsagePlanId"]
        )
        holding = {
            plan["id"]
            for plan in ours
            if any(each["id"] == key for each in _all(gateway, "get_usage_plan_keys", usagePlanId=plan["id"]))
        }
        # A key can be in only one plan for a stage, so it has to leave before it joins.
        for plan in holding - {wanted}:
            gateway.delete_usage_plan_key(usagePlanId=plan, keyId=key)
        if wanted not in holding:
            gateway.create_usage_plan_key(usagePlanId=wanted, keyId=key, keyType="API_KEY")
        if own and own != wanted:
            stage = f"{self.outputs['ApiId']}:{self.outputs['Stage']}"
            detach = [{"op": "remove", "path": "/apiStages", "value": stage}]
            gateway.update_usage_plan(usagePlanId=own, patchOperations=detach)
            gateway.delete_usage_plan(usagePlanId=own)

    def _covers(self, plan: dict[str, Any]) -> bool:
        return any(stage["apiId"] == self.outputs["ApiId"] for stage in plan.get("apiStages", ()))

    def _own_plan(self, gateway: Any, name: str, plan: str | None, workspace: Workspace) -> str:
        rate = workspace.rate_limit or 0
        throttle = {"rateLimit": rate, "burstLimit": burst_for(rate, workspace.burst)}
        if plan is None:
            stages = [{"apiId": self.outputs["ApiId"], "stage": self.outputs["Stage"]}]
            return str(gateway.create_usage_plan(name=name, apiStages=stages, throttle=throttle)["id"])
        changes = [
            {"op": "replace", "path": f"/throttle/{setting}", "value": str(value)}
            for setting, value in throttle.items()
        ]
        gateway.update_usage_plan(usagePlanId=plan, patchOperations=changes)
        return plan


def _all(gateway: Any, operation: str, **parameters: object) -> list[dict[str, Any]]:
    return [
        each for page in gateway.get_paginator(operation).paginate(**parameters) for each in page["items"]
    ]


def _gateway_key(gateway: Any, name: str, value: str) -> str:
    # Found by value: a stack that is restored under a new name has the same workspaces.
    known = [key for key in _all(gateway, "get_api_keys", includeValues=True) if key.get("value") == value]
    return str((known[0] if known else gateway.create_api_key(name=name, value=value, enabled=True))["id"])
