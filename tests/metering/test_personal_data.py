import pytest

from meterline.base.storage import Table
from meterline_cli import workspace_admin
from tests.support.client import event

CARD, IBAN = "4111 1111 1111 1111", "GB82 WEST 1234 5698 7654 32"


def stored(local, policy, **properties):
    workspace_admin.update(local.store, "default", personal_data=policy)
    local.api.send(event("jo@example.com", **properties))
    return local.api.get("/v1/events", event_type="call")["data"][0]["record"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("from jo.o'b+x@mail.example.co.uk.", "from [email]."),
        (f"paid with {CARD} 12 25", "paid with [card] 12 25"),
        ("card-378282246310005", "card-[card]"),
        ("3782-822463-10005", "[card]"),
        (f"{IBAN} and de89370400440532013000", "[iban] and [iban]"),
        (["x", CARD, 5], ["x", "[card]", 5]),
    ],
)
def test_masking_replaces_only_the_personal_part_and_never_the_id(local, text, expected):
    assert stored(local, "mask", note=text) == {"id": "jo@example.com", "note": expected}


@pytest.mark.parametrize(
    "text",
    [
        "4111 1111 1111 1112",
        "GB83 WEST 1234 5698 7654 32",
        "0.4111111111111111",
        "4111111111111111.5",
        "1733852206008",
        "2025-01-15 2025-01-19",
        "left-pad@1.3.0",
        "a" * 15_000 + "@" + "b" * 15_000,
    ],
    ids=lambda text: text[:30],
)
def test_what_only_looks_personal_is_left_alone(local, text):
    assert stored(local, "reject", note=text)["note"] == text


def test_it_is_off_by_default(local):
    local.api.send(event("a", note=CARD))
    assert local.api.get("/v1/events", event_type="call")["data"][0]["record"]["note"] == CARD


@pytest.mark.parametrize(("value", "kind"), [("jo@example.com", "email"), (CARD, "card"), ([IBAN], "IBAN")])
def test_a_refusal_names_the_property_and_does_not_echo_the_value(stack, api, value, kind):
    workspace_admin.update(stack.store, "default", personal_data="reject")
    bad, secret = event("a", note=value), str(value).strip("[']")
    for path in ("/v1/events", "/v1/events/prices", "/v1/events/simulate-prices"):
        reply = api.post(path, bad, 400)
        assert reply["errors"][0]["path"] == "record.note"
        assert kind in reply["message"]
        assert secret not in str(reply)
    reply = api.batch([bad, event("b")])
    assert "record.note" in reply["events_failed"][0]["error"]
    assert secret not in str([reply, *(list(stack.store.pages(table)) for table in Table)])
