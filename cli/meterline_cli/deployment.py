"""A deployed stack, reached with the user's own AWS credentials."""

import boto3

from meterline.base.auth import workspaces
from meterline.base.auth.workspaces import Workspace
from meterline.base.clock import SystemClock
from meterline.base.errors import NotFound, quoted
from meterline.base.storage import FORMAT, Table, dynamodb
from meterline.metering.rollup import upgrade
from meterline_cli.control_plane import Service
from meterline_cli.usage_plans import UsagePlans


class Deployment:
    def __init__(self, name: str) -> None:
        self.name = name
        self.clock = SystemClock()
        self._session = boto3.Session()
        self._services: dict[str, Service] = {}
        (stack,) = self.service("cloudformation").call("describe_stacks", StackName=name)["Stacks"]
        self.outputs = {each["OutputKey"]: each["OutputValue"] for each in stack.get("Outputs", ())}
        if "ControlTable" not in self.outputs:
            raise NotFound(f"The stack {quoted(name)} is not a finished Meterline deployment")
        tables = {table: self.outputs[f"{table.title()}Table"] for table in Table}
        self.store = dynamodb.DynamoStore(dynamodb.client(self._session), tables, self.clock)

    def service(self, name: str) -> Service:
        if name not in self._services:
            self._services[name] = Service(self._session.client(name), self.clock)
        return self._services[name]

    def physical_id(self, resource: str) -> str:
        """What AWS calls a resource of the template."""
        reply = self.service("cloudformation").call(
            "describe_stack_resource", StackName=self.name, LogicalResourceId=resource
        )
        return str(reply["StackResourceDetail"]["PhysicalResourceId"])

    def start_in_latest_format(self) -> None:
        """A stack without workspaces has no events, so no older function can be at work on any."""
        if self.outputs.get("StorageFormat") == str(FORMAT) and not workspaces.every(self.store):
            upgrade.switch_after(self.store, 0)

    def enrol(self, workspace: Workspace) -> None:
        """Put the workspace in the usage plan for its rate limit. Safe to repeat after a failure."""
        api_id, stage, plan_id = (self.outputs[name] for name in ("ApiId", "Stage", "UsagePlanId"))
        UsagePlans(self.service("apigateway"), self.name, api_id, stage, plan_id).enrol(workspace)
