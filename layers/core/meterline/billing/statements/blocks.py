"""Finding the statements that may need an adjustment, without reading all the others.

A subscription that starts long ago gets thousands of statements at once, and each can be adjusted for 400
days. So all but the newest are put in blocks. A block has one fingerprint, of all that its statements' own
fingerprints depend on. While that is the same, none of them is read.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import islice

from meterline.base.clock import MINUTE
from meterline.base.storage import Documents, Store, chunks
from meterline.base.values.calendar import Span
from meterline.base.values.fields import Model
from meterline.base.values.ids import fingerprint, first_id, made_at
from meterline.base.values.instants import parse
from meterline.billing.rating.contracts import Contract
from meterline.billing.rating.rater import Rater
from meterline.billing.statements import recount, repository
from meterline.billing.statements.adjustments import ClosedPeriod
from meterline.billing.statements.recount import ADJUSTED_FOR, Fingerprints, Versions
from meterline.billing.statements.repository import Filed
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import Piece

SIZE = 32
AT_ONCE = 512
"""The statements that one step recounts. Daily periods that are closed on time never come to so many."""

_GIVEN_UP = 30 * MINUTE
"""A look that has rested so long starts again, as events may have come for the blocks that it has passed."""

_EQUAL_BLOCKS = 512
"""After so many, blocks grow, so that their list always fits an item."""


class Block(Model):
    first: str
    last: str
    count: int
    span: Span
    """Of all its lines."""
    sources: tuple[tuple[str, bool], ...]
    """The event types that it was billed from, each with whether as seats."""
    adjusts_from: str | None
    """The oldest statement that one of its own adjusts."""
    fingerprint: str = ""
    """From when none of its statements needed an adjustment."""

    def holds(self, statement_id: str) -> bool:
        return self.first <= statement_id <= self.last


class Blocks(Model):
    blocks: tuple[Block, ...] = ()
    looked_until: str = ""
    """Where a look that takes several steps has come to."""
    looked_at: int = 0


BLOCKS = Documents("statement blocks", Blocks)


def blocks_of(store: Store, workspace: str, subscription_id: str, kept: Fingerprints) -> Blocks:
    """Format 2 adjusts statements without noting it here. It then drops the version, and these lapse."""
    stored = BLOCKS.find(store, workspace, subscription_id) if kept.blocks_version else None
    return stored.value if stored and stored.version == kept.blocks_version else Blocks()


@dataclass
class Look:
    """One step of a look at the statements that can still be adjusted."""

    rater: Rater
    contract: Contract
    subscription: Subscription
    blocks: list[Block]
    looked_until: str
    periods: list[ClosedPeriod] = field(default_factory=list)
    """To be compared with their own fingerprints, oldest first."""
    is_last: bool = True
    _opened: dict[str, str] = field(default_factory=dict)
    """The fingerprints of the blocks among those periods, by their first statement."""

    @classmethod
    def at(cls, rater: Rater, contract: Contract, subscription: Subscription, kept: Blocks) -> "Look":
        since = recount.adjusted_since(subscription, now := rater.store.clock.now())
        oldest = first_id("stm", min(now - ADJUSTED_FOR, now if since is None else since))
        blocks = [each for each in kept.blocks if each.last >= oldest]
        goes_on = kept.looked_at + _GIVEN_UP > now
        look = cls(rater, contract, subscription, blocks, kept.looked_until if goes_on else "")
        if since is not None:
            look._read(since)
        return look

    def after(self, settled: Collection[str], starts_again: bool) -> tuple[Blocks, set[str]]:
        """Given the periods that need no adjustment now: the blocks, and the periods that they stand for."""
        opened = [each for each in self.blocks if each.first in self._opened]
        steady = fingerprints_of(self.rater, self.contract, self.subscription, opened)
        renewed, covered = {}, set[str]()
        for block, name in zip(opened, steady, strict=True):
            own = [each.statement.id for each in self.periods if block.holds(each.statement.id)]
            holds = name == self._opened[block.first] and all(each in settled for each in own)
            renewed[block.first] = block.model_copy(update={"fingerprint": name if holds else ""})
            covered.update(own if holds else ())
        blocks = tuple(renewed.get(each.first, each) for each in self.blocks)
        looked_until = "" if self.is_last or starts_again else self.looked_until
        looked_at = self.rater.store.clock.now() if looked_until else 0
        return Blocks(blocks=blocks, looked_until=looked_until, looked_at=looked_at), covered

    def _read(self, since: int) -> None:
        size = max(SIZE, self.subscription.statements // _EQUAL_BLOCKS)
        after = made_at(self.blocks[-1].last) + 1 if self.blocks else since
        newest = list(islice(self._statements(after), most := AT_ONCE + 2 * size))
        whole = max(len(newest) // size - 1, 0) * size
        self.blocks += map(self._block, chunks(newest[:whole], size))
        if len(newest) == most:  # a later one may adjust any of them, so all are put in blocks first
            self.is_last = False
            return
        if self.subscription.last_closed_at >= after:
            repository.check_number(newest[-1][0] if newest else None, self.subscription.statements)
        opened = self._open()
        adjusting = (
            each
            for each in self.blocks
            if opened and each.last > opened[0].last and (each.adjusts_from or each.last) <= opened[-1].last
        )
        wanted = sorted({each.first: each for each in (*opened, *adjusting)}.items())
        older = [
            statement
            for _, each in wanted
            if made_at(each.first) < after
            for statement in self._statements(max(made_at(each.first), since), each)
        ]

        def is_looked_at(statement_id: str) -> bool:
            if self.blocks and statement_id <= self.blocks[-1].last:
                return any(each.holds(statement_id) for each in opened)
            return self.is_last

        self.periods = recount.periods_of(
            self.rater, self.contract, self.subscription, [*older, *newest], is_looked_at
        )

    def _open(self) -> list[Block]:
        """The next blocks that have changed."""
        ahead = [each for each in self.blocks if each.first > self.looked_until]
        opened: list[Block] = []
        fresh = fingerprints_of(self.rater, self.contract, self.subscription, ahead)
        for block, name in zip(ahead, fresh, strict=True):
            if name != block.fingerprint:
                if sum(each.count for each in opened) >= AT_ONCE:
                    self.is_last, self.looked_until = False, opened[-1].last
                    break
                opened.append(block)
                self._opened[block.first] = name
        return opened

    def _statements(self, since: int, block: Block | None = None) -> Iterator[Filed]:
        store, workspace = self.rater.store, self.rater.workspace
        return repository.closed_since(
            store, workspace, self.subscription.id, since, last=block.last if block else None
        )

    def _block(self, filed: Sequence[Filed]) -> Block:
        statements = [each for each, _ in filed]
        lines = [line for each in statements for line in each.lines]
        edges = [parse(edge) for line in lines for edge in (line.period_start, line.period_end)] or [0]
        definitions = repository.definitions_of(self.rater.store, self.rater.workspace, filed)
        aggregators = (one for each in definitions.values() for one in each.aggregators.values())
        return Block(
            first=statements[0].id,
            last=statements[-1].id,
            count=len(statements),
            span=Span(min(edges), max(edges)),
            sources=tuple(sorted({(each.entity, each.type == "licensed") for each in aggregators})),
            adjusts_from=min(
                (one.statement_id for each in statements for one in each.adjustments if one.statement_id),
                default=None,
            ),
        )


def unchanged_blocks(
    rater: Rater, contract: Contract, subscription: Subscription, blocks: Sequence[Block]
) -> list[Block]:
    fresh = fingerprints_of(rater, contract, subscription, blocks)
    return [each for each, name in zip(blocks, fresh, strict=True) if each.fingerprint == name]


def fingerprints_of(
    rater: Rater, contract: Contract, subscription: Subscription, blocks: Sequence[Block]
) -> list[str]:
    if not blocks:
        return []
    versions = Versions(rater, [each.span for each in blocks])
    lives = [(item, item.cover.within(subscription.cycle.life)) for item in subscription.cut_items]

    def facts(block: Block) -> Iterator[object]:
        if subscription.end <= block.span.end:
            yield subscription.end, subscription.pro_rata
        # Who bills an instant does not depend on its period, so each item's pieces can be taken as one.
        for item, life in lives:
            if (span := life.within(block.span)).length:
                billable = contract.billable(subscription, Piece(item, span, span.end, Fraction(1)))
                yield item.product_id, span, billable.spans, *billable.withheld
                yield from filter(None, [billable.billed_before])
                if item.in_advance:
                    yield item.given, item.tariff, min(subscription.as_of, block.span.end)
                    yield subscription.adjust_closed_periods
                    if billable.aggregator:
                        yield versions.of(billable.aggregator.entity, True, block.span)
        for event_type, as_seats in block.sources:
            yield versions.of(event_type, as_seats, block.span)

    return [fingerprint(*rater.names, *map(str, facts(each)), length=16) for each in blocks]
