"""One aggregator's total for one customer and period, as a ledger has it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal

from meterline.base.storage import Store
from meterline.base.values.calendar import Span
from meterline.metering.aggregators import Aggregator
from meterline.metering.customers.accounts import Account
from meterline.metering.events import Content
from meterline.metering.meters.groups import MAX_VALUES, TooWide
from meterline.metering.rollup.ledger import Ledger

TOO_MANY = Decimal(MAX_VALUES + 1)


@dataclass(frozen=True)
class Watch:
    store: Store
    """For marks and notes. It is not held to the batch's budget, as these reads only wait."""
    aggregator: Aggregator
    account: Account
    period: Span
    saved_at: int
    """When the aggregator was."""

    def total(self, ledger: Ledger) -> Decimal:
        aggregator = self.aggregator
        try:
            return aggregator.total(ledger.state(self.account, aggregator.meter, self.counted))
        except TooWide:  # which is above every threshold
            return TOO_MANY

    @property
    def counted(self) -> Span:
        return self.aggregator.counted_in(self.period)

    @property
    def count_name(self) -> str:
        return f"{self.aggregator.id} {self.aggregator.updated_at} {self.counted.start}"

    def values(self, ledger: Ledger) -> int:
        """Of a unique count, with repeats."""
        return int(ledger.state(self.account, self.aggregator.meter.kept, self.counted).value)

    def values_in(self, versions: Iterable[Content | None]) -> int:
        ours = (each for each in versions if each and each.customer in self.account.names)
        meter = self.aggregator.meter.kept
        return sum(int(meter.measure(each).value) for each in ours if self.counted.holds(each.timestamp))

    @property
    def inherited(self) -> "Watch":
        """Of the names alone that a deleted customer had."""
        account = self.account
        return replace(self, account=account.without(set(account.names) - set(account.inherited_names)))

    @property
    def name(self) -> tuple[str, str, Span]:
        return self.aggregator.id, self.account.id, self.counted
