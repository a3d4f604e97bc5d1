"""Closing what is due, in every workspace. It may be cut off anywhere, or run twice at once."""

from collections.abc import Generator, Iterable
from dataclasses import dataclass

from meterline.base.auth.workspaces import Workspace
from meterline.base.clock import DAY, MINUTE
from meterline.base.errors import NotFound, Unavailable
from meterline.base.jobs.turns import Task, take_turns
from meterline.base.storage import Delete, Item, Key, Put, Store, Table, partition
from meterline.base.telemetry import emit_metrics, log_failure
from meterline.base.values.instants import EARLIEST, parse
from meterline.billing.statements.blocks import BLOCKS
from meterline.billing.statements.closing import close_next
from meterline.billing.statements.next_statement import Closing
from meterline.billing.statements.recount import ADJUSTED_FOR, FINGERPRINTS
from meterline.billing.subscriptions.due import AT_ONCE, STATEMENTS
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription

SUBSCRIPTION_TIME = 2 * MINUTE
"""For one subscription in one run. What it has closed or folded by then is kept."""

STEPS = 100


def run(store: Store, workspaces: Iterable[Workspace], beside: Iterable[Task] = ()) -> None:
    """Workspaces take turns, with each other and with the tasks `beside`."""
    now = store.clock.now()
    try:
        tasks = [
            _Workspace(store, each.name, now, now - each.close_after).close_all()
            for each in workspaces
            if each.close_after is not None
        ]
        take_turns(store, [*tasks, *beside])
    except Unavailable as error:
        log_failure("Closing stopped early; the next run goes on", error, cause=str(error))
        emit_metrics(SubscriptionsNotClosed=1)


def _enrolment_key(workspace: str) -> Key:
    return Key(Table.CONTROL, partition("statement enrolment"), workspace)


def is_enrolled(store: Store, workspace: str) -> bool:
    return "done" in (store.get(_enrolment_key(workspace)) or {})


def _adjusts_alone(subscription: Subscription, until: int, now: int) -> bool:
    """Whether no period end is coming in time to carry the adjustments of the last statement.

    What is sold in advance, such as a seat that joins a prepaid year, waits a month at most.
    """
    due = subscription.next_due
    if not due or (subscription.open_prepaid and due.at > until + 32 * DAY):
        return True
    return due.at + now - until > subscription.last_lines_at + ADJUSTED_FOR - 10 * DAY


def next_look(subscription: Subscription, until: int, now: int) -> int | None:
    """At the next period end. While adjustments would have to go alone, each day as well."""
    looks = [subscription.first_due(now)] if subscription.next_due else []
    adjustable = subscription.adjust_closed_periods and now < subscription.last_lines_at + ADJUSTED_FOR
    is_prepaid = any(until < each.until for each in subscription.open_prepaid)
    if (adjustable or is_prepaid) and _adjusts_alone(subscription, until, now):
        looks.append(until + DAY - (until - parse(subscription.created_at)) % DAY)
    return min(looks, default=None)


@dataclass
class _Workspace:
    store: Store
    name: str
    now: int
    until: int
    """Periods that ended by then are due."""

    def close_all(self) -> Task:
        while not self._enrol_some():
            yield
        yield from AT_ONCE.attend_to(self.store, self.name, self.now, self._look_at_once)
        yield from STATEMENTS.attend_to(self.store, self.name, self.until, self._look)

    def _enrol_some(self) -> bool:
        """Format 1 has no reminders, so each workspace is gone through once. Its delay counts from then."""
        store, key = self.store, _enrolment_key(self.name)
        place = store.get(key) or {}
        if "done" in place:
            return True
        page = store.query(SUBSCRIPTIONS.query(self.name, after=place.get("after")), 200)
        store.each(self._enrol, page.items)
        store.write(Put(key, {"after": page.items[-1]["sk"]} if page.resume else {"done": 1}))
        return not page.resume

    def _enrol(self, item: Item) -> None:
        self.store.write(STATEMENTS.reminding(self.name, item["sk"], self.store.clock.now()))

    def _look_at_once(self, subscription_id: str) -> Generator[None, None, int | None]:
        """The other reminder stays, and sees to all that has to wait."""
        again = yield from self._look(subscription_id, at_once=True)
        return self.now if again == self.until else None

    def _look(self, subscription_id: str, at_once: bool = False) -> Generator[None, None, int | None]:
        try:
            return (yield from self._close(subscription_id, at_once))
        except Exception as error:
            self.store.check_deadline()
            facts = {"workspace": self.name, "subscription": subscription_id}
            cause = {"cause": str(error)} if isinstance(error, Unavailable) else {}
            log_failure("A subscription could not be closed", error, **facts, **cause)
            emit_metrics(SubscriptionsNotClosed=1)
            return self.until

    def _close(self, subscription_id: str, at_once: bool) -> Generator[None, None, int | None]:
        """Returns when to look again, if ever."""
        store, now = self.store, self.store.clock.now()
        if not (stored := SUBSCRIPTIONS.find(store, self.name, subscription_id)):
            for each in (FINGERPRINTS, BLOCKS):
                store.write(Delete(each.key(self.name, subscription_id)))
            return None
        if (created := parse(stored.value.created_at)) > self.until and not at_once:
            return created
        alone = _adjusts_alone(stored.value, self.until, now)
        closing = Closing(EARLIEST, False) if at_once else Closing(self.until, alone)
        closing = closing._replace(at_once_until=self.now)
        progress, left = None, SUBSCRIPTION_TIME
        for _ in range(STEPS):
            began = store.clock.now()
            try:
                progress = close_next(store.within(left), self.name, subscription_id, closing, progress)
            except NotFound:
                if SUBSCRIPTIONS.find(store, self.name, subscription_id):
                    raise
                return self.until  # it has been deleted between two turns
            left -= store.clock.now() - began
            if left <= 0 or not progress.has_more(closing):
                break
            yield
        assert progress
        if (instant := progress.subscription.due_at_once) is not None:
            store.write(AT_ONCE.reminding(self.name, subscription_id, max(instant, self.now + 1)))
        return next_look(progress.subscription, self.until, now) if progress.adjusted_all else self.until
