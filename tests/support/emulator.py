"""ministack, an emulator of AWS, on loopback with IAM enforced; and SAM, pointed at it."""

import json
import os
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import boto3
import yaml
from botocore.config import Config

from meterline.base.storage import partition
from tests.support.processes import ROOT, connect, meterline

TOOLS = ROOT / ".tools"
PYTHON313 = TOOLS / "sam/bin/python3.13"
DUMMY = {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def sam(*arguments, env=None):
    path = f"{TOOLS / 'sam/bin'}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, **DUMMY, "SAM_CLI_TELEMETRY": "0", "PATH": path, **(env or {})}
    done = subprocess.run(
        ["sam", *map(str, arguments)], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, (done.stdout + done.stderr)[-6000:]


def sam_build():
    folder = ROOT / ".aws-sam/e2e"
    sam("validate", "--lint")
    sam("build", "--build-dir", folder)
    return folder


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Ministack:
    def __init__(self, enforce_iam=True):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.env = {**DUMMY, "AWS_ENDPOINT_URL": self.url}
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        settings = {
            "BIND_HOST": "127.0.0.1",
            "MINISTACK_HOST": "127.0.0.1",
            "GATEWAY_PORT": str(port),
            "AUTH": str(enforce_iam).lower(),
            "LAMBDA_EXECUTOR": "local",
            "SFTP_ENABLED": "0",
            "IOT_MTLS_ENABLED": "0",
            "DOCKER_HOST": "unix:///nonexistent",
            "TMPDIR": self._folder.name,
        }
        self.log = TOOLS / "ministack.log"
        with self.log.open("w") as log:
            self._process = subprocess.Popen(
                [TOOLS / "ministack/bin/ministack"],
                env={**os.environ, **self.env, **settings},
                cwd=self._folder.name,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        for _ in range(600):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return
            time.sleep(0.1)
        self.__exit__()
        raise AssertionError(f"ministack did not start; see {self.log}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)  # with the function workers that it started
        self._process.wait()
        self._folder.cleanup()

    def client(self, service, **options):
        session = boto3.Session("test", "test", region_name="us-east-1")
        return session.client(service, endpoint_url=self.url, **options)

    def deploy(self, name, template: Path, *parameters):
        self.client("s3").create_bucket(Bucket="artifacts")
        sam(
            *("deploy", "--template-file", template, "--stack-name", name, "--s3-bucket", "artifacts"),
            *("--capabilities", "CAPABILITY_IAM", "--no-confirm-changeset", "--no-progressbar"),
            *("--parameter-overrides", "LogRetentionDays=7", *parameters),
            env={**self.env, "SAM_CLI_POLL_DELAY": "0.5"},
        )
        stack = DeployedStack(self, name)
        self._apply_gateway_settings(stack.outputs, yaml.safe_load(template.read_text())["Resources"]["Api"])
        self._make_concurrency_a_number()
        return stack

    def _make_concurrency_a_number(self):
        """A parameter's value is text. CloudFormation gives it the property's type; ministack does not."""
        functions = self.client("lambda")
        for mapping in functions.list_event_source_mappings()["EventSourceMappings"]:
            if cap := mapping.get("ScalingConfig", {}).get("MaximumConcurrency"):
                scaling = {"MaximumConcurrency": int(cap)}
                functions.update_event_source_mapping(UUID=mapping["UUID"], ScalingConfig=scaling)

    def _apply_gateway_settings(self, outputs, api):
        """ministack skips these parts of the OpenAPI body that SAM writes, but acts on them if told."""
        gateway = self.client("apigateway", config=Config(parameter_validation=False))
        where = {"restApiId": outputs["ApiId"]}
        for kind, reply in api["Properties"]["GatewayResponses"].items():
            headers = reply.get("ResponseParameters", {}).get("Headers", {})
            gateway.put_gateway_response(
                **where,
                responseType=kind,
                statusCode=str(reply["StatusCode"]),
                responseParameters={
                    f"gatewayresponse.header.{name}": value for name, value in headers.items()
                },
                responseTemplates=reply["ResponseTemplates"],
            )
        for kind in api["Properties"]["BinaryMediaTypes"]:
            change = {"op": "replace", "path": "/binaryMediaTypes", "value": [kind.replace("~1", "/")]}
            gateway.update_rest_api(**where, patchOperations=[change])
        body = api["Properties"].get("DefinitionBody")  # the first release has none
        source = body["x-amazon-apigateway-api-key-source"] if body else api["Properties"]["ApiKeySourceType"]
        change = {"op": "replace", "path": "/apiKeySource", "value": source}
        gateway.update_rest_api(**where, patchOperations=[change])
        self._add_any_methods(gateway, where, body["paths"] if body else ())
        gateway.create_deployment(**where, stageName=outputs["Stage"])

    def _add_any_methods(self, gateway, where, paths):
        """They go to the function that answers /health, as test_transformed.py shows of the template."""
        ids = {each["path"]: each["id"] for each in gateway.get_resources(**where, limit=500)["items"]}
        meta = gateway.get_integration(**where, resourceId=ids["/health"], httpMethod="GET")["uri"]
        for path in paths:
            method = {**where, "resourceId": ids[path], "httpMethod": "ANY"}
            gateway.put_method(**method, authorizationType="NONE")
            gateway.put_integration(**method, type="AWS_PROXY", integrationHttpMethod="POST", uri=meta)


class DeployedStack:
    def __init__(self, emulator, name):
        self.emulator, self.name = emulator, name
        (stack,) = emulator.client("cloudformation").describe_stacks(StackName=name)["Stacks"]
        self.outputs = {each["OutputKey"]: each["OutputValue"] for each in stack["Outputs"]}
        self.url = f"{emulator.url}/restapis/{self.outputs['ApiId']}/{self.outputs['Stage']}/_user_request_"

    def run(self, *arguments, **options):
        return meterline(*arguments, "--stack", self.name, env=self.emulator.env, **options)

    def connect(self, workspace, key):
        """ministack ignores the authorizer's usageIdentifierKey, so the same value goes in a header."""
        store = self.emulator.client("dynamodb")
        where = {"pk": {"S": partition("workspace", "deployment")}, "sk": {"S": workspace}}
        stored = store.get_item(TableName=self.outputs["ControlTable"], Key=where)["Item"]["doc"]["S"]
        return connect(self.url, key, **{"x-api-key": json.loads(stored)["usage_key"]})
