"""What has been announced for one customer, aggregator and period."""

from dataclasses import dataclass

from meterline.base.storage import Documents, Key, Put, Store, put
from meterline.base.values.calendar import Span
from meterline.base.values.fields import Model
from meterline.metering.customers.accounts import Account


class _Stored(Model):
    reached: dict[str, bool] = {}
    at: int = 0


_MARKS = Documents("threshold mark", _Stored)


@dataclass
class Mark:
    key: Key
    version: str | None
    reached: dict[str, bool]
    """Under any of the customer's names, also from before it was registered."""
    inherited: dict[str, bool]
    """The same, together with what was announced for deleted customers that had those names."""

    def saving(self, now: int) -> Put:
        return put(self.key, _Stored(reached=self.reached, at=now), self.version)


def read_mark(store: Store, workspace: str, account: Account, aggregator_id: str, span: Span) -> Mark:
    def key_of(name: str) -> Key:
        return _MARKS.key(f"{workspace}/{name}", f"{aggregator_id} {span.start} {span.end}")

    # Events under a deleted customer's id go on by themselves, and leave that customer's marks alone.
    names = [
        key_of(f"{name} alone" if name in account.former_ids else name) for name in reversed(account.names)
    ]
    own = names[-1]
    former = [key_of(name) for name in reversed(account.former_ids)]
    found = store.get_many([*names, *former])

    def merged(keys: list[Key]) -> dict[str, bool]:
        """The latest word counts."""
        marks = sorted(
            (_MARKS.parse(found[key]).value for key in keys if key in found), key=lambda each: each.at
        )
        return {name: value for mark in marks for name, value in mark.reached.items()}

    return Mark(
        own, found[own]["version"] if own in found else None, merged(names), merged([*names, *former])
    )
