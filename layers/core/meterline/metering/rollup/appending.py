"""The usual case in two calls: new events that nothing observes join their series' tail."""

from collections.abc import Sequence

from meterline.base.storage import ConditionFailed, Store
from meterline.base.values.ids import new_version
from meterline.metering.rollup.changes import Change
from meterline.metering.series import tail
from meterline.metering.series.tail import Tail


def appended(store: Store, changes: Sequence[Change]) -> bool:
    """False if they need more than that, in which case nothing is written."""
    if len(changes) > tail.MAX_ROWS or any(
        each.old or each.overtaken or each.event.revision > 1 for each in changes
    ):
        return False
    series, _ = changes[0].rows[0]
    stored = Tail.of(series, store.get(series.tail_key))
    if not all(stored.is_in_no_page(1, each.event.written) and each.rows[0][0] == series for each in changes):
        return False
    rows = {row.place: row for each in changes for _, row in each.rows}
    for row in stored.rows:
        rows.pop(row.place, None)
    if not rows:
        return True
    if not (longer := stored.with_rows(list(rows.values()), max(each.event.written for each in changes))):
        return False
    try:
        store.write(longer.saving(new_version()))
    except ConditionFailed:
        return False
    return True
