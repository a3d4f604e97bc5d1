"""A statement cannot be taken back, so none is made from usage that is known to be incomplete."""

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.runtime import Runtime
from meterline.base.storage import Store
from meterline.billing.rating.contracts import Contract
from meterline.billing.subscriptions.stored import Subscription
from meterline.metering import deletions
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup import heartbeat, repairs
from meterline.metering.rollup.lag import lag_seconds
from meterline.metering.rollup.set_aside import may_concern, notes_of

_REQUEST_PATIENCE = 8 * SECOND
_SILENT = "the rollup does not answer; if /v1/status shows no lag, run meterline doctor"


class NotReady(Unavailable):
    def __init__(self, cause: str) -> None:
        super().__init__(f"Nothing is closed while {cause}")


def check_stream_now(runtime: Runtime) -> None:
    """For a request. The trigger may have stopped since the schedule's last heartbeat, and a period ended."""
    if runtime.deployed and not heartbeat.is_alive(runtime.store, _REQUEST_PATIENCE):
        raise NotReady(_SILENT)


def check_not_deleting(
    store: Store, workspace: str, contract: Contract, subscription: Subscription, since: int | None = None
) -> None:
    """Before usage is read, and again afterwards with the time of the first check."""
    names = {*contract.customer.account.names, *subscription.billed_names}
    if match := deletions.unsettling(store, workspace, names, since):
        raise NotReady(f"the deletion {match.id} is running; try again when it has completed")


def check_ready(store: Store, workspace: str, contract: Contract, subscription: Subscription) -> None:
    if lag := lag_seconds(store):
        raise NotReady(f"the rollup is {lag} seconds behind; try again when /v1/status shows none")
    if heartbeat.silent_seconds(store):
        raise NotReady(_SILENT)
    if repairs.has_lost(store):
        raise NotReady("stream records may be lost; run meterline audit --repair")
    check_not_deleting(store, workspace, contract, subscription)
    if (sealed := repairs.is_sealed(store)) is None:
        repairs.seal(store)
    elif not sealed:
        raise NotReady("the Usage table is new or has been emptied; run meterline audit --repair")
    if any(may_concern(note, contract.customer.account.names) for note in notes_of(store, workspace)):
        raise NotReady("one of the customer's events is set aside; run meterline audit --repair")
    aggregators = [
        contract.aggregators[item.aggregator_id] for item in subscription.items if item.aggregator_id
    ]
    registries = {
        name: Registry(store, workspace, name).value for name in {each.entity for each in aggregators}
    }
    for each in aggregators:
        if registries[each.entity].is_building(each.id):
            raise NotReady(f"the aggregator {each.id} is being built; try again soon")
