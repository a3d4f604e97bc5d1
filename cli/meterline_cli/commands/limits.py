"""`meterline limits`."""

from decimal import Decimal
from typing import Annotated, Any, Literal

import typer

from meterline.base.values.currencies import DECIMALS
from meterline.base.values.instants import in_zone
from meterline.base.values.numbers import EXACT
from meterline_cli.dates import Timezone, zone_name
from meterline_cli.output import note, print_json, print_table
from meterline_cli.remote import DEFAULT_URL, Remote, Url, segment


def limits(
    customer: Annotated[str, typer.Argument(help="An id or external id.")],
    timezone: Timezone = None,
    format: Literal["table", "json"] = "table",
    url: Url = DEFAULT_URL,
) -> None:
    """Show how much of its limits a customer has used, and whether it may go on."""
    zone, reply = zone_name(timezone), Remote(url).get(f"/v1/customers/{segment(customer)}/limits")
    if format == "json":
        print_json(reply)
        return
    if reply["limits"]:
        rows = [_row(each, zone) for each in reply["limits"]]
        print_table(["limit", "used", "max", "remaining", "action", "resets"], rows)
    else:
        note("The customer has no limits now.")
    for each in reply["balances"]:
        print(f"Credits of {each['product_id']}: {Decimal(each['current_balance']):,f}")
    print("Allowed" if reply["allowed"] else "Not allowed")


def _row(limit: dict[str, Any], zone: str) -> list[object]:
    amounts = (_amount(limit[name], limit["currency"]) for name in ("used", "max", "remaining"))
    action = f"{limit['action']}, reached" if limit["reached"] else limit["action"]
    return [
        limit["code"],
        *amounts,
        action,
        in_zone(limit["resets_at"], zone) if limit["resets_at"] else "never",
    ]


def _amount(number: Decimal | int | None, currency: str | None) -> str:
    if number is None:
        return "unlimited"
    if currency is None:
        return f"{Decimal(number):,f}"
    return f"{Decimal(number).scaleb(-DECIMALS[currency], EXACT):,f} {currency}"
