"""Which subscriptions bill a product, in the order of their customers' ids."""

from collections.abc import Iterator
from typing import NamedTuple

from meterline.base.storage import Key, Query, Store, Table, partition


class Subscriber(NamedTuple):
    customer_id: str
    subscription_id: str

    def key(self, workspace: str, product_id: str) -> Key:
        return Key(Table.CONTROL, partition("subscriber", workspace, product_id), " ".join(self))


def subscribers(store: Store, workspace: str, product_id: str) -> Iterator[Subscriber]:
    query = Query(Table.CONTROL, partition("subscriber", workspace, product_id))
    return (Subscriber(*item["sk"].split(" ")) for item in store.items(query, expect=100))
