"""Each price list of the guide, applied from the guide's own YAML, gives the statements that it shows."""

import json
import re
from calendar import month_name
from datetime import date
from decimal import Decimal

import pytest

from tests.support.catalog import Command
from tests.support.client import event
from tests.support.processes import ROOT

GUIDE = (ROOT / "docs/price-lists.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", GUIDE, re.DOTALL | re.MULTILINE))
MONTHS = list(month_name)


def used(event_type, *months):
    """One record in the middle of each month from January."""
    return [event(f"e{n}", f"2025-{n:02}-15", "acme", event_type, **each) for n, each in enumerate(months, 1)]


def credits(*months):
    return used("completion", *({"tokens": 1000 * each} for each in months))


EVENTS = {
    "A fee in advance, with usage included": used("completion", {"tokens": 1_500_000}),
    "Your cost plus a markup": [
        event(cost, event_type="completion", cost=Decimal(cost)) for cost in ("0.0042", "12.5", "30.0958")
    ],
    "A yearly commitment": used("job", *[{"hours": 300, "gigabytes": 2000}] * 12),
    "A monthly minimum": used("job", {"hours": 15}, {"hours": 40}),
    "20% off for three months": [],
    "Monthly credits, with overage": credits(1400, 1000),
    "Credits that roll over": credits(200, 300, 2400),
    "Seats in advance": [
        event(f"s{n}", "2025-04-01" if n < 5 else "2025-04-16", event_type="seat") for n in range(7)
    ],
    "A price rise for all subscribers": [],
}


def files(section):
    return re.findall(r"```yaml\n(.*?)```", section, re.DOTALL)


def shown_statements(section):
    for first, last, lines, total in re.findall(
        r"^\| 15? (\w+)(?: to 1 (\w+))? \| (.*) \| (.*) \|$", section, re.M
    ):
        for month in MONTHS[MONTHS.index(first) : MONTHS.index(last or first) + 1]:
            yield month, lines.split("; "), total


def number(value):
    return f"{value:,}".replace("-", "\N{MINUS SIGN}")


def worded(line):
    what = "adjustment" if "recount" in line else "in advance" if line["in_advance"] else None
    name = ", ".join(filter(None, [line["product_name"], "overage" if line["type"] == "overage" else what]))
    counts = line["type"] in ("usage", "seats", "overage")
    quantity = f" \N{MULTIPLICATION SIGN} {number(line['quantity'])}" if counts else ""
    return f"{name}{quantity}: {number(line['amount_excluding_tax'])}"


def test_every_section_is_tried():
    assert set(SECTIONS) == {*EVENTS, "A free plan", "A trial with a cap"}


def billed(api):
    return [
        (
            MONTHS[int(each["period_end"][5:7])],
            [worded(line) for line in each["lines"] + each["adjustments"]],
            number(each["total_amount"]),
        )
        for each in api.statements()
    ]


def on_its_first_plan(command, section):
    command.harness.clock.move_to("2025-01-01T00:00:00Z")
    command.apply(files(section)[0])
    command.api.customer(currency="USD")
    terms = {"customer_id": "acme", "plan_id": command.api.get("/v1/plans")["data"][0]["code"]}
    return command.api.post("/v2/subscriptions", terms | {"starts_at": "2025-01-01"})["id"]


def test_the_free_plan_stops_at_its_limit_and_makes_no_statement(local, tmp_path, monkeypatch, capsys):
    subscription = on_its_first_plan(Command(local, tmp_path, monkeypatch, capsys), SECTIONS["A free plan"])
    local.api.batch([event(n, "2025-01-01", event_type="api_call") for n in range(999)])
    for name, at, status in (("a", "2025-01-20", 201), ("b", "2025-01-31", 402), ("b", "2025-02-01", 201)):
        local.clock.move_to(at)
        local.api.post("/v1/events/spend", event(name, at, event_type="api_call"), status)
    assert local.api.close(subscription) == []


def test_the_trial_stops_at_its_cap_and_goes_on_to_the_paid_plan(local, tmp_path, monkeypatch, capsys):
    section = SECTIONS["A trial with a cap"]
    subscription = on_its_first_plan(Command(local, tmp_path, monkeypatch, capsys), section)
    local.api.amend(subscription, **json.loads(re.search(r"-X PUT -d '(.*)'", section)[1]))
    for day, tokens, status in ((2, 50_000, 201), (14, 1, 402), (15, 200_000, 201)):
        local.clock.move_to(at := f"2025-01-{day:02}")
        local.api.post("/v1/events/spend", event(day, at, event_type="completion", tokens=tokens), status)
    local.clock.move_to("2025-02-02")
    local.api.close(subscription)
    assert billed(local.api) == list(shown_statements(section))


@pytest.mark.parametrize("heading", EVENTS)
def test_the_price_list_gives_its_statements(local, tmp_path, monkeypatch, capsys, heading):
    command, api, section = Command(local, tmp_path, monkeypatch, capsys), local.api, SECTIONS[heading]
    (first, *later), expected = files(section), list(shown_statements(section))
    month = 4 if "starts on 1 April" in section else 1
    local.clock.move_to(f"2025-{month:02}-01T00:00:00Z")
    command.apply(first)
    (plan,) = api.get("/v1/plans")["data"]
    api.customer(currency="USD")
    terms = {"customer_id": "acme", "plan_id": plan["code"], "starts_at": f"2025-{month:02}-01"}
    subscription, waiting = api.post("/v2/subscriptions", terms)["id"], EVENTS[heading]

    for months in range(month - 1, 13):
        day = date(2025 + months // 12, months % 12 + 1, 1).isoformat()
        local.clock.move_to(f"{day}T12:00:00Z")
        api.send(*(each for each in waiting if each["timestamp"][:10] <= day))
        waiting = [each for each in waiting if each["timestamp"][:10] > day]
        api.close(subscription)
        if later and day == "2025-04-01":
            local.clock.move_to("2025-04-15T00:00:00Z")
            command.apply(*later)
            api.post(re.search(r"api (\S+) -X POST", section)[1], status=202)
        if len(api.statements()) >= len(expected):
            break

    assert waiting == []
    assert billed(api) == expected


def test_the_price_lists_can_share_a_workspace(local, tmp_path, monkeypatch, capsys):
    command = Command(local, tmp_path, monkeypatch, capsys)
    for section in SECTIONS.values():
        assert "and changed 0." in command.apply(files(section)[0]).out
