"""A program that was written against a release keeps working."""

import json
from pathlib import Path

import pytest

from meterline_cli.commands import audit
from tests.compatibility.interface import describe
from tests.compatibility.narrowing import losses
from tests.compatibility.stored import SECOND_RELEASE

RELEASES = sorted(Path(__file__).parent.glob("*/interface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.parent.name)


def first_release():
    return json.loads(RELEASES[0].read_text())


@each_release
def test_nothing_that_was_released_is_gone_or_narrower(release):
    assert losses(json.loads(release.read_text()), describe()) == []


def test_dropping_a_flag_from_a_command_is_noticed(monkeypatch):
    def without_repair(settle: int = 15):
        pass

    monkeypatch.setattr(audit, "audit", without_repair)
    assert "meterline audit --repair is gone" in losses(first_release(), describe())


SCHEMAS = ("openapi", "components", "schemas")
GONE = object()


def losses_by_change(release, path, value):
    holder = narrowed = json.loads(release.read_text())
    for step in path[:-1]:
        holder = holder[step]
    if value is GONE:
        del holder[path[-1]]
    else:
        holder[path[-1]] = value
    return losses(json.loads(release.read_text()), narrowed)


@pytest.mark.parametrize(
    ("path", "value", "loss"),
    [
        (("openapi", "paths", "/v1/event-types"), GONE, "GET /v1/event-types is gone"),
        ((*SCHEMAS, "ChargeLine", "properties", "tiers"), GONE, "reply.lines[].tiers is gone"),
        ((*SCHEMAS, "Charges", "properties", "tax_amount", "type"), "string", "tax_amount has another type"),
        ((*SCHEMAS, "Deletion", "properties", "record_ids", "maxItems"), 10, "tighter maxItems"),
        ((*SCHEMAS, "Deletion", "required"), ["event_type"], "body.event_type is now required"),
        ((*SCHEMAS, "Interval", "properties", "period", "enum"), ["months"], "period takes fewer values"),
        (("scopes", "GET /v1/events"), "admin", "GET /v1/events needs another scope"),
        (("commands", "meterline usage", "--format", "choices"), ["csv"], "--format takes fewer values"),
        (("parameters", "RateLimit", "MinValue"), 10, "RateLimit has a tighter MinValue"),
        (("parameters", "Region"), {"Type": "String"}, "Region needs a default"),
        (("resources", "BatchFunction"), GONE, "BatchFunction is gone"),
        (("outputs",), [], "Url is gone from the outputs"),
    ],
)
@each_release
def test_each_kind_of_narrowing_is_noticed(release, path, value, loss):
    assert any(loss in each for each in losses_by_change(release, path, value))


@pytest.mark.parametrize(
    ("path", "loss"),
    [
        (("openapi", "webhooks", "statement.closed"), "the webhook statement.closed is gone"),
        ((*SCHEMAS, "ThresholdCrossed", "properties", "total"), "threshold_crossed.data.total is gone"),
        ((*SCHEMAS, "Adjustment", "properties", "tax_amount"), "adjustments[].tax_amount is gone"),
        (("openapi", "paths", "/v1/events/spend"), "POST /v1/events/spend is gone"),
        (("commands", "meterline credits grant"), "meterline credits grant is gone"),
        (("resources", "ClosingFunction"), "ClosingFunction is gone"),
        (("parameters", "WebhookConcurrency"), "WebhookConcurrency is gone"),
    ],
)
def test_losing_what_the_second_release_added_is_noticed(path, loss):
    assert any(loss in each for each in losses_by_change(SECOND_RELEASE / "interface.json", path, GONE))
