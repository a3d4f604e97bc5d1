"""What closing remembers between its runs, so that it recounts only the periods that may have changed.

The law: a period's fingerprint is kept only if it was the same before and after its usage was read, and the
period needs no adjustment any more. Forgetting one costs a recount, and nothing else.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from meterline.base.storage import Write, put
from meterline.billing.rating.contracts import Billable, Contract
from meterline.billing.rating.rater import Rater
from meterline.billing.statements.blocks import BLOCKS, Blocks, Look, blocks_of
from meterline.billing.statements.recount import FINGERPRINTS, Fingerprints, fingerprints_of, open_prepaid
from meterline.billing.subscriptions.stored import Subscription

_KEPT_FINGERPRINTS = 5000

Periods = Mapping[str, Sequence[Billable]]
"""By the id of their statement."""


class Memory:
    def __init__(self, rater: Rater, contract: Contract, subscription: Subscription, look_back: bool) -> None:
        self._rater, self._owner = rater, (rater.workspace, subscription.id)
        self._stored = FINGERPRINTS.find(rater.store, *self._owner)
        self._kept = self._stored.value if self._stored else Fingerprints()
        self._blocks = blocks_of(rater.store, *self._owner, self._kept) if look_back else Blocks()
        self._look = Look.at(rater, contract, subscription, self._blocks) if look_back else None
        self._before: dict[str, str] = {}
        self._changed: Periods = {}
        self.closed = self._look.periods if self._look else open_prepaid(rater, contract, subscription)
        """The closed periods that this step looks at. Prepaid ones always are, as time changes them."""
        self.is_last_look = not self._look or self._look.is_last

    def changed_among(self, periods: Periods) -> Periods:
        """Ask before their usage is read."""
        self._before, known = fingerprints_of(self._rater, periods), self._kept.by_statement
        self._changed = {id: each for id, each in periods.items() if known.get(id) != self._before[id]}
        return self._changed

    def writes(self, billed: Collection[str], starts_again: bool) -> list[Write]:
        """Ask afterwards, with the periods that were recounted and need no adjustment any more."""
        settled, writes = self._settled(billed), list[Write]()
        has_seen_all = self._look and self._look.is_last
        unseen = {id: each for id, each in self._kept.by_statement.items() if id not in self._before}
        fingerprints, blocks_version = ({} if has_seen_all else unseen) | settled, self._kept.blocks_version
        if self._look:
            blocks, in_blocks = self._look.after(settled, starts_again)
            fingerprints = {id: each for id, each in fingerprints.items() if id not in in_blocks}
            if blocks != self._blocks:  # the condition on the fingerprints covers them
                writes.append(saved := replace(put(BLOCKS.key(*self._owner), blocks), condition=()))
                blocks_version = saved.item["version"]
        latest = dict(list(fingerprints.items())[-_KEPT_FINGERPRINTS:])
        if (new := Fingerprints(by_statement=latest, blocks_version=blocks_version)) != self._kept:
            writes.append(
                self._stored.replace(new) if self._stored else put(FINGERPRINTS.key(*self._owner), new)
            )
        return writes

    def _settled(self, billed: Collection[str]) -> dict[str, str]:
        # An event that came meanwhile may be billed. Were it deleted, its month could look as before.
        after = {} if self._rater.depends_on_others else fingerprints_of(self._rater, self._changed)
        return {
            id: before
            for id, before in self._before.items()
            if id not in self._changed or (id in billed and after.get(id) == before)
        }
