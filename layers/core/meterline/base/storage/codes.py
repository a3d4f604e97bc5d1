"""Which thing has which code. A thing commits together with its code's item, which keeps codes unique."""

from meterline.base.errors import Conflict, quoted
from meterline.base.storage.items import ABSENT, Delete, Key, Put, Table, Write, partition
from meterline.base.storage.store import Store
from meterline.base.values.codes import is_code


def _key(workspace: str, prefix: str, code: str) -> Key:
    return Key(Table.CONTROL, partition("code", workspace, prefix), code)


def id_of(store: Store, workspace: str, prefix: str, text: str) -> str:
    item = store.get(_key(workspace, prefix, text)) if is_code(text) else None
    return str(item["id"]) if item else text


def recoding(store: Store, workspace: str, owner_id: str, old: str | None, new: str | None) -> list[Write]:
    prefix, writes = owner_id.partition("_")[0], list[Write]()
    if old and old != new:
        writes.append(Delete(_key(workspace, prefix, old)))
    if new and new != old:
        if (holder := id_of(store, workspace, prefix, new)) not in (new, owner_id):
            raise Conflict(f"code: {quoted(new)} is taken by {holder}; choose another")
        writes.append(Put(_key(workspace, prefix, new), {"id": owner_id}, ABSENT))
    return writes
