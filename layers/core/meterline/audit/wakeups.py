"""Starting again the background work whose stream record may have been lost."""

from contextlib import suppress

from meterline.audit import Audit
from meterline.base.auth import workspaces
from meterline.base.errors import quoted
from meterline.base.storage import ConditionFailed, Query, Table
from meterline.base.webhooks import outbox
from meterline.billing.ingest.rollups import review_thresholds
from meterline.billing.subscriptions.unused_meters import free_all
from meterline.metering.meters.builds import BUILDS, queueing_build
from meterline.metering.meters.registry import EVENT_TYPES
from meterline.metering.rollup import backfill


def resume_work(audit: Audit) -> None:
    store = audit.store
    for workspace in workspaces.every(store):
        for item in store.items(EVENT_TYPES.query(workspace.name)):
            with audit.going_on(f"the meters of {quoted(item['sk'])} in {workspace.name} cannot be checked"):
                free_all(store, workspace.name, item["sk"])
                # Rebuilding announces nothing, as its totals are partial on the way. This does.
                if EVENT_TYPES.parse(item).value.watched:
                    store.write(queueing_build(store.clock.now(), workspace.name, item["sk"]))
    for item in store.items(Query(Table.CONTROL, BUILDS.partition)):
        with audit.going_on(f"the job {item['sk']} cannot be finished"):
            while stored := BUILDS.find(store, item["sk"]):
                backfill.shift(store, stored, review_thresholds)
    with audit.going_on("the outbox cannot be sent on"):
        for entry in outbox.waiting(store):
            with suppress(ConditionFailed):
                store.write(outbox.saving(entry.value, entry.version))
