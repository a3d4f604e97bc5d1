"""Record ids for a file's rows.

An id is all that keeps a row from counting twice, so the ids that a file is given must never change.
"""

import hashlib
import sqlite3
import weakref
from collections.abc import Sequence

from meterline.base.values.fields import MAX_IDENTIFIER_BYTES
from meterline_cli.files.rows import FileRow


class MadeIds:
    """A fingerprint of the file's cells, and a row's number."""

    def __init__(self, customer: str | None) -> None:
        # The customer is in the fingerprint, or a like file for another would replace these events.
        self._content = hashlib.sha256((customer or "").encode(errors="replace"))

    def observe(self, row: FileRow) -> None:
        self._content.update(ascii([str(cell).strip() for cell in row.as_written]).encode())

    def id_for(self, number: int) -> str:
        return f"{self._content.hexdigest()[:16]}-{number}"


def joined_id(parts: Sequence[str]) -> str:
    """One id for several columns. Different parts never give the same id."""
    joined = "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts)
    data = joined.encode(errors="surrogatepass")
    return joined if len(data) <= MAX_IDENTIFIER_BYTES else hashlib.sha256(data).hexdigest()


def scratch_database(owner: object) -> sqlite3.Connection:
    """On disk, as something for each row of a large file would not fit in memory. It goes with its owner."""
    database = sqlite3.connect("", check_same_thread=False)  # any thread may collect its owner
    weakref.finalize(owner, database.close)
    return database


def digest(*parts: object) -> bytes:
    return hashlib.blake2b(ascii(parts).encode(), digest_size=12).digest()


class Repeats:
    """The rows whose id an earlier row has."""

    def __init__(self) -> None:
        self.count = 0
        self.first_line = 0
        self.first_assumed_line = 0
        """The first whose column was taken for the id only because it is called so."""
        self._ids = scratch_database(self)
        self._ids.execute("CREATE TABLE ids (id BLOB PRIMARY KEY) WITHOUT ROWID")

    def observe(self, line: int, event_type: object, record_id: str, is_assumed: bool) -> None:
        key = digest(event_type, record_id)
        if self._ids.execute("INSERT OR IGNORE INTO ids VALUES (?)", (key,)).rowcount:
            return
        self.count += 1
        self.first_line = self.first_line or line
        if is_assumed:
            self.first_assumed_line = self.first_assumed_line or line
