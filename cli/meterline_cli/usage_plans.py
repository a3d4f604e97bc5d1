"""Rate limits at API Gateway: a gateway key for each workspace, in exactly one of the stage's plans.

Only what differs is written, as AWS allows an account one update of a plan in 20 seconds.
"""

from dataclasses import dataclass
from typing import Any

from meterline.base.auth.workspaces import Workspace
from meterline_cli.control_plane import Service
from meterline_cli.workspace_admin import burst_for

Plan = dict[str, Any]


@dataclass(frozen=True)
class UsagePlans:
    gateway: Service
    stack: str
    api_id: str
    stage: str
    default_plan_id: str

    def enrol(self, workspace: Workspace) -> None:
        name = f"{self.stack}-{workspace.name}"
        key = self._key(name, workspace.usage_key)
        plans = self._plans()
        own = next((plan for plan in plans if plan["name"] == name), None)
        if workspace.rate_limit:
            burst = burst_for(workspace.rate_limit, workspace.burst)
            wanted = self._own_plan(name, own, {"rateLimit": workspace.rate_limit, "burstLimit": burst})
        else:
            wanted = self.default_plan_id
        self._move(key, wanted, plans)
        if own and own["id"] != wanted:
            self._remove(own)

    def _key(self, name: str, value: str) -> str:
        # Found by value: a stack that is restored under a new name has the same workspaces.
        for key in self.gateway.items("get_api_keys", includeValues=True):
            if key.get("value") == value:
                return str(key["id"])
        return str(self.gateway.call("create_api_key", name=name, value=value, enabled=True)["id"])

    def _plans(self) -> list[Plan]:
        return [
            plan
            for plan in self.gateway.items("get_usage_plans")
            if any(stage["apiId"] == self.api_id for stage in plan.get("apiStages", ()))
        ]

    def _own_plan(self, name: str, plan: Plan | None, throttle: dict[str, int]) -> str:
        if plan is None:
            stages = [{"apiId": self.api_id, "stage": self.stage}]
            made = self.gateway.call("create_usage_plan", name=name, apiStages=stages, throttle=throttle)
            return str(made["id"])
        changes = [
            {"op": "replace", "path": f"/throttle/{setting}", "value": str(value)}
            for setting, value in throttle.items()
            if plan.get("throttle", {}).get(setting) != value
        ]
        if changes:
            self.gateway.call("update_usage_plan", usagePlanId=plan["id"], patchOperations=changes)
        return str(plan["id"])

    def _move(self, key: str, wanted: str, plans: list[Plan]) -> None:
        if self._holds(wanted, key):
            return
        # A key can be in only one plan for a stage, so it has to leave before it joins.
        # The listing only narrows the search: ministack ignores `keyId`.
        ours = {plan["id"] for plan in plans}
        for plan in self.gateway.items("get_usage_plans", keyId=key):
            if plan["id"] in ours and self._holds(plan["id"], key):
                self.gateway.call("delete_usage_plan_key", usagePlanId=plan["id"], keyId=key)
        self.gateway.call("create_usage_plan_key", usagePlanId=wanted, keyId=key, keyType="API_KEY")

    def _holds(self, plan_id: str, key: str) -> bool:
        held = self.gateway.items("get_usage_plan_keys", usagePlanId=plan_id)
        return any(each["id"] == key for each in held)

    def _remove(self, plan: Plan) -> None:
        detach = [{"op": "remove", "path": "/apiStages", "value": f"{self.api_id}:{self.stage}"}]
        self.gateway.call("update_usage_plan", usagePlanId=plan["id"], patchOperations=detach)
        self.gateway.call("delete_usage_plan", usagePlanId=plan["id"])
