"""Which column is which part of an event."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from meterline.errors import Refused, quoted
from meterline_cli.files.cells import unescaped
from meterline_cli.files.options import Options
from meterline_cli.files.rows import RECORD_PREFIX, folded


@dataclass(frozen=True)
class Layout:
    """Positions in a row. None means that a flag gives the value, or that ids are made."""

    timestamp: int
    event_type: int | None
    customer: int | None
    id: int | None
    id_is_assumed: bool
    properties: dict[str, int]
    prefixed: bool
    """Whether the file marks its properties with `record/`."""
    unused: list[str]


def layout_of(names: Sequence[str], options: Options, measured: Collection[str], typed: bool) -> Layout:
    """`measured` are the properties that the workspace's aggregators name."""
    columns = _Columns(names)
    timestamp = columns.need(options.timestamp_column or "timestamp", "--timestamp-column")
    event_type = None if options.event_type else columns.need("event_type", "--event-type")
    customer = None
    if not options.customer:
        customer = columns.need(options.customer_column or "customer_id", "--customer or --customer-column")
    marked_id = columns.find("record/id")
    id_at = marked_id if marked_id is not None else columns.find("record_id")
    if options.id_column:
        id_at = columns.need(options.id_column, "--id-column")
    assumed = id_at is None and (id_at := columns.find("id")) is not None
    # A column that a flag overrides is still no property.
    taken = {
        timestamp,
        event_type,
        customer,
        id_at,
        marked_id,
        columns.find("event_type"),
        columns.find("customer_id"),
    }
    prefixed = [at for at, name in enumerate(names) if folded(name).startswith(RECORD_PREFIX)]
    rest = [at for at, name in enumerate(names) if name and at not in taken]
    if options.columns is not None:
        found = [
            (name, columns.find(name) if typed else columns.need(name, "--columns"))
            for name in options.columns
        ]
        chosen = [(name.removeprefix(RECORD_PREFIX), at) for name, at in found if at is not None]
    else:
        chosen = [(_key(names[at], measured, typed), at) for at in rest if at in prefixed or not prefixed]
    properties: dict[str, int] = {}
    for key, at in chosen:
        if key == "id" and at != id_at:
            raise Refused("The column 'id' would overwrite the record's id; choose the others with --columns")
        if key != "id" and properties.setdefault(key, at) != at:
            raise Refused(f"Two columns are called {quoted(key)}; rename one")
    unused = [names[at] for at in rest if at not in properties.values()] if options.columns is None else []
    id_at = None if options.make_ids else id_at
    return Layout(timestamp, event_type, customer, id_at, assumed, properties, bool(prefixed), unused)


def _key(name: str, measured: Collection[str], typed: bool) -> str:
    if name.startswith(RECORD_PREFIX):
        key = name.removeprefix(RECORD_PREFIX)
        return key if typed else unescaped(key) or key.strip()
    # Where `record/` itself is in another case, the case of what follows means nothing.
    key = name.partition("/")[2].strip().lower() if folded(name).startswith(RECORD_PREFIX) else name
    alike = [each for each in measured if folded(each) == folded(key)]
    return alike[0] if len(alike) == 1 else key


class _Columns:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._folded = [folded(name) for name in names]

    def find(self, name: str) -> int | None:
        found = [at for at, each in enumerate(self._names) if each == name]
        found = found or [at for at, each in enumerate(self._folded) if each == folded(name)]
        if len(found) > 1:
            raise Refused(f"Two columns are called {quoted(name)}; rename one")
        return found[0] if found else None

    def need(self, name: str, flag: str) -> int:
        if (found := self.find(name)) is None and (found := self.find(RECORD_PREFIX + name)) is None:
            seen = ", ".join(map(quoted, self._names[:50]))
            raise Refused(f"No column is called {quoted(name)}; see {flag}. The columns are: {seen}")
        return found
