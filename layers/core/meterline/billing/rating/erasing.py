"""Billing's part in a bulk delete: a calculation holds the record of the version that it priced."""

from collections.abc import Iterable

from meterline.base.storage import Store
from meterline.base.values.instants import parse
from meterline.billing.rating import calculations
from meterline.billing.rating.calculations import Calculation
from meterline.metering.deletions import Match
from meterline.metering.events import Event, calculation_id
from meterline.metering.events.schema import digest_of


def erase_calculations(store: Store, match: Match, events: Iterable[Event]) -> None:
    def erase(event: Event) -> None:
        for stored in calculations.of_record(store, match.workspace, event.identity.record_id):
            if _is_matched(match, event, stored.value):
                calculations.erase_record(store, stored)

    store.each(erase, [each for each in events if each.ever_priced])


def _is_matched(match: Match, event: Event, calculation: Calculation) -> bool:
    revision, facts = calculation.revision, calculation.facts
    if not calculation.digest or revision >= event.revision:
        return False
    if calculation.id != calculation_id(event.identity, revision):
        return False
    if (calculation.written or min(event.written, parse(facts.pre_calculated_at))) > match.requested:
        return False
    # A calculation does not say under which name its event was sent, but its digest depends on that.
    return match.names is None or any(
        digest_of(name, facts.record) == calculation.digest for name in match.names
    )
