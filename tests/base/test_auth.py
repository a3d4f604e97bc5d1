import base64
import re

import pytest

from meterline.base.auth import Scope, workspaces
from meterline.base.clock import SECOND
from meterline.base.storage import Table
from meterline_cli import key_admin, workspace_admin
from meterline_cli.local.invoke import invoke
from meterline_cli.local.template import template
from tests.support.client import event
from tests.support.inprocess import Harness


@pytest.mark.parametrize("header", ["", "Bearer", "Bearer nope", "Basic !!!", "Basic /w==", "Token x"])
def test_a_bad_key_is_401(local, header):
    assert "key" in local.api.get("/v1/aggregators", 401, headers={"Authorization": header})["message"]


def test_a_key_may_be_the_user_name_of_basic_auth(stack):
    basic = base64.b64encode(f"{stack.key()}:".encode()).decode()
    assert stack.api.get("/v1/aggregators", headers={"Authorization": f"Basic {basic}"})["data"] == []


def test_a_revoked_key_is_401(stack):
    (key,) = key_admin.every(stack.store)
    key_admin.revoke(stack.store, key.id)
    stack.api.get("/v1/aggregators", 401)


def test_a_key_is_not_stored(stack):
    secret = stack.key()
    assert secret[3:] not in str(list(stack.store.pages(Table.CONTROL)))


@pytest.mark.parametrize(("scope", "expected"), [("ingest", [201, 403, 403]), ("read", [403, 200, 403])])
def test_a_missing_scope_is_403(stack, scope, expected):
    api = stack.client(scopes=[Scope(scope)])
    replies = [
        api.raw("POST", "/v1/events", event("a")),
        api.raw("GET", "/v1/aggregators"),
        api.raw("DELETE", "/v1/events", {"matching": "record_ids", "record_ids": ["a"]}),
    ]
    assert [reply.status_code for reply in replies] == expected
    assert "'admin' scope" in replies[2].json()["message"]


def test_a_workspace_sees_nothing_of_another(stack):
    ours, theirs = stack.api, stack.client("other")
    aggregator = ours.aggregator()
    ours.send(event("a", v=1))
    theirs.get(f"/v1/aggregators/{aggregator}", 404)
    assert theirs.get("/v1/events", event_type="call")["data"] == []
    assert theirs.erase("a") == 0
    assert theirs.send(event("a", v=5)) == ["created"]
    assert ours.total(aggregator) == 1


def test_the_rate_limit_is_50_a_second_with_a_burst_of_100_for_each_workspace(sqlite):
    stack = Harness(sqlite, rate_limit=None)

    def allowed(api):
        return sum(api.raw("GET", "/v1/aggregators").status_code == 200 for _ in range(110))

    assert allowed(stack.api) == 100
    refused = stack.client().raw("GET", "/v1/aggregators")
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
    workspace_admin.create(stack.store, "small", rate_limit=2, burst=3)
    assert allowed(stack.client("small")) == 3
    stack.clock.sleep(SECOND)
    assert allowed(stack.api) == 50


@pytest.mark.parametrize(("method", "path"), [("GET", "/v1/nothing"), ("PATCH", "/v1/events"), ("GET", "/")])
def test_an_unknown_route_is_404(local, method, path):
    assert "no such route" in local.api.call(method, path, status=404)["message"]


def test_the_authorizer_names_the_workspace_to_the_usage_plan_and_covers_every_route(stack):
    request = {"authorizationToken": f"Bearer {stack.key()}", "methodArn": "arn:api/live/GET/v1/events"}
    reply = invoke(template().authorizer, request, stack.stack.runtime)
    assert reply["usageIdentifierKey"] == workspaces.get(stack.store, "default").usage_key
    assert re.fullmatch(r"[A-Za-z0-9]{20,128}", reply["usageIdentifierKey"])
    assert reply["policyDocument"]["Statement"][0]["Resource"] == "arn:api/live/*"
