"""`meterline usage`."""

import csv
from collections.abc import Iterator
from decimal import Decimal
from typing import Annotated, Any, Literal

import typer

from meterline.base.errors import Invalid, NotFound, Refused, quoted
from meterline.base.values.cells import cell_for
from meterline.metering.meters.groups import MAX_GROUPS
from meterline.metering.usage.schema import property_names
from meterline.metering.usage.ticks import GroupBy
from meterline_cli.dates import End, Start, Timezone, date_range, iso_or_none
from meterline_cli.output import data_output, note, print_json, print_table
from meterline_cli.remote import DEFAULT_URL, Remote, Url, segment

_TOTALS = [
    "aggregator",
    "aggregator_id",
    "customer_id",
    "external_id",
    "name",
    "total",
    "unit",
    "count",
    "invalid_count",
]
_TICKS = ["aggregator", "aggregator_id", "tick", "total", "unit"]
_GROUPS = ["aggregator", "aggregator_id", "total", "unit", "count", "invalid_count"]
_OTHER = "(other)"
_PROPERTY = "record."


def usage(
    customer: Annotated[str | None, typer.Option(help="An id or external id.", show_default="all")] = None,
    aggregator: Annotated[str | None, typer.Option(help="A name or id.", show_default="all")] = None,
    start: Start = None,
    end: End = None,
    group_by: Annotated[GroupBy | None, typer.Option(help="A time series, in place of totals.")] = None,
    by: Annotated[
        str | None, typer.Option(metavar="A,B", help="Break usage down by up to three properties.")
    ] = None,
    timezone: Timezone = None,
    format: Literal["table", "csv", "json"] = "table",
    url: Url = DEFAULT_URL,
) -> None:
    """Show usage by customer, by property or over time. By default, for each aggregator's period."""
    since, until = date_range(start, end, timezone)
    if timezone and not (start or end or group_by):
        raise Invalid(
            "--timezone", "does not move an aggregator's own period; add --from, --to or --group-by"
        )
    try:
        names = property_names(by) if by else ()
    except Refused as error:
        raise Invalid("--by", str(error)) from None
    remote, dates = Remote(url), {"start_date": iso_or_none(since), "end_date": iso_or_none(until)}
    chosen = [
        each
        for each in remote.each("/v1/aggregators")
        if aggregator in (None, each["id"], each.get("code"), each["name"])
    ]
    if aggregator and not chosen:
        raise NotFound(f"There is no aggregator with the name or id {quoted(aggregator)}")

    def found(name: str) -> Iterator[dict[str, Any]]:
        path = (
            f"/v1/customers/{segment(customer)}/usage/{name}" if customer else f"/v1/aggregators/{name}/usage"
        )
        if by and group_by:
            reply = remote.get(f"{path}/timeseries", **dates, group_by=group_by, timezone=timezone, by=by)
            for each in reply["series"]:
                key = each["key"] or dict.fromkeys(names, _OTHER)
                for tick in each["timeseries"]:
                    yield {**_columns(key), "tick": tick["tick"], "total": tick["count"]}
        elif by:
            groups = remote.get(f"{path}/breakdown", **dates, by=by, limit=MAX_GROUPS)["data"]
            yield from (each | _columns(each["key"]) for each in groups)
        elif group_by:
            series = remote.get(f"{path}/timeseries", **dates, group_by=group_by, timezone=timezone)[
                "timeseries"
            ]
            yield from ({"tick": each["tick"], "total": each["count"]} for each in series)
        elif customer:
            yield {**remote.get(path, **dates), "customer_id": customer}
        else:
            yield from remote.each(f"{path}/group-by-customer", **dates)

    headings = _TICKS if group_by else _GROUPS if by else _TOTALS
    headings = [*headings[:2], *_columns(dict.fromkeys(names)), *headings[2:]]
    rows = []
    for each in chosen:
        labels = {"aggregator": each["name"], "aggregator_id": each["id"], "unit": each["unit_name"]}
        for row in found(each["id"]):
            labelled = row | labels
            rows.append({name: labelled.get(name) for name in headings})
    _show(headings, rows, format)


def _columns(key: dict[str, Any]) -> dict[str, Any]:
    """Marked, as a property may have the name of another column."""
    return {_PROPERTY + name: value for name, value in key.items()}


def _show(headings: list[str], rows: list[dict[str, Any]], format: str) -> None:
    if format == "json":
        print_json(rows)
    elif format == "csv":
        with data_output() as output:
            csv.writer(output).writerows([headings, *(map(cell_for, row.values()) for row in rows)])
    elif rows:
        shown = [_for_reading(row) for row in rows]
        print_table(list(shown[0]), [list(row.values()) for row in shown])
    else:
        note("There is no usage in that period. --from and --to choose another.")


def _for_reading(row: dict[str, Any]) -> dict[str, Any]:
    """Names in place of ids."""
    label = {"aggregator": row["aggregator"] or row["aggregator_id"]}
    label |= {name: value for name, value in row.items() if name.startswith(_PROPERTY)}
    total = {"total": Decimal(row["total"]), "unit": row["unit"]}
    if "tick" in row:
        return {**label, "tick": row["tick"], **total}
    if "customer_id" in row:
        label |= {"customer": row["external_id"] or row["customer_id"], "name": row["name"]}
    return {
        **label,
        **total,
        "events": Decimal(row["count"]),
        "invalid": Decimal(row["invalid_count"]),
    }
