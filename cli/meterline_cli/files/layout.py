"""Which column is which part of an event."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from meterline.base.errors import Refused, quoted
from meterline_cli.files.cells import unescaped_identifier
from meterline_cli.files.options import Options, names_in
from meterline_cli.files.rows import RECORD_PREFIX, Rows, folded


@dataclass(frozen=True)
class Layout:
    """Positions in a row. None means that a flag gives the value."""

    timestamp: tuple[int, ...]
    event_type: int | None
    customer: int | None
    id: tuple[int, ...]
    """Empty where ids are made."""
    id_is_assumed: bool
    properties: dict[str, int]
    original_id: tuple[str, int] | None
    """The file's own id column where it is not the record's id, with the key that it is kept under."""
    prefixed: bool
    """Whether the file marks its properties with `record/`."""
    left_out: tuple[int, ...]
    """What goes nowhere, though `--columns` did not say so."""
    found: frozenset[str]
    """The names in `--columns` that are here. Where rows vary, one need not have them all."""


def layout_of(names: Sequence[str], options: Options, measured: Collection[str], form: Rows) -> Layout:
    """`measured` are the properties that the workspace's aggregators name."""
    columns = _Columns(names)
    timestamp = columns.need_each(options.timestamp_column or form.timestamp_column, "--timestamp-column")
    event_type = None if options.event_type else columns.need("event_type", "--event-type")
    customer = None
    if not options.customer:
        customer = columns.need(options.customer_column or "customer_id", "--customer or --customer-column")
    own_id, id_is_assumed = _id_columns(columns, options)
    id_at = () if options.make_ids else own_id
    # The parts of a joined id say something each, so they are properties too.
    used = {*timestamp, event_type, customer, *(id_at if len(id_at) == 1 else ())}
    prefixed = {at for at, name in enumerate(names) if folded(name).startswith(RECORD_PREFIX)}

    found: dict[str, list[tuple[str, int]]] = {}
    if options.columns is None:
        # A column that a flag overrides is still no property.
        overridden = {columns.find(name) for name in ("event_type", "customer_id", "record/id")}
        rest = [at for at, name in enumerate(names) if name and at not in used and at not in overridden]
        chosen = [
            (_key(names[at], measured, form.typed), at) for at in rest if at in prefixed or not prefixed
        ]
        if options.make_ids and own_id:
            others = [(key, at) for key, at in chosen if at not in own_id]
            chosen = [*others, (names[own_id[0]] if "id" in dict(others) else "id", own_id[0])]
    else:
        found = {name: columns.chosen(name, form.varied) for name in options.columns}
        chosen = [each for matches in found.values() for each in matches]

    properties = _by_key([(key, at) for key, at in chosen if key != "id" or at not in id_at])
    kept = {*used, *id_at, *properties.values()}
    original_id = (_free_key("original_id", properties), properties.pop("id")) if "id" in properties else None
    return Layout(
        timestamp=timestamp,
        event_type=event_type,
        customer=customer,
        id=id_at,
        id_is_assumed=id_is_assumed,
        properties=properties,
        original_id=original_id,
        prefixed=bool(prefixed),
        left_out=tuple(at for at in range(len(names)) if at not in kept and options.columns is None),
        found=frozenset(name for name, matches in found.items() if matches),
    )


def _id_columns(columns: "_Columns", options: Options) -> tuple[tuple[int, ...], bool]:
    """Their positions, and whether a plain `id` was taken for lack of any other."""
    if given := options.id_column:
        return columns.need_each(given, "--id-column"), False
    for name in ("record/id", "record_id", "id"):
        if (at := columns.find(name)) is not None:
            return (at,), name == "id"
    return (), False


def _by_key(chosen: list[tuple[str, int]]) -> dict[str, int]:
    properties: dict[str, int] = {}
    for key, at in chosen:
        if properties.setdefault(key, at) != at:
            raise Refused(f"Two columns are called {quoted(key)}; rename one")
    return properties


def _free_key(key: str, taken: Collection[str]) -> str:
    while key in taken:
        key = f"original_{key}"
    return key


def _key(name: str, measured: Collection[str], typed: bool) -> str:
    if name.startswith(RECORD_PREFIX):
        key = name.removeprefix(RECORD_PREFIX)
        return key if typed else unescaped_identifier(key) or key.strip()
    # Where `record/` itself is in another case, the case of what follows means nothing.
    key = name.partition("/")[2].strip().lower() if folded(name).startswith(RECORD_PREFIX) else name
    alike = [each for each in measured if folded(each) == folded(key)]
    return alike[0] if len(alike) == 1 else key


def no_such_column(name: str, flag: str, names: Sequence[str]) -> str:
    seen = ", ".join(map(quoted, names[:50]))
    return f"No column is called {quoted(name)}; see {flag}. The columns are: {seen}"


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

    def find_property(self, name: str) -> int | None:
        found = self.find(name)
        return self.find(RECORD_PREFIX + name) if found is None else found

    def need(self, name: str, flag: str) -> int:
        if (found := self.find_property(name)) is None:
            raise Refused(no_such_column(name, flag, self._names))
        return found

    def need_each(self, given: str, flag: str) -> tuple[int, ...]:
        """For `A,B`. A column's own name may hold a comma."""
        names = [given] if self.find_property(given) is not None else names_in(given) or [given]
        return tuple(self.need(name, flag) for name in names)

    def chosen(self, name: str, varied: bool) -> list[tuple[str, int]]:
        """The keys and positions that a name in `--columns` stands for. In JSON it may name an object."""
        key = name.removeprefix(RECORD_PREFIX)
        if not varied:
            return [(key, self.need(name, "--columns"))]
        if (found := self.find_property(name)) is not None:
            return [(key, found)]
        keys = (each.removeprefix(RECORD_PREFIX) for each in self._names)
        return [(each, at) for at, each in enumerate(keys) if each.startswith(f"{key}.")]
