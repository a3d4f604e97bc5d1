"""From usage to the bills of some pieces. Charges, event prices, backtests and statements all come here."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from meterline.base.storage import Store
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.billing.prices.steps import Bill
from meterline.billing.rating.contracts import Billable, Contract
from meterline.billing.rating.overage import bill_overage
from meterline.billing.rating.pieces import bill_seats, bill_usage, in_their_pools, wanted_by
from meterline.metering.meters import EMPTY
from meterline.metering.series import Series
from meterline.metering.series.long_reads import despite_moves
from meterline.metering.series.past import Past
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.totals import ReadTotals, Totals


@dataclass
class Rater:
    """Bills from what is counted for one customer."""

    store: Store
    workspace: str
    names: Sequence[str]
    totals: ReadTotals = Totals
    contract: Contract | None = None
    """Only overage needs it."""
    depends_on_others: bool = field(default=False, init=False)
    """Whether a bill has gone by more than the customer's usage: by another's seat, or by grants."""

    @classmethod
    def of(cls, store: Store, workspace: str, contract: Contract, totals: ReadTotals = Totals) -> "Rater":
        return cls(store, workspace, contract.customer.account.names, totals, contract)

    def bills(self, billables: Sequence[Billable]) -> list[Bill]:
        together: dict[tuple[str | None, bool, bool], list[int]] = defaultdict(list)
        for index, each in enumerate(billables):
            event_type = each.aggregator.entity if each.aggregator else None
            together[event_type, each.is_seats, each.piece.item.is_overage].append(index)
        bills: dict[int, Bill] = {}
        for (event_type, seats, overage), indexes in together.items():
            some = [billables[each] for each in indexes]
            found = self._overage(some) if overage else self._of_one_kind(event_type, seats, some)
            bills.update(zip(indexes, found, strict=True))
        return in_their_pools(billables, [bills[index] for index in range(len(billables))])

    def series(self, event_type: str) -> list[Series]:
        return [Series(self.workspace, event_type, name) for name in self.names]

    def _of_one_kind(self, event_type: str | None, seats: bool, billables: Sequence[Billable]) -> list[Bill]:
        if event_type is None:
            return [bill_usage(each, lambda *_: EMPTY) for each in billables]
        series = self.series(event_type)
        if seats:
            return despite_moves(self.store, series, ALL_TIME, partial(self._seats, billables))
        by_names = wanted_by(billables)
        edges = [edge for wanted in by_names.values() for _, span in wanted for edge in span]

        def read(snapshots: Sequence[Snapshot]) -> list[Bill]:
            totals = {
                but: self.totals([each for each in snapshots if each.series.customer not in but], wanted)
                for but, wanted in by_names.items()
            }
            return [
                bill_usage(each, lambda meter, share: totals[share.but].state(meter, share.span))
                for each in billables
            ]

        return despite_moves(self.store, series, Span(min(edges, default=0), max(edges, default=0)), read)

    def _overage(self, billables: Sequence[Billable]) -> list[Bill]:
        assert self.contract
        self.depends_on_others = True
        return bill_overage(self.store, self.workspace, self.contract, billables)

    def _seats(self, billables: Sequence[Billable], snapshots: Sequence[Snapshot]) -> list[Bill]:
        past = Past(snapshots, self.totals)
        bills = bill_seats(past, billables, self.store.clock.now())
        self.depends_on_others |= bool(past.followed)
        return bills
