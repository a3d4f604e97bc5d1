"""The local stack without a socket, on a clock and a store that a test controls."""

from dataclasses import replace

import httpx
import simplejson

from meterline.base.auth import Scope
from meterline.base.runtime import Answer
from meterline.base.storage import Store
from meterline.base.values.instants import parse
from meterline_cli import key_admin, workspace_admin
from meterline_cli.local.gateway import HttpRequest
from meterline_cli.local.invoke import invoke
from meterline_cli.local.stack import LocalStack
from meterline_cli.local.template import template
from tests.support.client import Client
from tests.support.permissions import assert_permitted


class FakeClock:
    def __init__(self, now="2025-06-15T10:00:00Z"):
        self.time = parse(now)

    def now(self):
        self.time += 1
        return self.time

    def sleep(self, duration):
        self.time += duration

    def move_to(self, text):
        self.time = parse(text)


class Crash(BaseException):
    """The process dies here: nothing that catches Exception gets to tidy up."""


class Hook:
    """Shared by all copies of a store. `before` is called ahead of every storage call."""

    def __init__(self):
        self.before = None
        self.calls = []

    def after_calls(self, count, action):
        """Run `action` once, when `count` more calls have gone through."""
        remaining = [count]

        def before(*_):
            remaining[0] -= 1
            if remaining[0] < 0:
                self.before = None
                action()

        self.before = before

    def crash_after(self, count):
        def dead(*_):
            raise Crash

        def die():
            self.before = dead
            dead()

        self.after_calls(count, die)


def _hooked(name):
    def call(self, subject, *rest, **options):
        arguments = (list(subject) if name == "get_many" else subject, *rest)
        assert_permitted(name, arguments[0])
        self.check_deadline()
        self.hook.calls.append(name)
        if self.hook.before:
            self.hook.before(name, arguments)
        return getattr(self.inner, name)(*arguments, **options)

    return call


class HookedStore(Store):
    def __init__(self, inner):
        super().__init__(inner.clock, inner.threads)
        self.inner, self.index_lag = inner, inner.index_lag
        self.hook = Hook()

    get, get_many, query, scan = map(_hooked, ["get", "get_many", "query", "scan"])
    write, update, transact, estimate = map(_hooked, ["write", "update", "transact", "estimate"])


class FakeSender:
    """Stands in for the network, so that no test can reach it."""

    def __init__(self):
        self.requests = []
        self.answer = lambda url: Answer(200)

    def __call__(self, url, headers, body):
        self.requests.append((url, headers, body))
        return self.answer(url)

    def data(self, event_type="aggregator.threshold_crossed"):
        bodies = (simplejson.loads(body, use_decimal=True) for _, _, body in self.requests)
        return [each["data"] for each in bodies if each["event_type"] == event_type]


class Harness:
    def __init__(self, engine, rate_limit=0, store=HookedStore):
        self.store = store(engine.store)
        self.hook = self.store.hook
        self.clock = self.store.clock
        self.sender = FakeSender()
        self.stack = LocalStack(replace(engine, store=self.store), rate_limit, self.sender)
        self.pumps = {pump.name: pump for pump in self.stack.pumps}
        self.automatic = True
        """Whether the pumps run to the end after each request."""
        self.api = self.client()

    def key(self, workspace="default", scopes=(Scope.ADMIN,)):
        if not workspace_admin.find(self.store, workspace):
            workspace_admin.create(self.store, workspace)
        key_admin.register(self.store, workspace, secret := key_admin.new_secret(), scopes)
        return secret

    def client(self, workspace="default", scopes=(Scope.ADMIN,)):
        headers = {"Authorization": f"Bearer {self.key(workspace, scopes)}"}
        return Client(
            httpx.Client(transport=httpx.MockTransport(self._handle), base_url="http://test", headers=headers)
        )

    def drain(self, only=None):
        if only is None:
            self.stack.drain()
        while only and self.pumps[only].step():
            pass

    def run_schedules(self):
        self.stack.run_schedules()

    def take_records(self, pump="rollup"):
        """The waiting stream records, for the test to deliver as it likes."""
        feed, taken = self.pumps[pump].feed, []
        while records := feed.read(1000):
            feed.acknowledge(records)
            taken += records
        return taken

    def deliver(self, records, function="RollupFunction"):
        return invoke(template().functions[function], {"Records": records}, self.stack.runtime)

    def _handle(self, request):
        target = request.url.raw_path.decode()
        response = self.stack.gateway.handle(
            HttpRequest(request.method, target, dict(request.headers), request.read())
        )
        if self.automatic and request.method != "GET" and response.status < 400:
            self.drain()
        return httpx.Response(response.status, headers=response.headers, content=response.body)
