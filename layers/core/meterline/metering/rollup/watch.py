"""The schedule's look at the stream. It runs without the rollup, and so can tell that that has stopped."""

from meterline.base.auth import workspaces
from meterline.base.storage import Store
from meterline.base.telemetry import emit_metrics, logger
from meterline.metering.rollup import heartbeat, lag, repairs
from meterline.metering.rollup.changes import SURELY_KEPT


def check_stream(store: Store, deployed: bool) -> bool:
    """Send a heartbeat, and publish what the alarms need. Returns whether periods may close."""
    if not workspaces.every(store):  # the stack stays empty, for a restore
        return True
    pulse = heartbeat.send(store, deployed)
    answered = not deployed or heartbeat.comes_through(store, pulse, heartbeat.PATIENCE)
    if not answered:
        pulse = heartbeat.send(store)  # with two waiting, the status tells of it
    lag.settle(store, lost_before=store.clock.now() - SURELY_KEPT if deployed else 0)
    silent = 0 if deployed and answered else pulse.silent_seconds(store.clock.now())
    lost = repairs.has_lost(store)
    # Only bad news is published, as CloudWatch charges for a metric in each hour that has a value.
    if uncounted := max(silent, lag.lag_seconds(store)):
        emit_metrics(SecondsUncounted=uncounted)
    if lost:
        logger.warning("Nothing is closed, as stream records may be lost; run meterline audit --repair")
        emit_metrics(RecordsLost=1)
    if silent:
        logger.warning("Nothing is closed, as the rollup counts no heartbeat; run meterline doctor")
    if not (may_close := answered and not (silent or lost)):
        emit_metrics(SubscriptionsNotClosed=1)
    return may_close
