"""All that differs between the storage formats of a series. Nothing else looks at a format's number.

Format 1 is read for as long as a series has had no commit since the upgrade, and is written while functions
of the first release may still run. Nothing is converted: a row of format 1 is a page of one.
"""

from typing import NamedTuple


class Layout(NamedTuple):
    has_tail: bool
    packs_rows: bool
    """Several to a page. Days and hours then get finer buckets only once they are crowded."""
    numbers_commits: bool
    """Whether every writer does, and lists what it wrote. Only then can a read tell a newer item."""


LAYOUTS = {1: Layout(False, False, False), 2: Layout(True, True, True)}
