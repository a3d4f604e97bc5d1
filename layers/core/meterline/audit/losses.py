"""Making up for lost stream records. An audit covers those that were written before it began."""

from meterline.audit import Audit, Finding
from meterline.metering.rollup import heartbeat, lag, repairs
from meterline.metering.rollup.heartbeat import Pulse


def gather_losses(audit: Audit) -> None:
    """Before the audit begins, so that a loss which has yet to show needs no second one."""
    store = audit.store
    if audit.repair:
        # Once the rows that a note names are mended, it would no longer hold for the rest of its batch.
        lag.settle(store, lost_before=store.clock.now() - audit.settle - lag.LATE)
        if Pulse.read(store).waiting:
            heartbeat.send(store)  # a gap counts up to the heartbeat that shows it


def check_losses(audit: Audit, began: int, all_mended: bool) -> None:
    store = audit.store
    lost = repairs.has_lost(store)
    if audit.repair and all_mended and (lost or store.get(heartbeat.SENT)):
        repairs.note_audited(store, began)
    remains = repairs.has_lost(store)
    if lost or remains:
        audit.report(Finding("stream records may be lost, so no period is closed", None, mended=not remains))
