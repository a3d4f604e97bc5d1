"""Whose usage a name belongs to.

Events keep the name that they were sent with. Each name of a registered customer has an item that
lists all of them, so one read joins them, and a name cannot have two owners.
"""

from collections.abc import Collection, Iterable

from meterline.base.storage import Documents, Key, Store, partition
from meterline.base.values.fields import Model


class Account(Model):
    id: str
    """The customer's id, or the bare name if nobody has registered it."""
    names: tuple[str, ...]
    registered: bool = False
    name: str | None = None
    external_id: str | None = None
    former_ids: tuple[str, ...] = ()
    """The deleted customers that these names last belonged to."""
    inherited_names: tuple[str, ...] = ()
    """Those of the names that did."""

    def without(self, names: Collection[str]) -> "Account":
        """A stand-in, for totals of the other names."""
        rest = tuple(each for each in self.names if each not in names)
        return Account(id=partition(*rest), names=rest) if names else self


NAMES = Documents("customer name", Account)


def name_key(workspace: str, name: str) -> Key:
    # A partition for each, as the rollup reads these all the time.
    return NAMES.key(f"{workspace}/{name}", "owner")


def accounts_of(store: Store, workspace: str, names: Iterable[str]) -> dict[str, Account]:
    keys = {name: name_key(workspace, name) for name in names}
    found = store.get_many(keys.values())
    return {
        name: NAMES.parse(found[key]).value if key in found else Account(id=name, names=(name,))
        for name, key in keys.items()
    }


def account_of(store: Store, workspace: str, name: str) -> Account:
    return accounts_of(store, workspace, [name])[name]
