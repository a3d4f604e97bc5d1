"""What a file holds that its events will not, or not as numbers, so that the user is told."""

from collections.abc import Collection
from decimal import Decimal

from meterline.base.errors import Invalid, quoted
from meterline.base.values.numbers import numeric
from meterline_cli.files.layout import Layout, no_such_column
from meterline_cli.files.options import Options
from meterline_cli.files.rows import RECORD_PREFIX, FileRow, folded
from meterline_cli.files.spelling import is_unsummed_number

_MAX_NAMES = 1000
"""JSON lines may each have keys of their own, and memory must not grow with them."""


class Omissions:
    def __init__(self, options: Options, measured: Collection[str], typed: bool) -> None:
        self._options = options
        self._measured = measured
        self._typed = typed
        self._previous: Layout | None = None
        self._names: dict[str, None] = {}
        self._keys: dict[str, None] = {}
        self._found: set[str] = set()
        self._number_keys: set[str] = set()
        self._first_strings: dict[str, str] = {}
        """For each JSON key, the note that is due if the key has numbers too."""
        self._notes: dict[tuple[str, str], str] = {}

    @property
    def names(self) -> list[str]:
        """The file's columns, and the keys that they are stored under."""
        return [*self._names, *self._keys]

    def observe(self, row: FileRow, layout: Layout) -> None:
        if layout is not self._previous:
            self._previous = layout
            self._found |= layout.found
            if len(self._names) < _MAX_NAMES:
                self._names.update(dict.fromkeys(row.names))
                self._keys.update(dict.fromkeys(layout.properties))
        if len(self._notes) >= _MAX_NAMES:
            return
        for at in layout.left_out:
            self._observe_left_out(row, at)
        if layout.original_id:
            self._observe_original_id(row, layout, *layout.original_id)
        if self._typed:
            self._observe_strings(row, layout)

    def _observe_left_out(self, row: FileRow, at: int) -> None:
        name, value = row.names[at], row.cells[at]
        if ("left out", name) in self._notes or not self._is_filled(value):
            return
        flags = {"eventtype": self._options.event_type, "customerid": self._options.customer}
        if not name:
            text = f"Column {at + 1} has no name, and is left out."
        elif folded(name) not in (*flags, "record/id"):
            text = f"The column {quoted(name)} is left out, as it lacks the {RECORD_PREFIX} that others have."
        elif str(value).strip() != flags.get(folded(name)):
            text = f"A flag overrides the column {quoted(name)}, such as {quoted(value)} at line {row.line}."
        else:
            return
        self._notes["left out", name] = text

    def _observe_original_id(self, row: FileRow, layout: Layout, key: str, at: int) -> None:
        column = f"The column {quoted(row.names[at])}"
        self._notes.setdefault(("id", key), f"{column} is not used as the id, and is kept as {quoted(key)}.")
        filled = sum(self._typed or self._is_filled(row.cells[each]) for each in layout.properties.values())
        if filled + 1 >= self._options.max_properties:
            text = f"{column} is left out where a record is full, as at line {row.line}; see --columns."
            self._notes.setdefault(("full", key), text)

    def _observe_strings(self, row: FileRow, layout: Layout) -> None:
        """JSON says itself what is a number, so a string is never made one."""
        for key, at in layout.properties.items():
            value = row.cells[at]
            if key not in self._keys or ("string", key) in self._notes:
                continue
            if type(value) in (int, Decimal):
                self._number_keys.add(key)
            elif isinstance(value, str) and is_unsummed_number(value):
                self._notes["string", key] = _stays_text(key, value, row.line)
            elif isinstance(value, str) and key not in self._first_strings and numeric(value) is None:
                self._first_strings[key] = _stays_text(key, value, row.line)

    def _is_filled(self, cell: object) -> bool:
        return cell is not None if self._typed else bool(str(cell).strip())

    def settle(self) -> list[str]:
        """The notes. A name in `--columns` that no row has is refused, as its usage would be erased."""
        if self._previous is None:
            return []
        for name in self._options.columns or ():
            if name not in self._found:
                raise Invalid("", no_such_column(name, "--columns", list(self._names)))
        for key in sorted(self._number_keys & self._first_strings.keys()):
            self._notes.setdefault(("string", key), self._first_strings[key])
        notes = list(self._notes.values())
        if self._options.columns == ():
            notes.append("--columns names no column, so each record holds only its id.")
        known = set(map(folded, self.names))
        for name in self._options.text_columns:
            if folded(name) not in known:
                notes.append(f"--text-columns names {quoted(name)}, but no column is called so.")
        return notes + self._near_misses()

    def _near_misses(self) -> list[str]:
        return [
            f"An aggregator measures {quoted(other)}, which is not the same as {quoted(key)}."
            for key in self._keys
            for other in self._measured
            if key not in self._measured and folded(other) in (folded(key), folded(key.rpartition(".")[2]))
        ]


def _stays_text(key: str, value: str, line: int) -> str:
    example = f"{quoted(value)} at line {line}"
    return f"In {quoted(key)}, strings such as {example} stay text and add nothing to a sum."
