"""Whether a total is news, and announcing it.

A threshold is announced when it holds, and has not been announced since it last did not. The customer's
mark for the period says which have been. Metered usage is announced once in a period. A level is announced
each time, so its mark is cleared when the threshold stops holding. A deleted customer's mark counts too,
if the usage that was taken over from it meets the threshold by itself.
"""

from decimal import Decimal

from meterline.base.values.ids import fingerprint
from meterline.base.values.instants import iso
from meterline.base.values.numbers import ZERO, plain
from meterline.base.webhooks.outbox import message
from meterline.metering.aggregators import Threshold
from meterline.metering.rollup.ledger import Ledger
from meterline.metering.thresholds.marks import Mark, read_mark
from meterline.metering.thresholds.schema import ThresholdCrossed
from meterline.metering.thresholds.watches import TOO_MANY, Watch


def judge(ledger: Ledger, watch: Watch, before: Decimal, after: Decimal) -> None:
    for threshold in watch.aggregator.thresholds:
        holds, by_default = threshold.holds(after), _counts_as_announced(watch, threshold, before)
        if watch.aggregator.type == "metered" and (by_default or not holds):
            continue
        mark, name = _mark(ledger, watch), _name_of(threshold)
        marked = announced = mark.reached.get(name, by_default)
        if mark.inherited.get(name) != mark.reached.get(name) and _held_by_inheritance(
            ledger, watch, threshold, before
        ):
            announced = mark.inherited.get(name, by_default)
        if holds != announced or holds != marked:
            mark.reached[name] = mark.inherited[name] = holds
            ledger.add([mark.saving(watch.store.clock.now())])
        if holds and not announced:
            _announce(ledger, watch, threshold, after)


def _counts_as_announced(watch: Watch, threshold: Threshold, before: Decimal) -> bool:
    """Where no mark says. A threshold that held before the change is old news in two cases.

    It holds at zero, as `lt` does, and so never was crossed. Or its period ended before it was saved.
    """
    return threshold.holds(before) and (threshold.holds(ZERO) or watch.period.end <= watch.saved_at)


def _held_by_inheritance(ledger: Ledger, watch: Watch, threshold: Threshold, before: Decimal) -> bool:
    return threshold.holds(before) and threshold.holds(watch.inherited.total(ledger))


def _mark(ledger: Ledger, watch: Watch) -> Mark:
    workspace = ledger.transaction.registry.workspace
    return ledger.noted(
        watch.name,
        lambda: read_mark(watch.store, workspace, watch.account, watch.aggregator.id, watch.counted),
    )


def _announce(ledger: Ledger, watch: Watch, threshold: Threshold, total: Decimal) -> None:
    data = ThresholdCrossed(
        aggregator_id=watch.aggregator.id,
        customer_id=watch.account.id,
        external_id=watch.account.external_id,
        threshold=threshold,
        total=None if watch.aggregator.meter.is_unique_count and total >= TOO_MANY else total,
        period_start=iso(watch.period.start),
        period_end=iso(watch.period.end),
    ).model_dump()
    ledger.messages.append(message("aggregator.threshold_crossed", watch.store.clock.now(), data=data))


def _name_of(threshold: Threshold) -> str:
    """A limit that is raised is a new one to reach."""
    return fingerprint(
        threshold.id or "", threshold.comparison_operator, plain(threshold.threshold_value), length=12
    )
