"""Turns an API key into a workspace, its scopes, and its place in the usage plan."""

from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from meterline.base.auth.keys import authenticate
from meterline.base.runtime import runtime_of


def handler(event: dict[str, Any], context: LambdaContext) -> dict[str, Any]:
    found = authenticate(runtime_of(context).store, event.get("authorizationToken") or "")
    if not found:
        # API Gateway answers 401 for exactly this text, and 500 for any other.
        raise Exception("Unauthorized")
    caller, workspace = found
    # The policy is cached for the key and reused on every route, so it has to cover them all.
    api, stage = event["methodArn"].split("/")[:2]
    return {
        "principalId": caller.workspace,
        "policyDocument": {
            "Version": "2012-10-17",
            "Statement": [
                {"Action": "execute-api:Invoke", "Effect": "Allow", "Resource": f"{api}/{stage}/*"}
            ],
        },
        "context": caller.to_context(),
        "usageIdentifierKey": workspace.usage_key,
    }
