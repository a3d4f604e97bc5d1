"""Changes that are counted, and whose prices and thresholds are still to be worked out.

They join their series' backlog in the transaction that counts them, with the rows that they replaced. While
a customer has a backlog, every later change that is observed joins it too, so the order is kept.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from meterline.base.clock import MINUTE
from meterline.base.storage import ABSENT, Check, Documents, Key, Store, Stored, Write, partition, put
from meterline.base.values.fields import Model
from meterline.base.values.ids import new_version
from meterline.base.values.instants import LATEST
from meterline.metering.events import Content
from meterline.metering.meters.builds import BUILDS, queueing_build
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.ledger import Ledger, series_of
from meterline.metering.series import Row, Series

MAX_CHANGES = 10_000
MAX_TEXT = 32_000_000
MAX_ENTRIES = 1000
"""Of one series. Catching up holds all of them in memory."""

_ENTRY_TEXT = 200_000
_WAKE_AGAIN = MINUTE
"""In case the job was taken by a release that knows no backlog."""


class BacklogFull(Exception):
    """It has to be worked off before more can join."""


class Counted(Model):
    change: Change
    found: tuple[tuple[int, Content | None], ...]
    """For each of its rows, the revision and the content that stood there. An empty place has revision 0."""

    @property
    def rows(self) -> list[tuple[Series, Row, Row]]:
        """Each with the one that it found."""
        pairs = zip(self.change.rows, self.found, strict=True)
        return [(series, row, Row(row.timestamp, row.record_id, *found)) for (series, row), found in pairs]

    @property
    def text(self) -> int:
        contents = (self.change.old, self.change.event.content, *(each for _, each in self.found))
        return sum(len(each.text) for each in contents if each)


class Entry(Model):
    """The changes of one commit. It is in the backlog of each series that they touch."""

    at: int
    counted: tuple[Counted, ...]

    @property
    def names(self) -> set[str]:
        return {series.customer for each in self.counted for series, _ in each.change.rows}


class Waiting(Model):
    at: int
    changes: int
    """How many of the entry's last changes are still to do."""
    text: int


class Backlog(Model):
    entries: dict[str, Waiting]
    woken_at: int = 0

    @property
    def is_full(self) -> bool:
        entries = self.entries.values()
        changes, text = sum(each.changes for each in entries), sum(each.text for each in entries)
        return changes >= MAX_CHANGES or text >= MAX_TEXT or len(entries) >= MAX_ENTRIES


BACKLOGS = Documents("backlog", Backlog)
ENTRIES = Documents("backlog entry", Entry)


def backlog_key(series: Series) -> Key:
    return BACKLOGS.key(series.pk, "backlog")


def entry_key(workspace: str, name: str) -> Key:
    return ENTRIES.key(partition(workspace, name), "entry")


def backlogs_of(store: Store, series: Iterable[Series]) -> dict[str, Stored[Backlog]]:
    """By customer name, for those that have one."""
    names = {backlog_key(each): each.customer for each in series}
    return {names[key]: BACKLOGS.parse(item) for key, item in store.get_many(names).items()}


def waiting_since(store: Store, workspace: str, instant: int) -> list[Series]:
    """Those with changes that have waited from that instant on. Each backlog has a job."""
    jobs = (each.value for each in BUILDS.all(store) if each.value.workspace == workspace)
    series = {Series(workspace, each.event_type, each.customer) for each in jobs if each.customer}
    found = store.get_many(map(backlog_key, series)) if series else {}
    oldest = {
        key: min(one.at for one in BACKLOGS.parse(item).value.entries.values()) for key, item in found.items()
    }
    return [each for each in series if oldest.get(backlog_key(each), LATEST) <= instant]


class Deferral:
    """The part of one commit that concerns backlogs."""

    def __init__(self, store: Store, ledger: Ledger) -> None:
        self._store, self._ledger = store, ledger
        self._drafts = ledger.transaction.drafts
        self._backlogs = backlogs_of(store, (each.series for each in self._drafts.values()))
        self._counted: list[Counted] = []
        self._text = 0

    @property
    def is_behind(self) -> bool:
        return bool(self._backlogs)

    @property
    def is_full(self) -> bool:
        return self._text > _ENTRY_TEXT

    def unless_behind(self) -> list[Write]:
        """For a commit that has observed its changes itself. It may have seen half of one that has not."""
        drafts = self._drafts.values() if self._ledger.extra or self._ledger.messages else ()
        return [Check(backlog_key(each.series), ABSENT) for each in drafts if each.tail.version]

    def apply(self, change: Change) -> None:
        # A row that is rebuilt stood there all along, so there is nothing to take back.
        stored = (
            row if change.event.replayed else self._drafts[series.customer].stored(row.place)
            for series, row in change.rows
        )
        found = tuple((row.revision, row.content) if row else (0, None) for row in stored)
        self._ledger.apply(change)
        # Only a batch leaves versions between. It asks for no price, and no threshold sees them.
        self._counted.append(
            Counted(change=replace(change, event=replace(change.event, between=())), found=found)
        )
        self._text += self._counted[-1].text

    def writes(self) -> Sequence[Write]:
        registry, now = self._ledger.transaction.registry, self._store.clock.now()
        backlogs = [each.value for each in self._backlogs.values()]
        if any(each.is_full for each in backlogs):
            raise BacklogFull
        at = max([now, *(entry.at + 1 for each in backlogs for entry in each.entries.values())])
        entry, name = Entry(at=at, counted=tuple(self._counted)), new_version()
        waiting = {name: Waiting(at=at, changes=len(entry.counted), text=self._text)}
        writes = [put(entry_key(registry.workspace, name), entry)]
        for series in series_of(registry, entry.names):
            stored = self._backlogs.get(series.customer)
            old = stored.value if stored else Backlog(entries={})
            wakes = old.woken_at + _WAKE_AGAIN < now
            new = Backlog(entries=old.entries | waiting, woken_at=now if wakes else old.woken_at)
            writes.append(put(backlog_key(series), new, stored.version if stored else None))
            if wakes:
                writes.append(queueing_build(now, series.workspace, series.event_type, series.customer))
        return writes
