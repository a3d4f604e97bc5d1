"""The commands that act on a stack, against API Gateway's quotas for an account."""

import pytest
from botocore.exceptions import ClientError

from meterline.base.auth import workspaces
from meterline.base.clock import MINUTE, SECOND
from meterline.base.errors import Unavailable
from meterline_cli import workspace_admin
from meterline_cli.deployment import Deployment
from tests.support.account import STACK, Account


@pytest.fixture
def account(monkeypatch, sqlite):
    return Account(monkeypatch, sqlite.store)


def throttle(account, name):
    return account.gateway.throttle_of(workspaces.get(account.store, name))


def test_creating_keys_leaves_the_usage_plan_alone(account):
    account.run("workspaces", "create", "big", "--rate-limit", 500)
    for _ in range(3):
        assert account.run("keys", "create", "--workspace", "big").exit_code == 0
    assert account.calls["update_usage_plan"] == 0
    assert throttle(account, "big") == {"rateLimit": 500, "burstLimit": 1000}


def test_changes_of_limit_in_a_row_wait_their_turn(account):
    account.run("workspaces", "create", "big", "--rate-limit", 500)
    account.run("workspaces", "update", "big", "--rate-limit", 600)
    assert "Waiting for AWS" in account.run("workspaces", "update", "big", "--rate-limit", 700).stderr
    assert throttle(account, "big") == {"rateLimit": 700, "burstLimit": 1400}
    account.run("workspaces", "update", "big", "--default-limit")
    assert (throttle(account, "big"), list(account.gateway.plans)) == (None, ["default"])


def test_many_workspaces_are_enrolled_twice_over_as_by_a_repeated_restore(account):
    every = [workspace_admin.create(account.store, f"w{n}", rate_limit=n + 1) for n in range(60)]
    deployment = Deployment(STACK)
    for workspace in every * 2:
        deployment.enrol(workspace)
    assert [account.gateway.throttle_of(each)["rateLimit"] for each in every] == list(range(1, 61))
    assert account.calls.total() < 15 * len(every)


def test_throttling_that_never_ends_is_given_up_on(account):
    account.errors["create_api_key"], began = "TooManyRequestsException", account.clock.now()
    with pytest.raises(Unavailable, match="throttling"):
        account.run("keys", "create")
    assert MINUTE < account.clock.now() - began < 5 * MINUTE


def test_a_limit_on_the_number_of_plans_is_not_waited_for(account):
    account.errors["create_usage_plan"], began = "LimitExceededException", account.clock.now()
    with pytest.raises(ClientError, match="LimitExceeded"):
        account.run("workspaces", "create", "big", "--rate-limit", 500)
    assert account.clock.now() - began < SECOND
