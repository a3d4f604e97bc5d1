"""Resuming deletions, and finding events that one has missed, as they had no row when it ran."""

from collections.abc import Iterable

from meterline.audit import Audit
from meterline.metering import deletions
from meterline.metering.deletions import DELETION_JOBS, Match
from meterline.metering.deletions.steps import is_covered
from meterline.metering.deletions.wakeups import restart
from meterline.metering.events import Event


class DeletionCheck:
    def __init__(self, audit: Audit) -> None:
        self._audit = audit
        self._by_name: dict[str, dict[str | None, list[Match]]] = {}
        self._unfinished: dict[str, Match] = {}
        self._running = {each.value.match.id: each.value.match for each in DELETION_JOBS.all(audit.store)}

    def look_at(self, event: Event) -> None:
        if event.content:
            by_name = self._matches(event.identity.workspace)
            for match in (*by_name.get(None, ()), *by_name.get(event.content.customer, ())):
                if is_covered(match, event):
                    self._note(match, event)

    def conclude(self) -> None:
        """Once the rows are mended, so that the jobs find them."""
        store = self._audit.store
        for match in self._unfinished.values():
            if self._audit.repair:
                restart(store, match)
            self._audit.found(f"the deletion {match.id} of the workspace {match.workspace} has missed events")
        # Those that were running have been passed over. Rows may have been mended behind them.
        for match in self._running.values() if self._audit.repair else ():
            restart(store, match)

    def _note(self, match: Match, event: Event) -> None:
        store = self._audit.store
        is_known = match.id in self._running or match.id in self._unfinished
        if is_known or DELETION_JOBS.find(store, match.job_name):
            return
        # The job may have come to the event since it was scanned.
        if (store.get(event.identity.key) or {}).get("revision") == event.revision:
            self._unfinished[match.id] = match

    def _matches(self, workspace: str) -> dict[str | None, list[Match]]:
        if workspace not in self._by_name:
            by_name = self._by_name[workspace] = {}
            for match in deletions.requested_since(self._audit.store, workspace, 0):
                names: Iterable[str | None] = match.names or [None]
                for name in names:
                    by_name.setdefault(name, []).append(match)
        return self._by_name[workspace]
