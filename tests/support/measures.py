"""For tests of distinct values."""

from meterline.base.storage import Table
from meterline.metering.meters.groups import Groups
from tests.support.client import event

MAY = {"start_date": "2025-05-01", "end_date": "2025-06-01"}


def users(api, **fields):
    return api.aggregator("unique_count", **fields)


def spread(count, distinct, customer="acme"):
    """Over May, in order."""
    step = 30 * 86_400_000 // count
    return [
        event(f"{customer} {n}", 1746057600000 + n * step, customer, v=f"user {n * 7 % distinct}")
        for n in range(count)
    ]


def usage_items(stack):
    return [item for page in stack.store.pages(Table.USAGE) for item in page]


def slow_rows(monkeypatch, stack, each):
    """Lets a few rows take as long as many."""
    add = Groups.add
    monkeypatch.setattr(Groups, "add", lambda *given: (stack.clock.sleep(each), add(*given)))
