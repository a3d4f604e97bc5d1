"""How far back a series' commits have reached, in a few entries of its head. Pure.

An entry is a commit and an instant: since the entry before, no page has changed before that instant. So
whatever was summed at an earlier commit still holds up to there. Only credits and limits need these.
"""

from fractions import Fraction

from meterline.base.values.instants import EARLIEST, LATEST
from meterline.metering.series.tallies import Head

_ENTRIES = 8


def _entries(head: Head) -> list[tuple[int, int]]:
    numbers = [int(each) for each in head.touches.split()]
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def with_touch(head: Head, commit: int, earliest: int) -> str:
    """Old entries are joined, so that they grow further apart with age. That only ever claims less."""
    entries = _entries(head) or [(head.commit, EARLIEST)]
    if earliest < LATEST:
        entries = [*(each for each in entries if each[1] < earliest), (commit, earliest)]
    if len(entries) > _ENTRIES:
        times = [instant for _, instant in entries]
        at = min(range(_ENTRIES), key=lambda at: Fraction(times[at + 1] - times[at], times[-1] - times[at]))
        entries[at : at + 2] = [(entries[at + 1][0], times[at])]
    return " ".join(f"{number} {instant}" for number, instant in entries)


def unchanged_until(head: Head, commit: int) -> int:
    """Before this instant, the pages are as they were at that commit."""
    if commit == head.commit:
        return LATEST
    if not head.touches or commit > head.commit:
        return EARLIEST
    return next((instant for number, instant in _entries(head) if number > commit), LATEST)
