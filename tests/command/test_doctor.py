"""`meterline doctor`, on a stub of an account and with the local stack as its API."""

import signal
from functools import partial

import httpx
import pytest

from meterline.base.auth import Scope
from meterline.base.clock import HOUR, MINUTE
from meterline.base.errors import Invalid, Unavailable
from meterline.metering.rollup import repairs
from meterline_cli import key_admin
from tests.support.account import Account

WORKSPACE = "meterline-doctor"


class Clinic:
    def __init__(self, monkeypatch, stack):
        self.stack, self.account = stack, Account(monkeypatch, stack.store)
        self.intercept = lambda request: None
        """May answer in the API's place."""
        self.requests = []
        monkeypatch.setattr(
            "httpx.Client", partial(httpx.Client, transport=httpx.MockTransport(self._handle))
        )

    def _handle(self, request):
        self.requests.append(request)
        path = request.url.raw_path.removeprefix(b"/live")
        forwarded = httpx.Request(
            request.method,
            request.url.copy_with(raw_path=path),
            headers=request.headers,
            content=request.content,
        )
        return self.intercept(forwarded) or self.stack._handle(forwarded)

    def run(self, *options, status):
        """The checks that did not pass, each with its status and all that was said of it."""
        done = self.account.run("doctor", *options)
        assert done.exit_code == status, done.output
        self.output, found = done.output, {}
        for line in done.stdout.replace(f"\n{' ' * 13}Fix:", " Fix:").splitlines()[:-1]:
            name, _, said = line[13:].partition(": ")
            if not line.startswith("passed"):
                found[name] = line[:12].strip(), said
        return found

    def failure(self, check, *options):
        """What was said of the one check that failed."""
        found = self.run(*options, status=1)
        assert [name for name, (status, _) in found.items() if status == "FAILED"] == [check]
        assert " Fix: " in found[check][1]
        assert self.usable_keys() == []
        return found[check][1]

    def usable_keys(self):
        return [
            each.name
            for each in key_admin.every(self.stack.store)
            if each.workspace == WORKSPACE and not each.revoked_at
        ]


@pytest.fixture
def clinic(monkeypatch, local):
    local.stack.run_schedules()
    local.drain()
    return Clinic(monkeypatch, local)


@pytest.fixture
def account(clinic):
    return clinic.account


def answering(method, path, status, message):
    def intercept(request):
        if request.method == method and path in request.url.path:
            return httpx.Response(status, json={"message": message})
        return None

    return intercept


def test_a_sound_stack_passes_again_and_again_and_keeps_no_key_or_event(clinic):
    assert clinic.run(status=0) == clinic.run(status=0) == {}
    assert "17 passed, 0 failed, 0 warnings, 0 not checked." in clinic.output
    assert "mk_" not in clinic.output
    assert clinic.usable_keys() == []
    assert clinic.stack.api.get("/v1/event-types")["data"] == []
    own = clinic.stack.client(WORKSPACE)
    assert own.get("/v1/events", event_type="doctor")["data"] == []
    assert len(own.get("/v1/aggregators")["data"]) == 1


def test_every_request_goes_to_the_url_that_is_given(clinic):
    clinic.run("--url", "http://127.0.0.1:2", status=0)
    assert {each.url.port for each in clinic.requests} == {2}


@pytest.mark.parametrize("url", ["", "billing.example", "https://", "http://127.0.0.1:port"])
def test_a_bad_url_is_refused(clinic, url):
    with pytest.raises(Invalid, match="--url"):
        clinic.run("--url", url, status=2)


def test_a_new_accounts_concurrency_is_a_warning_and_less_is_a_failure(clinic, account):
    account.concurrency = 10
    assert clinic.run(status=0)["Concurrency"][0] == "warning"
    account.concurrency = 9
    assert "Service Quotas" in clinic.failure("Concurrency")


@pytest.mark.parametrize("scaling", [{"MaximumConcurrency": 3}, {}])
def test_webhooks_that_can_starve_ingestion_fail(clinic, account, scaling):
    account.concurrency, account.mappings["Webhooks"][0]["ScalingConfig"] = 10, scaling
    assert "WebhookConcurrency=2" in clinic.failure("Concurrency")


def test_a_key_source_that_was_reset_fails(clinic, account):
    account.gateway.key_source = "HEADER"
    assert "path=/apiKeySource,value=AUTHORIZER" in clinic.failure("API key source")


@pytest.mark.parametrize(
    ("check", "signed"), [("Unknown route", False), ("Unknown route with Authorization", True)]
)
def test_an_unknown_route_that_gets_403_fails(clinic, check, signed):
    forbid = answering("GET", "no-such-route", 403, "Invalid key=value pair")
    clinic.intercept = lambda request: ("authorization" in request.headers) == signed and forbid(request)
    assert "403" in clinic.failure(check)


def test_a_delete_that_loses_its_body_fails(clinic):
    def strip(request):
        if request.method == "DELETE":
            return clinic.stack._handle(httpx.Request("DELETE", request.url, headers=request.headers))
        return None

    clinic.intercept = strip
    assert "pass on a DELETE with its body" in clinic.failure("DELETE with a body")


def test_a_delete_that_deletes_nothing_fails(clinic):
    clinic.intercept = lambda request: request.method == "DELETE" and httpx.Response(200, json=0)
    assert "did not delete" in clinic.failure("DELETE with a body")


@pytest.mark.parametrize(
    ("change", "fix"),
    [
        ({"State": "Disabled"}, "--uuid Outbox --enabled"),
        ({"LastProcessingResult": "PROBLEM: Function call failed"}, "the log group logs"),
        ({"EventSourceArn": "control/earlier"}, "turn the stream on"),
        (None, "create-event-source-mapping"),
    ],
)
def test_a_broken_trigger_fails(clinic, account, change, fix):
    account.mappings["Outbox"] = [{**account.mappings["Outbox"][0], **change}] if change else []
    assert fix in clinic.failure("OutboxTrigger")


@pytest.mark.parametrize(("lags", "shown"), [([1, 301], "FAILED"), ([900, 300], None), ([], "not checked")])
def test_lag_is_judged_by_the_latest_figure(clinic, account, lags, shown):
    account.lags = lags
    found = clinic.run(status=int(shown == "FAILED"))
    assert found.get("RollupTrigger lag", [None])[0] == shown


def test_an_event_that_is_never_counted_fails(clinic):
    clinic.stack.automatic = False
    clinic.intercept = lambda _: clinic.stack.drain("backfill")
    assert "its usage is 0" in clinic.failure("Round trip", "--wait", 10)


@pytest.mark.parametrize(
    ("refusal", "fix"),
    [
        (("GET", "/v1/aggregators", 401, "The API key is unknown"), "--url"),
        (
            ("GET", "/v1/aggregators", 503, "The workspace is not active at the gateway yet"),
            "create-deployment",
        ),
        (("POST", "/v1/aggregators", 500, "Meterline failed"), "the log group logs"),
        (("POST", "/v1/events", 503, "Storage refused UpdateItem"), "the log group logs"),
    ],
)
def test_a_refused_step_fails_the_round_trip_and_leaves_the_delete_unchecked(clinic, refusal, fix):
    clinic.intercept = answering(*refusal)
    assert fix in clinic.failure("Round trip")
    assert "not checked  DELETE with a body" in clinic.output


def test_a_workspace_that_the_gateway_takes_minutes_to_accept_is_waited_for(clinic, account):
    accepted = account.clock.now() + 4 * MINUTE
    refuse = answering("GET", "/v1/aggregators", 503, "The workspace is not active at the gateway yet")
    clinic.intercept = lambda request: account.clock.now() < accepted and refuse(request)
    assert clinic.run(status=0) == {}


def test_an_api_that_cannot_be_reached_fails_and_what_needs_it_is_not_checked(clinic):
    def unreachable(_):
        raise httpx.ConnectError("Connection refused")

    clinic.intercept = unreachable
    assert "--url" in clinic.failure("API")
    assert "1 failed, 0 warnings, 4 not checked." in clinic.output


@pytest.mark.parametrize(
    ("operation", "check"),
    [
        ("get_account_settings", "Concurrency"),
        ("get_rest_api", "API key source"),
        ("list_event_source_mappings", "RollupTrigger"),
        ("get_metric_statistics", "RollupTrigger lag"),
        ("create_api_key", "Round trip"),
    ],
)
def test_a_check_that_the_user_may_not_make_is_not_shown_as_passed(clinic, account, operation, check):
    account.errors[operation] = "AccessDeniedException"
    status, said = clinic.run(status=0)[check]
    assert status == "not checked"
    assert "AccessDenied" in said


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupted_run_revokes_its_key(clinic, ending):
    def interrupt(request):
        if request.url.path == "/v1/events":
            assert len(clinic.usable_keys()) == 1
            signal.raise_signal(ending)

    clinic.intercept = interrupt
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        assert clinic.account.run("doctor").exit_code == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert clinic.usable_keys() == []


def test_a_key_that_cannot_be_revoked_fails_and_a_later_run_revokes_it(clinic, account):
    def refuse_writes(call, _):
        if call == "transact":
            raise Unavailable("Storage is busy")

    def break_storage_after_the_delete(request):
        if request.method != "DELETE":
            return None
        reply = clinic.stack._handle(request)
        clinic.stack.hook.before = refuse_writes
        return reply

    clinic.intercept = break_storage_after_the_delete
    assert "meterline keys revoke" in clinic.run(status=1)["Temporary key"][1]
    clinic.intercept, clinic.stack.hook.before = lambda _: None, None
    key_admin.register(account.store, WORKSPACE, "secret", [Scope.READ], "mine")
    clinic.run(status=0)
    assert len(clinic.usable_keys()) == 2  # it may be that of a run that is going on
    account.clock.sleep(HOUR)
    clinic.stack.stack.run_schedules()
    clinic.run(status=0)
    assert clinic.usable_keys() == ["mine"]


def test_heartbeats_that_are_not_counted_fail(clinic):
    for _ in range(2):
        clinic.stack.stack.run_schedules()
        clinic.stack.take_records()
        clinic.stack.clock.sleep(10 * MINUTE)
    assert "none has been counted" in clinic.failure("Heartbeat")


def test_a_schedule_that_has_stopped_fails(clinic):
    clinic.stack.clock.sleep(HOUR)
    assert "sent none for 60 minutes" in clinic.failure("Heartbeat")


def test_lost_records_fail(clinic):
    repairs.note_loss(clinic.stack.store, clinic.stack.clock.now())
    assert "audit --repair" in clinic.failure("Lost records")


@pytest.mark.parametrize(
    ("setting", "fix"),
    [
        ({"StartingPosition": "LATEST"}, "make it again"),
        ({"MaximumRetryAttempts": 100}, "--maximum-retry-attempts -1"),
        ({"MaximumRecordAgeInSeconds": 3600}, "--maximum-record-age-in-seconds -1"),
    ],
)
def test_a_trigger_that_drops_records_fails(clinic, account, setting, fix):
    account.mappings["Rollup"][0] |= setting
    assert fix in clinic.failure("RollupTrigger")
