"""These tests know only the API and the command. They run on the local stack and on a deployed one."""

import secrets

import pytest

from tests.support.processes import Server, connect, meterline


class LocalTarget:
    def __init__(self, server):
        self.url = server.url
        self.options = ["--data", server.data]

    def run(self, *arguments, **options):
        return meterline(*arguments, *self.options, **options)

    def connect(self, workspace, key):
        return connect(self.url, key)


@pytest.fixture(scope="session")
def target(request, tmp_path_factory):
    if request.config.getoption("--deployed"):
        yield request.getfixturevalue("deployed")
    else:
        with Server(tmp_path_factory.mktemp("data")) as server:
            yield LocalTarget(server)


@pytest.fixture(scope="session")
def new_workspace(target):
    def create(*options):
        name = f"w{secrets.token_hex(4)}"
        target.run("workspaces", "create", name, *(options or ["--rate-limit", 5000]))
        api = target.connect(name, target.run("keys", "create", "--workspace", name).stdout.strip())
        api.workspace = name
        return api

    return create


@pytest.fixture
def api(new_workspace):
    return new_workspace()
