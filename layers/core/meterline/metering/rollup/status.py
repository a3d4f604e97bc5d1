"""Whether usage is up to date."""

from meterline.base.storage import Store
from meterline.base.values.fields import Model
from meterline.metering.rollup.heartbeat import silent_seconds
from meterline.metering.rollup.lag import lag_seconds
from meterline.metering.rollup.repairs import needs_audit
from meterline.metering.rollup.set_aside import notes_of


class RollupStatus(Model):
    rollup_lag_seconds: int
    """Of the whole deployment. Under 10 seconds it is given as 0."""
    rollup_silent_seconds: int
    """For how long no heartbeat has been counted, or 0."""
    audit_needed: bool
    """Stream records may be lost, or the Usage table is new."""
    records_set_aside: int
    """Of this workspace."""


def status(store: Store, workspace: str) -> RollupStatus:
    return RollupStatus(
        rollup_lag_seconds=lag_seconds(store),
        rollup_silent_seconds=silent_seconds(store),
        audit_needed=needs_audit(store),
        records_set_aside=len(notes_of(store, workspace)),
    )
