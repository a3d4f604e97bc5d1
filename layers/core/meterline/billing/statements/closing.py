"""Closing a subscription's periods, one statement after another, or showing what that would make.

Each statement commits with its subscription, so two who try at once make one.
"""

from collections.abc import Callable, Collection

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.http.replies import MAX_REPLY_BYTES, json_text, size_in_reply
from meterline.base.storage import Planned, Store, commit, retrying
from meterline.base.storage.rehearsal import Rehearsal
from meterline.base.storage.store import Changed
from meterline.base.telemetry import emit_metrics, log_failure
from meterline.billing.rating.lines import ChargeLine
from meterline.billing.statements.next_statement import Closing, Progress, plan_next
from meterline.billing.statements.safeguard import Unsound
from meterline.billing.statements.schema import Close, Closed, Statement, Upcoming, UpcomingStatement
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS

MAX_IN_REPLY = 100
REQUEST_TIME = 12 * SECOND


def close_now(store: Store, workspace: str, subscription_id: str, how: Close) -> Closed:
    closing = _asked(store, how, SUBSCRIPTIONS.get(store, workspace, subscription_id).value.timezone)
    return _in_a_row(
        store, closing, lambda after: close_next(store, workspace, subscription_id, closing, after)
    )


def upcoming(store: Store, workspace: str, subscription_id: str, how: Close) -> Upcoming:
    """Takes the steps of closing, and commits them only in memory."""

    def attempt(_: int) -> Closed:
        stored, rehearsal = SUBSCRIPTIONS.get(store, workspace, subscription_id), Rehearsal(store)
        closing = _asked(store, how, stored.value.timezone)

        def step(after: Progress | None) -> Progress:
            as_if = SUBSCRIPTIONS.get(rehearsal, workspace, subscription_id) if after else stored
            writes, progress = plan_next(rehearsal, workspace, as_if, closing, _looks_back(after))
            rehearsal.transact(writes)
            return progress

        try:
            return _in_a_row(store, closing, step)
        finally:
            if SUBSCRIPTIONS.get(store, workspace, subscription_id).version != stored.version:
                raise Changed

    made = retrying(store, attempt, "The subscription is being closed; ask again")
    ids = {each.id for each in made.statements}
    return Upcoming(statements=[_without(ids, each) for each in made.statements], has_more=made.has_more)


def _looks_back(after: Progress | None) -> bool:
    """A backlog of periods needs one look at those before it, not one each."""
    return not (after and after.adjusted_all)


def close_next(
    store: Store, workspace: str, subscription_id: str, closing: Closing, after: Progress | None
) -> Progress:
    def plan() -> Planned[Progress]:
        stored = SUBSCRIPTIONS.get(store, workspace, subscription_id)
        try:
            return plan_next(store, workspace, stored, closing, _looks_back(after))
        except Unsound:
            # It may have seen half of another's commit. Then this fails, and it is planned again.
            store.transact([stored.unchanged()])
            raise

    try:
        return commit(store, plan)
    except Unsound as error:
        log_failure("A statement was refused", error, subscription=subscription_id, cause=str(error))
        emit_metrics(StatementsRefused=1)
        raise


def _asked(store: Store, how: Close, zone: str) -> Closing:
    now = store.clock.now()
    until = min(how.until.in_zone(zone, "until"), now) if how.until else now
    return Closing(until, alone=True, waive=how.waive_adjustments)


def _in_a_row(store: Store, closing: Closing, step: Callable[[Progress | None], Progress]) -> Closed:
    """As many as one reply has room and time for."""
    made: list[Statement] = []
    room, more, progress, stop_at = MAX_REPLY_BYTES // 3, True, None, store.clock.now() + REQUEST_TIME
    try:
        while more:
            progress = step(progress)
            more = progress.has_more(closing)
            if progress.statement:
                made.append(progress.statement)
                room -= size_in_reply(json_text(progress.statement))
            if room < 0 or len(made) == MAX_IN_REPLY or store.clock.now() > stop_at:
                break
    except (Unavailable, Unsound):
        if not made:  # otherwise the caller has to learn of those
            raise
    return Closed(statements=made, has_more=more)


def _without(ids: Collection[str], statement: Statement) -> UpcomingStatement:
    def unnamed(line: ChargeLine) -> ChargeLine:
        return line.model_copy(update={"statement_id": None})

    adjustments = [
        each.model_copy(update={"statement_id": "", "recount": each.recount and unnamed(each.recount)})
        if each.statement_id in ids
        else each
        for each in statement.adjustments
    ]
    lines = list(map(unnamed, statement.lines))
    return UpcomingStatement(**dict(statement) | {"id": None, "lines": lines, "adjustments": adjustments})
