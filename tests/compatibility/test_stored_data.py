"""Data that a release stored opens whole, and takes new writes."""

import sys

import pytest

from meterline.base.clock import HOUR
from meterline.base.values import exact_json
from meterline.billing.statements.schema import Definitions
from meterline.metering.series import totals
from tests.compatibility.stored import (
    FIXTURES,
    OLD_RULES,
    SECOND_RELEASE,
    corrections,
    open_on_dynamodb,
    open_on_sqlite,
    recorded,
)
from tests.support.audits import audit
from tests.support.client import body_of

each_fixture = pytest.mark.parametrize("fixture", FIXTURES, ids=lambda folder: folder.name)

WHEN_IT_RAN = ("updated_at", "pre_calculated_at")
"""The test's clock moves with each look at it, so these differ for what is written on top."""


def differences(old, new, skipped=(), at=""):
    """A reply may gain fields. All else is as it was."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(name, each, new.get(name, "missing")) for name, each in old.items() if name not in skipped]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = zip(range(len(old)), old, new, strict=True)
    else:
        return [] if old == new and type(old) is type(new) else [f"{at}: {old!r} is now {new!r}"]
    return [each for name, was, now in pairs for each in differences(was, now, skipped, f"{at}.{name}")]


def replay(stack, exchanges, skipped=(), corrected=()):
    assert exchanges
    for each in exchanges:
        reply = stack.api.raw(**each["request"])
        assert reply.status_code == each["status"], reply.text
        found = differences(each["reply"], body_of(reply), skipped, each["request"]["path"])
        assert [each for each in found if each not in corrected] == []


def catch_up(stack):
    stack.clock.sleep(HOUR)
    stack.drain()


def check(stack, fixture):
    expected, stack.automatic = recorded(fixture), False
    replay(stack, expected["as stored"])
    catch_up(stack)
    replay(stack, expected["drained"])
    assert audit(stack) == []
    stack.automatic = True
    replay(stack, expected["writes"], WHEN_IT_RAN, corrections(fixture))
    catch_up(stack)
    replay(stack, expected["after the writes"])
    assert audit(stack) == []
    if "scheduled_at" in expected:
        stack.clock.move_to(expected["scheduled_at"])
        stack.stack.run_schedules()
        stack.drain()
        replay(stack, expected["after the schedule"])
        assert audit(stack) == []
    sent = [exact_json.loads(body.decode()) for _, _, body in stack.sender.requests]
    released = {each["event_type"] for each in expected["webhooks"]}
    sent = [each for each in sent if each["event_type"] in released]
    assert len(sent) == len(expected["webhooks"])
    for message in expected["webhooks"]:
        assert min((differences(message, each, WHEN_IT_RAN) for each in sent), key=len) == []


@each_fixture
def test_it_answers_as_the_release_did_on_sqlite(fixture, tmp_path):
    check(open_on_sqlite(fixture, tmp_path), fixture)


@pytest.mark.soak
@each_fixture
def test_it_answers_as_the_release_did_on_dynamodb(fixture, tmp_path, dynamodb):
    check(open_on_dynamodb(fixture, tmp_path, dynamodb), fixture)


@each_fixture
def test_a_repair_before_the_streams_have_run_changes_no_answer(fixture, tmp_path):
    stack = open_on_sqlite(fixture, tmp_path)
    audit(stack, repair=True)
    catch_up(stack)
    replay(stack, recorded(fixture)["drained"])
    assert audit(stack) == []


@pytest.mark.parametrize("shards", [4, 16])
def test_another_number_of_index_shards_is_noticed(shards, tmp_path, monkeypatch):
    stack = open_on_sqlite(FIXTURES[0], tmp_path)
    for name, module in list(sys.modules.items()):
        if name.startswith("meterline.") and hasattr(module, "SHARDS"):
            monkeypatch.setattr(module, "SHARDS", shards)
    with pytest.raises(AssertionError):
        check(stack, FIXTURES[0])


@pytest.mark.parametrize(
    "kind",
    [
        "statement",
        "statement due",
        "statement push",
        "billed time",
        "credit wallet",
        "credits due",
        "past version",
        "threshold mark",
        "deletion job",
        "job",
        "webhook delivery",
    ],
)
def test_overlooking_one_kind_of_the_second_releases_items_is_noticed(kind, tmp_path):
    stack = open_on_sqlite(SECOND_RELEASE, tmp_path)
    prefix = f"{len(kind)}:{kind}".encode()
    with stack.store.inner.connection() as db:
        assert db.execute("DELETE FROM items WHERE substr(pk, 1, ?) = ?", [len(prefix), prefix]).rowcount
    with pytest.raises(AssertionError):
        check(stack, SECOND_RELEASE)


def test_the_first_releases_subscriptions_are_closed_as_they_were_charged(tmp_path):
    stack = open_on_sqlite(FIXTURES[0], tmp_path)
    catch_up(stack)
    stack.stack.run_schedules()
    stack.drain()
    assert stack.api.statements() == []
    stack.clock.move_to("2025-07-05")
    stack.stack.run_schedules()
    statements = {
        (each["subscription_id"], each["lines"][0]["period_start"]): each for each in stack.api.statements()
    }
    charges = [
        each for each in recorded(FIXTURES[0])["drained"] if each["request"]["path"].endswith("/charges")
    ]
    assert (len(statements), len(charges)) == (7, 4)
    for each in charges:
        name = each["request"]["path"].split("/")[3], each["reply"]["lines"][0]["period_start"]
        assert differences(each["reply"], statements[name]) == []
    assert audit(stack) == []


def test_the_periods_that_were_closed_under_old_rules_would_be_adjusted_by_todays(tmp_path, monkeypatch):
    """Each but the swap, which stands in its subscription's timeline."""
    monkeypatch.setattr(Definitions, "as_closed", property(lambda each: each.aggregators))
    stack = open_on_sqlite(OLD_RULES, tmp_path)
    writes = recorded(OLD_RULES)["writes"]
    replay(stack, writes[:2])
    made = [body_of(stack.api.raw(**each["request"]))["statements"] for each in writes[2:-1]]
    assert [[one["amount_excluding_tax"] for one in each] for each in made] == [
        *([-4900], [-950], [10_000], [-100], [-200], [9500], [330], [-5000], [-20_000], [])
    ]


def test_the_schedule_replaces_the_meters_that_have_been_corrected(tmp_path, monkeypatch):
    stack = open_on_sqlite(OLD_RULES, tmp_path)
    monkeypatch.setattr(totals, "UNBUILT_ROWS", 1)
    (subscription,) = stack.api.get("/v2/subscriptions", customer_id="cap")["data"]
    assert (
        stack.api.raw("GET", f"/v2/subscriptions/{subscription['id']}/charges", at="2025-06-02").status_code
        == 503
    )
    stack.run_schedules()
    stack.drain()
    assert stack.api.charges(subscription["id"], "2025-06-02")["amount_excluding_tax"] == 15_000
    assert (stack.api.close(subscription["id"]), audit(stack)) == ([], [])
