"""Reading statements from the API, a page at a time."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from meterline.base.values import exact_json
from meterline.billing.statements.schema import Statement
from meterline_cli.dates import iso_or_none
from meterline_cli.remote import Remote


@dataclass(frozen=True)
class Selection:
    subscription: str | None = None
    customer: str | None = None
    closed_from: int | None = None
    closed_before: int | None = None

    @property
    def query(self) -> dict[str, str | None]:
        return {
            "subscription_id": self.subscription,
            "customer_id": self.customer,
            "closed_at__gte": iso_or_none(self.closed_from),
            "closed_at__lt": iso_or_none(self.closed_before),
        }


def newest_first(remote: Remote, selection: Selection) -> Iterator[Statement]:
    cursor = None
    while True:
        page = remote.get("/v1/statements", **selection.query, take=100, cursor=cursor)
        yield from map(Statement.model_validate, page["data"])
        if not (cursor := page["next_cursor"]):
            return


@contextmanager
def oldest_first(remote: Remote, selection: Selection) -> Iterator[Iterator[Statement]]:
    """All are fetched to disk first, so nothing is done with a list that breaks off."""
    with closing(sqlite3.connect("")) as spool:
        spool.execute("CREATE TABLE statements (text TEXT)")
        texts = ((exact_json.dumps(each),) for each in newest_first(remote, selection))
        spool.executemany("INSERT INTO statements VALUES (?)", texts)
        rows = spool.execute("SELECT text FROM statements ORDER BY rowid DESC")
        yield (Statement.model_validate(exact_json.loads(text)) for (text,) in rows)
