"""Keeping the file's order among rows that have made ids and one timestamp.

Of such events, `latest` takes the one whose id sorts last as text, and there 9 comes after 12. The ids
cannot change: a row under any id but its own would count twice beside an earlier import. So a row that would
lose to one above it is stored a microsecond later instead, and never outside its own second.

This depends on the file alone, so it takes no look-up, and any part of an import may be repeated.
"""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

from meterline.base.clock import SECOND
from meterline.base.values.instants import EARLIEST
from meterline_cli.files.ids import digest, scratch_database


class Ties:
    def __init__(self) -> None:
        self.moved = 0
        """How many rows are stored later than the file says."""
        self._rows = scratch_database(self)
        self._rows.execute("CREATE TABLE rows (number INTEGER PRIMARY KEY, series BLOB, timestamp INTEGER)")
        self._rows.execute("CREATE TABLE moves (number INTEGER PRIMARY KEY, timestamp INTEGER)")

    def add(self, number: int, event_type: object, customer: object, timestamp: int) -> None:
        series = digest(event_type, customer)
        self._rows.execute("INSERT INTO rows VALUES (?, ?, ?)", (number, series, timestamp))

    def settle(self) -> None:
        self.moved = self._rows.executemany("INSERT INTO moves VALUES (?, ?)", self._moves()).rowcount

    def moved_to(self, number: int) -> int | None:
        if not self.moved:
            return None
        found = self._rows.execute("SELECT timestamp FROM moves WHERE number = ?", (number,)).fetchone()
        return int(found[0]) if found else None

    def _moves(self) -> Iterator[tuple[int, int]]:
        rows = self._rows.execute("SELECT series, timestamp, number FROM rows ORDER BY 1, 2, 3")
        for _, series in groupby(rows, itemgetter(0)):
            last_time, last_number = EARLIEST, 0
            for _, written, number in series:
                earliest_to_win = last_time + 1 if str(number) < str(last_number) else last_time
                end_of_second = written - written % SECOND + SECOND - 1
                timestamp = min(max(written, earliest_to_win), end_of_second)
                if timestamp != written:
                    yield number, timestamp
                last_time, last_number = timestamp, number
